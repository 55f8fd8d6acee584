"""Angles: entries in which the potential is periodic, and which so live on a circle."""

import dataclasses
import functools
import math

import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._types import Numbers, Same


@dataclasses.dataclass(frozen=True)
class Periods:
    """One period for each entry of a flat position, or 0 for one that is no angle.

    The methods act on the last axis of NumPy's or JAX's arrays, and leave other entries alone.
    """

    lengths: tuple[float, ...] = dataclasses.field(repr=False)

    @functools.cached_property
    def angles(self) -> np.ndarray:
        """Marks the entries that have a period."""
        return self._lengths > 0

    @functools.cached_property
    def _lengths(self) -> np.ndarray:
        return np.array(self.lengths)

    def of(self, like: Numbers, otherwise: float = 0.0) -> np.ndarray:
        """Return the periods in the type and rank of an array, or one if they are all the same."""
        lengths = np.where(self.angles, self._lengths, otherwise).astype(like.dtype)
        lengths = lengths[:1] if (lengths == lengths[0]).all() else lengths
        return lengths.reshape((1,) * (like.ndim - 1) + (-1,))

    def radian(self, like: Numbers) -> np.ndarray:
        """Return the length of a radian in each angle, and 1 in the other entries."""
        return self.of(like, math.tau) / like.dtype.type(math.tau)

    def pick(self, of_angles: Numbers, of_others: Same) -> Same:
        """Return the first array's entries for the angles, and the second's for the others."""
        angles = self.angles.reshape((1,) * (np.ndim(of_angles) - 1) + (-1,))
        return array_module(of_angles, of_others).where(angles, of_angles, of_others)

    @np.errstate(all="ignore")
    def turns(self, x: Same) -> Same:
        """Return the whole periods that are nearest to x."""
        xp, lengths = array_module(x), self.of(x)
        return xp.where(lengths > 0, lengths * xp.round(x / self.of(x, 1.0)), 0)

    def shortest(self, difference: Same) -> Same:
        """Return a difference of positions the short way round."""
        return array_module(difference).subtract(difference, self.turns(difference))

    def wrap(self, x: Same) -> Same:
        """Return each angle strictly within half a period of 0."""
        half = self.of(x, np.inf) / 2
        half = np.where(half < np.inf, np.nextafter(half, np.zeros_like(half)), half)
        return array_module(x).clip(self.shortest(x), -half, half)

    def powers(self, offsets: Numbers) -> tuple[Numbers, Numbers]:
        """Return offsets and their squares. An angle gives its sine and its squared chord."""
        xp, radian = array_module(offsets), self.radian(offsets)
        sine = radian * xp.sin(offsets / radian)
        chord = 2 * radian * xp.sin(offsets / radian / 2)
        return self.pick(sine, offsets), self.pick(chord, offsets) ** 2

    def mean(self, x: Numbers) -> Numbers:
        """Return the mean over all other axes: for an angle, the direction of its mean vector."""
        xp = array_module(x)
        rows = xp.nan_to_num(x.reshape(-1, x.shape[-1]), posinf=0, neginf=0)  # Of lost chains.
        radians = rows / self.radian(rows)
        direction = xp.arctan2(xp.sin(radians).mean(axis=0), xp.cos(radians).mean(axis=0))
        return self.pick(direction * self.radian(direction), rows.mean(axis=0))

    def unrolled(self, x: Same, centre: Numbers | None = None) -> Same:
        """Cut each circle opposite a centre, or the mean, so that the points lie on a line.

        Any statistic of the result is one of the circle, and does not depend on where 0 is.
        """
        centre = self.mean(x) if centre is None else centre.astype(x.dtype)
        offsets = x - centre.reshape((1,) * (x.ndim - 1) + (-1,))
        return array_module(x, centre).subtract(x, self.turns(offsets))
