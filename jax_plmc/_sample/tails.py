"""How the potential behaves far out, along rays: its growth order, heavy tails, or no tails."""

import math
from typing import Any

import numpy as np
from jax import Array

from jax_plmc._geometry import Geometry
from jax_plmc._noise import seed_from
from jax_plmc._positions import Position
from jax_plmc._potential import Function, Potential
from jax_plmc._run import flat_start
from jax_plmc._sample.landscape import Landscape

MAX_WIDTH = 1e14
_DISTANCES = 2.0 ** np.arange(0, 23, 2)
_RANDOM_RAYS, _AXES = 16, 32
_MAX_ORDER = 12
_BARRIER = 25.0  # A rise of U that no chain crosses.
_LEVEL = 1e-4  # A rise of U, over four e-folds of distance, that counts as none.
_MAX_LINE_SEARCH = 512  # Dimensions. The search costs d³.


@np.errstate(all="ignore")
def estimate_gamma(
    key: Array, potential: Function, position: Position, *, args: tuple[Any, ...] = ()
) -> float:
    """Estimate γ in ‖∇U(x)‖ ≤ C (1 + ‖x‖)^γ, from the gradient along rays out of `position`.

    The answer is at least 1. It is infinite when the gradient outgrows any polynomial of order 12.

    >>> import jax, jax.numpy as jnp
    >>> estimate_gamma(jax.random.key(0), lambda x: jnp.sum(x**4 - x**2), jnp.zeros(5))
    3.0
    """
    layout, chains = flat_start(position, None)
    origin, rng = chains.positions[0], np.random.default_rng(seed_from(key))
    landscape = Landscape(Potential(potential, args).trace(layout), layout)
    return Rays(rng, landscape, Geometry(origin, 1 + np.abs(origin))).gamma()


def improper(evidence: str) -> ValueError:
    """Return the error for a density that cannot be normalised."""
    return ValueError(
        f"exp(−potential) looks improper: {evidence}. Check the sign: the potential is the "
        "negative log density. If the sign is right, give every parameter a proper prior."
    )


def check_bounded(geometry: Geometry, start: np.ndarray) -> None:
    """Refuse a fit that has run off without bound."""
    if not np.abs(geometry.centre).max() < MAX_WIDTH + 2 * np.abs(start).max():
        raise improper("the potential keeps falling far from the start")
    if not geometry.widths.max() < MAX_WIDTH:
        raise improper(f"the potential is flat in some direction, out to {MAX_WIDTH:g}")


def check_ends(landscape: Landscape, geometry: Geometry) -> None:
    """Refuse a potential that never rises on the way to either end of a bounded entry's range.

    A ray is soon past the last value that the float type has there, where U shows only the map.
    """
    layout, bounds = landscape.layout, landscape.layout.bounds
    if bounds is None:
        return
    units, centre = bounds.units(layout.dtype), geometry.centre.astype(layout.dtype)
    entries = np.argsort(-geometry.widths * units)[: min(_AXES, np.count_nonzero(units))]
    largest = np.finfo(layout.dtype).max / 64
    ends = bounds.release(np.clip(bounds.extremes(layout.dtype), -largest, largest), np)
    inwards = np.sign(ends[::-1] - ends)[:, entries] / units[entries]
    inner, outer = (ends[:, entries] + distance * inwards for distance in (6, 2))
    along = np.concatenate([np.linspace(centre[entries][None], inner, 8), [outer]])
    points = np.tile(centre, (*along.shape, 1))  # (place, end, entry, d)
    points[..., np.arange(len(entries)), entries] = along
    points = bounds.release(bounds.constrain(points, np), np)  # Where x is exact.
    value = landscape(points)[0]
    level = value[-1] - value[-2] < _LEVEL + 8 * landscape.epsilon * np.abs(value[-1])
    there = (centre[entries] - inner) * inwards < 0
    reached = np.isfinite(value).all(axis=0) & (there | (value.max(axis=0) < value[0] + 3))
    # An interval that holds few floats has no room for the test.
    roomy = np.abs(ends[1] - ends[0])[entries] * units[entries] > 24
    for end, i in np.argwhere(level & reached & roomy):
        limit = (bounds.lower, bounds.upper)[end][entries[i]]
        name = layout.entry_names()[entries[i]]
        raise improper(f"the mass does not thin out as {name} goes to {limit:g}")


def check_no_level_line(rng: np.random.Generator, landscape: Landscape, geometry: Geometry) -> None:
    """Refuse a potential that is constant along an oblique line, which the gradients all miss."""
    dim = len(geometry.centre)
    x = geometry.colour(rng.standard_normal((dim + 32 if dim <= _MAX_LINE_SEARCH else 32, dim)))
    value, gradient = landscape.where_valid(x)
    x, g = x[np.isfinite(value)], geometry.pull(gradient[np.isfinite(value)])
    lines = [np.full(dim, geometry.widths.mean())]  # A lattice's zero mode, at any dimension.
    if len(g) > dim:
        lines.append(geometry.stretch(np.linalg.eigh(g.T @ g)[1][:, 0]))
    reach = np.array([0, -1, 1])[:, None, None] * landscape.epsilon**-0.6
    for line in lines if len(x) else []:
        here, *ends = landscape(x[:8] + reach * line)[0]
        resolved = np.abs(here).max() * landscape.epsilon < 1
        if resolved and np.all(np.abs(np.array(ends) - here) < 0.1):
            raise improper(
                "the potential does not change along some combination of the parameters, as far as "
                f"{landscape.layout.dtype} can tell"
            )


