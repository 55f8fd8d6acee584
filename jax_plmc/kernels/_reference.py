"""The laws at the easy end of a ladder, which can be drawn from exactly."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jax_plmc._arrays import array_module
from jax_plmc._types import Numbers


class Product(NamedTuple):
    """Independent entries, each a mixture of the Gaussians in its column. NumPy's arrays do too."""

    log_weights: Numbers
    means: Numbers
    widths: Numbers

    def potential(self, y: Numbers) -> Numbers:
        """Return minus the log density, on the last axis."""
        xp, misfit = array_module(self, y), ((y[..., None, :] - self.means) / self.widths) ** 2 / 2
        parts = self.log_weights - xp.log(self.widths * math.sqrt(2 * math.pi)) - misfit
        return -(scipy.special if xp is np else jax.nn).logsumexp(parts, axis=-2).sum(axis=-1)

    def draw(self, noise: Numbers, choice: Numbers) -> Numbers:
        """Turn two vectors of standard normal noise into a draw."""
        xp = array_module(self, noise)
        uniform = (scipy if xp is np else jax.scipy).special.ndtr(choice)
        picks = xp.sum(xp.cumsum(xp.exp(self.log_weights), axis=0)[:-1] < uniform[None], axis=0)
        return xp.take_along_axis(self.means + self.widths * noise[None], picks[None], axis=0)[0]


class Circles(NamedTuple):
    """Independent angles, each with a wrapped Cauchy law. An entry with the period 0 is no angle.

    The tangent of half the offset from the mean is Cauchy, with the scale `widths`. At 1, the angle
    is uniform.
    """

    periods: Numbers
    means: Numbers
    widths: Numbers

    @property
    def angles(self) -> Numbers:
        return self.periods > 0

    def potential(self, y: Array) -> Array:
        """Return minus the log density of the angles."""
        half = np.pi * (y - self.means) / self._lengths
        spread = self.widths + (1 / self.widths - self.widths) * jnp.sin(half) ** 2
        return jnp.sum(jnp.log(self._lengths * spread), where=self.angles)

    def draw(self, noise: Array) -> Array:
        """Turn standard normal noise into angles."""
        half = np.pi * (jax.scipy.special.ndtr(noise) - 0.5)
        half = jnp.arctan2(self.widths * jnp.sin(half), jnp.cos(half))
        return jnp.add(self.means, self.periods * half / np.pi)

    def wrap(self, y: Array) -> Array:
        """Move each angle by whole periods, to within half of one of 0."""
        return y - self.periods * jnp.round(y / self._lengths)

    @property
    def _lengths(self) -> Array:
        return jnp.where(self.angles, self.periods, 1)


class Mixture(NamedTuple):
    """Student laws, one to a row. `roots` are square roots of their scales, or the diagonals.

    With no `degrees` of freedom they are Gaussians. A product, if any, has the last weight. With
    `circles`, the laws are those of the other entries: an angle has the mean 0 and the scale 1.
    """

    log_weights: Numbers
    means: Numbers
    roots: Numbers
    inverse_roots: Numbers
    log_volumes: Numbers  # ln det of the roots.
    product: Product | None = None
    degrees: Numbers | None = None  # A whole number, at most d + 6.
    circles: Circles | None = None

    def log_densities(self, squares: Numbers) -> Numbers:
        """Return each law's, from the squared distances in its own units, on the last axis."""
        xp, dim = array_module(self, squares), self.means.shape[1]
        if self.circles:
            dim = xp.sum(~self.circles.angles).astype(squares.dtype)
        if self.degrees is None:
            return -self.log_volumes - (squares + dim * math.log(2 * math.pi)) / 2
        power, gammaln = (
            (self.degrees + dim) / 2,
            (scipy if xp is np else jax.scipy).special.gammaln,
        )
        height = gammaln(power) - gammaln(self.degrees / 2) - dim * xp.log(self.degrees * np.pi) / 2
        return height - self.log_volumes - power * xp.log1p(squares / self.degrees)

    def potential(self, y: Array) -> Array:
        """Return V, for which exp(−V) integrates to 1."""
        if self.circles:
            straight = jnp.where(self.circles.angles, 0, y)
            return self._of_straight(straight) + self.circles.potential(y)
        return self._of_straight(y)

    def _of_straight(self, y: Array) -> Array:
        squares = jnp.sum(_each_times(self.inverse_roots, y[None] - self.means) ** 2, axis=1)
        parts = jnp.asarray(self.log_densities(squares))
        parts = jnp.append(parts, -self.product.potential(y)) if self.product else parts
        parts = parts + self.log_weights
        return -(parts[0] if len(parts) == 1 else jax.nn.logsumexp(parts))

    def draw(self, noise: Array, uniform: Array, more: Array) -> Array:
        """Turn d standard normal numbers, a uniform one and d + 6 more normal ones into a draw."""
        unit = noise
        if self.degrees is not None:
            unit /= jnp.sqrt(
                jnp.mean(more**2, where=jnp.arange(more.size, dtype=more.dtype) < self.degrees)
            )
        draws = self.means + _each_times(self.roots, jnp.broadcast_to(unit, self.means.shape))
        if self.product:
            draws = jnp.vstack([draws, self.product.draw(noise, more[: noise.size])])
        y = draws[jnp.sum(jnp.cumsum(jnp.exp(self.log_weights))[:-1] < uniform)]
        return jnp.where(self.circles.angles, self.circles.draw(noise), y) if self.circles else y


def _each_times(matrices: Numbers, rows: Array) -> Numbers:
    if matrices.ndim == 2:
        return matrices * rows
    return jnp.einsum("kij,kj->ki", matrices, rows, precision=lax.Precision.HIGHEST)
