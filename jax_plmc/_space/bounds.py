"""Bounded entries are sampled as unbounded ones: by a logarithm for one bound, a logit for two.

A float holds x to a share of its size, and that logarithm z likewise, so x(z) is computed from
whichever is nearest: a bound, or the entry's anchor. An anchor is a point near the mass, for an
entry so narrow beside its distance from the bounds that z could not resolve it. Such an entry's
free variable is (z − z(anchor)) / unit; any other's is z itself.
"""

import dataclasses
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._checks import is_traced
from jax_plmc._types import Numbers, Same

Anchors: TypeAlias = tuple[tuple[int, float, float], ...]
"""The entry, the anchor and the unit, for each entry that has one."""

_NARROW = 2.0**-13  # A width in z, over the size of z, at which float32 has ten bits left.
_ZOOM = 1e-12  # The most that one anchoring narrows a unit, in case the width was a poor guess.
_AS_GOOD_AS_INFINITE = 2.0**-16  # Of the largest float, which is often written for "no bound".


class _Frame(NamedTuple):
    """The map's constants, for each entry. z falls to −∞ at `near`, and rises to +∞ at `far`."""

    near: np.ndarray
    far: np.ndarray  # Infinite for an entry with one bound.
    anchor: np.ndarray  # Where the free variable is 0.
    from_near: np.ndarray  # anchor − near, which may be too small to show in that difference.
    from_far: np.ndarray
    share: np.ndarray  # Of the interval, between the anchor and `near`,
    rest: np.ndarray  # and beyond the anchor.
    unit: np.ndarray
    anchored: np.ndarray
    bounded: np.ndarray


