"""A target whose modes are copies of each other, folded onto one copy.

Let a group G leave U as it is. The chains sample exp(−U − W), where the mean of exp(−W) over an
orbit of G is the same for all orbits. A uniformly random element of G then turns each of their
draws into one of exp(−U). For a finite group W is a wall around one copy, and for rotations a
spring. All acts on the last axis of NumPy's or JAX's arrays.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jax_plmc._arrays import array_module, with_entries
from jax_plmc._space.maps import ValueAndGradient
from jax_plmc._space.simplex import Simplex
from jax_plmc._types import Numbers, PyTree, Same, Scalar

_PRECISELY = "highest"  # A GPU's default would round a turned copy to three digits.


class Exchange(NamedTuple):
    """Units that may change places and, if −1 is among the `signs`, each its sign.

    In the chosen copy each place, in turn, takes the nearest of the units that are left.

    Attributes:
        units: A row for each, with the numbers of its entries.
        centres: Of the places.
        weights: Of the entries in that distance. One that another part moves has none.
        shares: Any of which each unit has one. `units` then counts in their longer position.
    """

    units: Numbers
    signs: Numbers
    centres: Numbers
    weights: Numbers
    shares: Simplex | None = None

    @property
    def entries(self) -> Numbers:
        return self.units

    @property
    def noise_size(self) -> int:
        return 2 * len(self.units)

    @property
    def copies(self) -> float:
        """The size of the group."""
        size = len(self.units)
        return math.factorial(size) * float(len(self.signs)) ** size

    def log_excess(self) -> Scalar:
        """Return the logarithm of the whole mass over that of the folded target."""
        return math.log(self.copies)

    def potential(self, x: Numbers) -> Numbers:
        """Return 0 in the chosen copy, and infinity elsewhere."""
        xp = array_module(self, x)
        size = len(self.units)
        misfits = self._misfits(self.units_of(x), slice(None))
        own = xp.diagonal(misfits[..., 0, :], axis1=-2, axis2=-1)
        is_left = np.triu(np.ones((size, size), bool))
        is_beaten = (misfits.min(axis=-2) < own[..., None]) & is_left
        return xp.where(is_beaten.any(axis=(-2, -1)), np.inf, xp.zeros_like(x[..., 0]))

    def pull(self, x: Numbers, gradient: Numbers) -> Numbers:
        """Add the gradient of that potential."""
        return gradient

    def nearest(self, x: Numbers) -> Numbers:
        """Return the image in the chosen copy."""
        xp = array_module(self, x)
        size = len(self.units)
        units = self.units_of(x)
        taken = xp.zeros((*x.shape[:-1], 1, size), bool)
        choices = []
        for place in range(size):
            misfits = self._misfits(units, slice(place, place + 1))[..., 0, :, :]
            best = xp.where(taken, np.inf, misfits).reshape(*x.shape[:-1], -1).argmin(axis=-1)
            taken |= np.arange(size) == best[..., None, None] % size
            choices.append(best)
        sign_numbers, order = xp.divmod(xp.stack(choices, axis=-1), size)
        return self._moved(x, order, sign_numbers)

    def scattered(self, x: Numbers, noise: Numbers) -> Numbers:
        """Spread the nearest images as W would. A wall does not."""
        return x

    def image(self, x: Numbers, noise: Numbers) -> Numbers:
        """Return a uniformly random image, from standard normal noise."""
        for_order, for_signs = array_module(noise).split(noise, 2, axis=-1)
        return self._moved(x, for_order.argsort(axis=-1), (for_signs < 0) * (len(self.signs) - 1))

    def _moved(self, x: Numbers, order: Numbers, sign_numbers: Numbers) -> Numbers:
        xp = array_module(self, x, order)
        longer = self._lifted(x)
        units = xp.take_along_axis(longer[..., self.units], order[..., None], axis=-2)
        signs = xp.asarray(self.signs)[sign_numbers][..., None]
        moved = with_entries(longer, self.units, signs * units)
        return self.shares.dropped(moved) if self.shares else moved

    def units_of(self, x: Numbers) -> Numbers:
        """Return the values of the units' entries."""
        return self._lifted(x)[..., self.units]

    def _lifted(self, x: Numbers) -> Numbers:
        return self.shares.lifted(x) if self.shares else x

    def _misfits(self, units: Numbers, places: slice) -> Numbers:
        """Return squared distances, shaped (..., places, signs, units)."""
        signed = self.signs[:, None, None] * units[..., None, None, :, :]
        offsets = signed - self.centres[places, None, None]
        return (self.weights[places, None, None] * offsets**2).sum(axis=-1)


