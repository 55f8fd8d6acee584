"""Each entry's first two moments, in memory that does not grow with the steps.

A chain sums its offsets from its own first position after burn-in, so that float32 loses nothing to
a mean far from 0. An angle sums the sine and the squared chord of its offset.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_plmc._arrays import array_module
from jax_plmc._engine.plan import Plan
from jax_plmc._space import Periods
from jax_plmc._types import Count, Numbers, PyTree

Powers: TypeAlias = tuple[Numbers, Numbers]
"""For the offsets, and for their squares."""

_AT_ONCE = 2**19  # Numbers, on the host.


class Tally(NamedTuple):
    """The running sums of a tile of chains.

    Of n steps, about √n are summed apart before they join their stretch. Rounding then grows as √n
    at worst, where one plain sum would stall, and a step costs half of what Kahan's method does.
    """

    origin: Numbers
    recent: Powers
    sums: Powers  # For each stretch of time.

    @classmethod
    def empty(cls, y: PyTree, stretches: int) -> "Tally":
        """Return sums of nothing, for chains shaped like y."""
        chains, dim = y.shape
        zeros = np.zeros((chains, dim), y.dtype)
        sums = np.zeros((chains, stretches, dim), y.dtype)
        return cls(zeros, (zeros, zeros), (sums, sums))

    def counting(
        self, plan: Plan, x: Array, periods: Periods | None, due: Array, count: Count, steps: Count
    ) -> "Tally":
        """Add positions, if that is due. They are those of step `count`, of so many `steps`."""
        offsets = jnp.where(due & (count > 1), x - self.origin, 0)
        powers = plan.over_chains(periods.powers)(offsets) if periods else (offsets, offsets**2)
        tally = self._replace(recent=jax.tree.map(jnp.add, self.recent, powers))

        ends = jnp.cumsum(stretch_lengths(steps, plan.stretches))
        interval = jnp.sqrt(jnp.float32(steps)).astype(jnp.int32) + 1
        joins = due & ((count % interval == 1) | jnp.any(count == ends))

        def joined(tally: Tally) -> Tally:
            stretch = jnp.minimum(jnp.sum(count > ends), plan.stretches - 1)
            place = (stretch,) if plan.chains_last else (slice(None), stretch)
            sums = jax.tree.map(
                lambda sums, recent: sums.at[place].add(jnp.where(joins, recent, 0)),
                tally.sums,
                tally.recent,
            )
            recent = jax.tree.map(lambda recent: jnp.where(joins, 0, recent), tally.recent)
            return Tally(jnp.where(due & (count == 1), x, tally.origin), recent, sums)

        # On a GPU, a branch waits for the host.
        return lax.cond(joins, joined, lambda same: same, tally) if plan.cpu else joined(tally)


def stretch_lengths(steps: Count, stretches: int) -> Numbers:
    """Share out the steps evenly."""
    numbers = np.arange(stretches, dtype=np.int32)
    return array_module(steps).add(steps // stretches, (numbers < steps % stretches).astype("i4"))


class Stretches(NamedTuple):
    """The sums over each stretch of each chain. The arrays are shaped (chains, stretches, d).

    Attributes:
        origin: From which the offsets are taken. Its first two axes may be of length 1.
        radian: For each entry, the length of a radian, or 0 if it is no angle. None for no angles.
        lengths: The steps in each stretch.
    """

    origin: Numbers
    first: Numbers
    second: Numbers
    radian: Numbers | None
    lengths: Numbers

    @classmethod
    def of(cls, tally: Tally, periods: Periods | None, steps: Count) -> "Stretches":
        """Read the tally of a finished run."""
        first, second = tally.sums
        radian = periods.radian(tally.origin[0]) * periods.angles if periods else None
        lengths = stretch_lengths(steps, first.shape[1])
        return cls(tally.origin[:, None], first, second, radian, lengths)

    def joined(self, later: "Stretches") -> "Stretches":
        """Add each stretch of a later run to the same stretch of this one."""
        later = later.about(self.origin)
        return self._replace(
            first=self.first + later.first,
            second=self.second + later.second,
            lengths=self.lengths + later.lengths,
        )

    def of_chains(self, rows: Numbers) -> "Stretches":
        """Keep some of the chains."""
        return self._replace(
            origin=self.origin[rows], first=self.first[rows], second=self.second[rows]
        )

    @np.errstate(all="ignore")
    def about(self, origin: Numbers) -> "Stretches":
        """Return the sums of the offsets from another origin."""
        xp = array_module(self, origin)
        count = self.lengths[None, :, None].astype(self.first.dtype)
        shift = self.origin - origin
        first = self.first + count * shift
        second = self.second + shift * (first + self.first)
        if self.radian is not None:
            radian = self.units
            sines = self.first / radian
            versines = self.second / (2 * radian**2)
            sine, cosine = xp.sin(shift / radian), xp.cos(shift / radian)
            versine = 2 * xp.sin(shift / radian / 2) ** 2
            first = self.pick(radian * (sines * cosine + (count - versines) * sine), first)
            turned = count * versine + versines * cosine + sines * sine
            second = self.pick(2 * radian**2 * turned, second)
        return self._replace(origin=origin, first=first, second=second)

    def centred(self, live: Numbers) -> "Stretches":
        """Return the sums about the mean of the live chains, as near as a float is to that."""
        xp = array_module(self, live)
        some_origin = xp.take(self.origin, xp.argmax(live, keepdims=True), axis=0)
        return self.about(self.about(some_origin).summed_up(live)[0])

    @np.errstate(all="ignore")
    def summed_up(self, live: Numbers) -> tuple[Numbers, Numbers]:
        """Return the mean and the variance about it, for one origin, each shaped (1, 1, d).

        An angle's mean is the direction of its mean vector. If that has the length R, its variance
        is 1 − R² here, in square radians.
        """
        xp = array_module(self, live)
        dtype = self.first.dtype
        terms = live.sum().astype(dtype) * self.lengths.sum().astype(dtype)

        def averaged(sums: Numbers) -> Numbers:
            sums = xp.where(live[:, None, None], sums, 0)
            return sums.sum((0, 1), float if xp is np else dtype, keepdims=True) / terms

        offset, square = averaged(self.first), averaged(self.second)
        variance = square - offset**2
        if self.radian is not None:
            radian = self.units
            versine = square / (2 * radian**2)
            variance = self.pick(variance - (radian * versine) ** 2, variance)
            offset = self.pick(radian * xp.arctan2(offset / radian, 1 - versine), offset)
        return (self.origin + offset).astype(dtype), xp.maximum(variance, 0).astype(dtype)

    def pick(self, of_angles: Numbers, of_others: Numbers) -> Numbers:
        """Return the first array's entries for the angles, and the second's for the others."""
        assert self.radian is not None
        angles = (self.radian > 0).reshape((1,) * (of_angles.ndim - 1) + (-1,))
        return array_module(angles, of_angles, of_others).where(angles, of_angles, of_others)

    def resultant_squared(self, variance: Numbers) -> Numbers:
        """Return R² for a vector of the variances above, and 1 for what is no angle."""
        xp = array_module(variance)
        ones = xp.ones_like(variance)
        if self.radian is None:
            return ones
        return self.pick(xp.clip(1 - variance / self.units[0, 0] ** 2, 0, 1), ones)

    @property
    def units(self) -> Numbers:
        """`radian`, with 1 for what is no angle, shaped (1, 1, d)."""
        assert self.radian is not None
        return self.pick(self.radian, np.ones(1, self.radian.dtype))[None, None]

    def by_entry(self, measure: Callable[["Stretches"], PyTree]) -> PyTree:
        """Apply a function whose arrays end in the entries. The host takes a few at a time."""
        if array_module(self) is not np:
            return measure(self)
        width = max(_AT_ONCE // self.first[..., 0].size, 1)
        parts = []
        for start in range(0, self.first.shape[2], width):
            entries = operator.itemgetter((..., slice(start, start + width)))
            parts.append(measure(jax.tree.map(entries, self)._replace(lengths=self.lengths)))
        return jax.tree.map(
            lambda *a: np.concatenate(a, axis=-1) if np.ndim(a[0]) else a[0], *parts
        )