@dataclasses.dataclass(frozen=True)
class Bounds:
    """One pair of bounds for each entry of a flat position. They are tuples, unless traced."""

    lower: tuple[float, ...] | Numbers
    upper: tuple[float, ...] | Numbers
    anchors: Anchors = ()

    @classmethod
    def of(cls, lower: Numbers, upper: Numbers) -> "Bounds":
        """Return the bounds in two arrays, as a hashable value if they are known."""
        if is_traced((lower, upper)):
            return cls(jnp.asarray(lower), jnp.asarray(upper))
        return cls(tuple(lower.tolist()), tuple(upper.tolist()))

    @property
    def traced(self) -> bool:
        return not isinstance(self.lower, tuple)

    @property
    def _xp(self) -> ModuleType:
        return jnp if self.traced else np

    @np.errstate(all="ignore")
    def forward(self, free: Same) -> Same:
        """Map free values to ones strictly inside the bounds, or to ±inf where they overflow."""
        frame = self._frame(free)
        xp = array_module(free, frame)
        v, edge, distance, share, rest = _nearer_side(frame, free, xp)
        growth = xp.exp(v)
        crowding = _crowding(frame, growth, share, rest, xp)
        x = edge + distance * (growth / crowding)
        if self.anchors:
            beside = frame.anchor + distance * rest * (xp.expm1(v) / crowding)
            x = xp.where(frame.anchored & (2 * growth > crowding), beside, x)
        # What would round onto a bound takes the nearest value inside. U is then constant there and
        # the Jacobian decays, which is right for a density that is finite at its bound.
        least, most = self.extremes(free.dtype).reshape(2, *frame.near.shape)
        x = xp.where(x < least, least, xp.where(x > most, most, x))
        return xp.where(frame.bounded, x, free)

    @np.errstate(all="ignore")
    def backward(self, x: Same) -> Same:
        """Undo `forward`. A value on its bound moves to the middle, or one unit inside."""
        frame = self._frame(x)
        xp, both = array_module(x, frame), self._xp.isfinite(frame.far)
        gaps = (
            xp.where(frame.bounded, xp.abs(x - frame.near), 1),
            xp.where(both, xp.abs(x - frame.far), 1),
        )
        free = xp.log(gaps[0]) - xp.log(gaps[1])
        if self.anchors:

            def log_ratio(gap: Numbers, distance: np.ndarray) -> Numbers:
                change = (x - frame.anchor) / distance
                close = xp.abs(change) < 0.5
                return xp.where(close, xp.log1p(change), xp.log(gap) - np.log(np.abs(distance)))

            far = xp.where(both, log_ratio(gaps[1], frame.from_far), 0)
            anchored = (log_ratio(gaps[0], frame.from_near) - far) / frame.unit
            free = xp.where(frame.anchored, anchored, free)
        return xp.where(frame.bounded, xp.where((gaps[0] == 0) | (gaps[1] == 0), 0, free), x)

    def log_jacobian(self, free: Numbers) -> Numbers:
        """Return the logarithm of the volume that `forward` gives to a unit of volume."""
        frame = self._frame(free)
        v, _, _, share, rest = _nearer_side(frame, free, jnp)
        terms = v - 2 * jnp.log(_crowding(frame, jnp.exp(v), share, rest, jnp))
        slopes = abs(frame.from_near.astype(float)) * frame.rest * frame.unit
        constant = self._xp.log(slopes).sum()
        return jnp.sum(terms) + (float(constant) if self._xp is np else constant.astype(free.dtype))

    def extremes(self, dtype: np.dtype) -> np.ndarray:
        """Return the least and the greatest value strictly inside each finite bound."""
        xp, sides = self._xp, self._finite(dtype)
        lower, upper = sides
        tiny = np.finfo(dtype).tiny  # Subnormal numbers would be flushed to the bound itself.
        least = xp.maximum(xp.nextafter(lower, upper), lower + tiny)
        most = xp.minimum(xp.nextafter(upper, lower), upper - tiny)
        return xp.where(xp.isfinite(sides), xp.stack([least, most]), sides)

    def units(self, dtype: np.dtype) -> np.ndarray:
        """Return the change of z for a unit of each free variable, or 0 for an unbounded entry."""
        frame = self._frame(np.zeros(1, dtype))
        return frame.unit * frame.bounded

    @np.errstate(all="ignore")
    def anchored(self, x: np.ndarray, widths: np.ndarray) -> "Bounds":
        """Anchor at the position x each entry whose free variable is too coarse for its width."""
        frame, exact = self._frame(x), x.astype(float)
        widths_in_z = widths * (1 / np.abs(exact - frame.near) + 1 / np.abs(exact - frame.far))
        z = np.abs(self.backward(x) * frame.unit)
        coarse = frame.bounded & (widths_in_z < _NARROW * np.maximum(z, frame.unit))
        units = np.maximum(widths_in_z, _ZOOM * frame.unit)
        anchors = {anchor[0]: anchor for anchor in self.anchors}
        for entry in np.flatnonzero(coarse).tolist():
            anchors[entry] = entry, float(x[entry]), float(units[entry])
        return dataclasses.replace(self, anchors=tuple(sorted(anchors.values())))

    @np.errstate(all="ignore")
    def slopes(self, free: np.ndarray) -> np.ndarray:
        """Return the size of the derivative of `forward`, in float64."""
        frame = self._frame(free)
        v, _, distance, share, rest = _nearer_side(frame, free.astype(float), np)
        return np.abs(distance) * np.exp(v) / (rest + share * np.exp(v)) ** 2 * rest * frame.unit

    def _finite(self, dtype: np.dtype) -> np.ndarray:
        with np.errstate(over="ignore"):
            sides = self._xp.array([self.lower, self.upper], dtype)
        signs, huge = np.array([[-1], [1]], dtype), np.finfo(dtype).max * _AS_GOOD_AS_INFINITE
        none = (signs * sides > huge) & (signs * sides[::-1] < huge * _AS_GOOD_AS_INFINITE)
        return self._xp.where(none, signs * np.inf, sides)

    @np.errstate(all="ignore")
    def _frame(self, like: Numbers) -> _Frame:
        """Return the constants in the type and rank of an array."""
        xp, (lower, upper) = self._xp, self._finite(like.dtype).astype(float)
        bounded = xp.isfinite(lower) | xp.isfinite(upper)
        both, flipped = xp.isfinite(upper - lower), bounded & xp.isinf(lower)
        near = xp.where(flipped, upper, xp.where(bounded, lower, 0))
        far = xp.where(flipped, lower, upper)
        from_near = xp.where(both, (upper - lower) / 2, xp.where(flipped, -1, 1))
        anchor, unit, anchored = near + from_near, np.ones(len(near)), np.zeros(len(near), bool)
        from_far = -from_near
        if self.anchors:
            entries, points, units = map(np.array, zip(*self.anchors, strict=True))
            anchor[entries], unit[entries], anchored[entries] = points, units, True
            from_near[entries], from_far[entries] = points - near[entries], points - far[entries]
        share = xp.where(both, abs(from_near) / (upper - lower), 0)
        rest = xp.where(both, abs(from_far) / (upper - lower), 1)
        numbers = near, far, anchor, from_near, xp.where(both, from_far, 1), share, rest, unit
        parts = *xp.array(numbers, like.dtype), anchored, bounded
        return _Frame(*(a.reshape((1,) * (like.ndim - 1) + (-1,)) for a in parts))


def _nearer_side(frame: _Frame, free: Numbers, xp: ModuleType) -> tuple[Numbers, ...]:
    """Return v, the bound, the anchor's distance from it, and the interval's two shares.

    With these, x = bound + distance eᵛ / (rest + share eᵛ), and between two bounds v ≤ 0.
    """
    z = xp.where(frame.bounded, free * frame.unit if frame.anchored.any() else free, 0)
    near = z, frame.near, frame.from_near, frame.share, frame.rest
    constants = array_module(frame)
    both = constants.isfinite(frame.far)
    if constants is np and not both.any():
        return near
    far = -z, constants.where(both, frame.far, 0), frame.from_far, frame.rest, frame.share
    return tuple(xp.where(both & (z > 0), a, b) for a, b in zip(far, near, strict=True))


def _crowding(
    frame: _Frame, growth: Numbers, share: Numbers, rest: Numbers, xp: ModuleType
) -> Numbers | float:
    """Return rest + share eᵛ, which is 1 for an entry with one bound, even where eᵛ overflows."""
    if is_traced(frame) or frame.share.any():
        return rest + share * xp.where(share > 0, growth, 0)
    return 1.0