class Turn(NamedTuple):
    """A matrix X whose n columns may be turned or mirrored, to X R.

    Its orientation is the Q of `projection` X = L Q, where L is lower triangular with a positive
    diagonal. That of X R is Q R, so any function of Q will do for W. It is κ (n − tr Q).

    Attributes:
        entries: Their numbers, in the shape of X.
        projection: It takes the chosen copy's centre to the identity.
        stiffness: κ.
    """

    entries: Numbers
    projection: Numbers
    stiffness: Numbers

    @property
    def noise_size(self) -> int:
        return len(self.projection) ** 2

    def log_excess(self) -> Scalar:
        """Return minus ln of the mean of exp(−W), by Laplace's method to order 1 / κ."""
        n = len(self.projection)
        angles = n * (n - 1) / 2
        gammas = scipy.special.gammaln(np.arange(1, n + 1) / 2).sum()
        log_volume = float(n * np.log(2) + n * (n + 1) / 4 * np.log(np.pi) - gammas)
        log_width = array_module(self).log(np.pi / self.stiffness) / 2
        return log_volume - angles * (log_width + 1 / (16 * self.stiffness))

    def potential(self, x: Numbers) -> Numbers:
        """Return W, as κ ‖Q − I‖² / 2, which keeps its digits."""
        _, q = self._factors(x)
        unit = np.eye(q.shape[-1], dtype=q.dtype)
        return self.stiffness * ((q - unit) ** 2).sum(axis=(-2, -1)) / 2

    def pull(self, x: Numbers, gradient: Numbers) -> Numbers:
        """Add ∇W. Above its diagonal, the skew matrix dQ Qᵀ is L⁻¹ d(L Q) Qᵀ."""
        xp = array_module(self, x)
        lower, q = self._factors(x)
        tiny = np.finfo(np.float32).tiny * np.eye(q.shape[-1], dtype=q.dtype)  # NumPy raises at 0.
        of_product = xp.linalg.solve(lower.mT + tiny, _product(xp.triu(q - q.mT, 1), q))
        of_block = self.stiffness * _product(self.projection.T, of_product)
        return with_entries(gradient, self.entries, gradient[..., self.entries] + of_block)

    def nearest(self, x: Numbers) -> Numbers:
        """Return the image whose orientation is the identity."""
        return self._turned(x, self._factors(x)[1].mT)

    def scattered(self, x: Numbers, noise: Numbers) -> Numbers:
        """Spread the nearest images as W would, but for terms of order 1 / κ."""
        angles = self._square(noise) / (2 * self.stiffness) ** 0.5
        unit = np.eye(len(self.projection), dtype=angles.dtype)
        return self._turned(x, _triangular(unit + (angles - angles.mT) / 2**0.5)[1])

    def image(self, x: Numbers, noise: Numbers) -> Numbers:
        """Return a uniformly random image, from standard normal noise."""
        return self._turned(x, _triangular(self._square(noise))[1])

    def _square(self, noise: Numbers) -> Numbers:
        return noise.reshape(*noise.shape[:-1], len(self.projection), -1)

    def _factors(self, x: Numbers) -> tuple[Numbers, Numbers]:
        return _triangular(_product(self.projection, x[..., self.entries]))

    def _turned(self, x: Numbers, turns: Numbers) -> Numbers:
        return with_entries(x, self.entries, _product(x[..., self.entries], turns))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fold:
    """Symmetries that commute, each an `Exchange` or a `Turn`. With none, nothing is folded."""

    parts: tuple[PyTree, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def noise_size(self) -> int:
        return sum(part.noise_size for part in self.parts)

    @property
    def copies(self) -> float:
        """The size of the finite part of the group."""
        return math.prod(part.copies for part in self.parts if isinstance(part, Exchange))

    def log_excess(self) -> Scalar:
        """Return what ln Z of the whole target has over that of the folded one."""
        return sum(part.log_excess() for part in self.parts)

    def astype(self, dtype: np.dtype) -> "Fold":
        """Return it with its floats in this type."""
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, self)

    def added(self, value: Numbers, x: Numbers) -> Numbers:
        """Return U + W, from U at x."""
        return sum((part.potential(x) for part in self.parts), value)

    def differentiated(self, of_x: ValueAndGradient) -> ValueAndGradient:
        """Return U + W with its gradient, from U with its."""

        def folded(x: Numbers) -> tuple[PyTree, PyTree]:
            value, gradient = of_x(x)
            for part in self.parts:
                gradient = part.pull(x, gradient)
            return self.added(value, x), gradient

        return folded if self else of_x

    def nearest(self, x: Same) -> Same:
        """Return the image at which W is least."""
        for part in self.parts:
            x = part.nearest(x)
        return x

    def gathered(self, x: Same, noise: Numbers) -> Same:
        """Turn draws of the whole target into draws of the folded one."""
        for part, own in self._with_noise(noise):
            x = part.scattered(part.nearest(x), own)
        return x

    def image(self, x: Same, noise: Numbers) -> Same:
        """Turn draws of the folded target into draws of the whole one."""
        for part, own in self._with_noise(noise):
            x = part.image(x, own)
        return x

    def _with_noise(self, noise: Numbers) -> list[tuple[PyTree, Numbers]]:
        ends = np.cumsum([part.noise_size for part in self.parts], dtype=int)
        return list(zip(self.parts, array_module(noise).split(noise, ends, axis=-1), strict=False))


def _product(a: Numbers, b: Numbers) -> Numbers:
    with jax.default_matmul_precision(_PRECISELY):
        return array_module(a, b).matmul(a, b)


def _triangular(matrices: Numbers) -> tuple[Numbers, Numbers]:
    """Return L and Q."""
    xp = array_module(matrices)
    q, upper = xp.linalg.qr(matrices.mT)
    signs = xp.copysign(1, xp.diagonal(upper, axis1=-2, axis2=-1))[..., None]
    return (signs * upper).mT, signs * q.mT