class Rays:
    """U and ‖∇U‖ along random directions, and along the axes of the widest entries."""

    def __init__(self, rng: np.random.Generator, landscape: Landscape, geometry: Geometry) -> None:
        self._dim, self._layout = len(geometry.centre), landscape.layout
        random = rng.standard_normal((_RANDOM_RAYS // 2, self._dim))
        self._entries = np.argsort(-geometry.widths)[:_AXES]
        axes = np.zeros((len(self._entries), self._dim))
        axes[np.arange(len(axes)), self._entries] = geometry.widths[self._entries]
        directions = np.concatenate(
            [geometry.stretch(random), geometry.stretch(-random), axes, -axes]
        )
        # A ray through the centre itself could follow a ridge that holds no mass.
        origins = geometry.colour(0.3 * rng.standard_normal(directions.shape))
        self._points = origins + _DISTANCES[:, None, None] * directions
        self._landscape, self._widths = landscape, geometry.widths
        value, gradient = landscape(self._points)
        # An origin may lie beyond a wall, high above the rest.
        self._rise = value - np.fmin(
            value[0], np.fmin.reduce(landscape(origins)[0]) + _BARRIER + self._dim
        )
        self._slope = np.linalg.norm(geometry.pull(gradient), axis=-1)
        self._outward = np.einsum("knd,nd->kn", gradient, directions)
        # Far out, U ≈ power · ln(distance) where the density falls as a power.
        self._power = (value[-1] - value[-4]) / math.log(_DISTANCES[-1] / _DISTANCES[-4])

    def gamma(self) -> float:
        """Return the largest growth order of the gradient, over each ray's last finite stretch."""
        orders = [1.0]
        for slopes in self._slope.T:
            finite = np.maximum.accumulate(slopes[np.logical_and.accumulate(np.isfinite(slopes))])
            if len(finite) >= 2 and finite[-2] > 0:
                orders.append(math.log(finite[-1] / finite[-2], _DISTANCES[1]))
            elif len(finite) < 2 and np.isinf(slopes).any():
                orders.append(math.inf)
        return round(max(orders), 1) if max(orders) <= _MAX_ORDER else math.inf

    def check_proper(self) -> None:
        """Refuse a potential that fails to rise along some ray.

        Beyond a barrier U may be ruled by overflow, by rounding, or by a guard against log(0).
        There, only a steep or lasting fall counts, and only where U can be trusted.
        """
        self._check_not_periodic()
        rise = self._rise
        falls = np.isfinite(rise[1:]) & (rise[1:] < rise[:-1]) & (self._outward[1:] < 0)
        steady = falls[1:] & falls[:-1] & (rise[2:] < 0)
        steady[steady] = self._landscape.trusted(self._points[2:][steady], self._widths)
        plunges = (steady & (rise[2:] < -1e25)).any(axis=0) & ~(rise[-1] > 0)
        open_ = (rise < _BARRIER).all(axis=0)
        level = (self._power < 1.02) & np.isfinite(rise[-1]) & (open_ | steady[-1])
        # On a very steep slope, or among stuck chains, a ray is too short to leave its origin.
        first, last = self._points[[0, -1]]
        level &= (np.abs(last - first) > np.abs(first)).any(axis=1)
        rays = np.flatnonzero(plunges | level)
        if len(rays):
            falls = plunges[rays[0]] or self._rise[-1, rays[0]] < -1
            verb = "falls without end" if falls else "levels off"
            raise improper(f"the potential {verb} along {self._name(rays[0])}")

    def _check_not_periodic(self) -> None:
        """Refuse a potential that still goes up and down far out along an axis, both ways."""
        far = self._rise[-8:, _RANDOM_RAYS:].reshape(8, 2, -1)
        swing = np.ptp(far, axis=(0, 1))
        falls, rises = (np.sum(s * np.diff(far, axis=0) > swing / 10, axis=(0, 1)) for s in (-1, 1))
        # Rounding far out swings too, but U has then risen on the way there.
        returns = (swing > 0.01) & (swing < 1e6) & (np.abs(far).min(axis=(0, 1)) < swing)
        near = self._rise[:-8, _RANDOM_RAYS:].reshape(-1, len(swing))
        returns &= near.max(axis=0) < far.max(axis=(0, 1)) + swing
        for ray in np.flatnonzero((falls >= 2) & (rises >= 2) & returns):
            name = self._name(int(ray) + _RANDOM_RAYS)
            raise ValueError(
                f"exp(−potential) is improper: it looks periodic in {name}. For an angle, sample "
                "one period: pass bounds=(-np.pi, np.pi), or a pair of pytrees "
                "with those bounds for the angles and ±inf elsewhere. In a model, give it the "
                "prior Uniform(-np.pi, np.pi)."
            )

    def heavy_tail(self) -> tuple[float, str] | None:
        """If the fourth moment is infinite, return the power of the tail, and words for it."""
        dims = np.where(np.arange(len(self._power)) < _RANDOM_RAYS, self._dim, 1)
        near = self._rise[-1] < self._power * math.log(_DISTANCES[-1] * math.sqrt(self._dim)) + 15
        heavy = (self._power > 0.5) & (self._power < dims + 4.05) & near
        heavy[:_RANDOM_RAYS] &= heavy[:_RANDOM_RAYS].all()
        if not heavy.any():
            return None
        ray = int(np.argmin(np.where(heavy, self._power - dims, np.inf)))
        words = (
            f"along {self._name(ray)} its density falls only as distance^−{self._power[ray]:.1f}"
        )
        return float(self._power[ray] - dims[ray] + 1), words

    def _name(self, ray: int) -> str:
        if ray < _RANDOM_RAYS:
            return "a random direction"
        return self._layout.entry_names()[self._entries[(ray - _RANDOM_RAYS) % len(self._entries)]]
