"""Bounded entries are sampled as unbounded ones: by a logarithm for one bound, a logit for two."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Bounds:
    """One pair of bounds for each entry of a flat position. `xp` is NumPy or `jax.numpy`."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def constrain(self, free: Any, xp: Any) -> Any:
        """Map unbounded values to ones strictly inside, where the potential can be trusted."""
        lower, upper, both, one = self._like(free)
        edge = np.where(np.isfinite(lower), lower, np.where(one, upper, 0))
        with np.errstate(all="ignore"):
            span = np.where(both, upper - lower, np.where(np.isfinite(lower), 1, -1))
            share = jax.nn.sigmoid(free) if xp is jnp else 1 / (1 + np.exp(-free))
            offset = xp.where(both, share, xp.exp(xp.where(one, free, 0)))
            # Subnormal numbers would be flushed to the bound itself.
            tiny = np.finfo(free.dtype).tiny
            least = np.maximum(np.nextafter(lower, upper), lower + tiny)
            most = np.minimum(np.nextafter(upper, lower), upper - tiny)
        inside = xp.clip(edge + span.astype(free.dtype) * offset, least, most)
        return xp.where(both | one, inside, free)

    def release(self, x: Any, xp: Any) -> Any:
        """Undo `constrain`. A value on its bound moves to the middle, or one unit inside."""
        lower, upper, both, one = self._like(x)
        with np.errstate(all="ignore"):
            above = xp.log(xp.where(np.isfinite(lower), x - lower, 1))
            below = xp.log(xp.where(np.isfinite(upper), upper - x, 1))
            free = xp.where(both, above - below, xp.where(one, above + below, x))
        return xp.where((both | one) & ((x == lower) | (x == upper)), 0, free)

    def log_jacobian(self, free: Array) -> Array:
        """Return the logarithm of the volume that `constrain` gives to a unit of volume."""
        lower, upper, both, one = self._like(free)
        squeeze = jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        terms = jnp.where(both, squeeze, jnp.where(one, free, 0))
        return jnp.sum(terms) + np.log(upper[both] - lower[both]).sum()

    def _like(self, x: Any) -> tuple[np.ndarray, ...]:
        """Return the bounds, and marks for the entries with two and with one."""
        shape = (1,) * (x.ndim - 1) + (-1,)
        lower, upper = (np.array(b, x.dtype).reshape(shape) for b in (self.lower, self.upper))
        low, high = np.isfinite(lower), np.isfinite(upper)
        return lower, upper, low & high, low ^ high
