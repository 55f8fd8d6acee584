"""K shares that sum to one, in the K − 1 free entries that stand for them.

A mixture's labels change places in the shares, and not in those entries. Each usual map has a
Jacobian proportional to the product of the shares, so U itself is the same at each copy.
"""

from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module, with_entries
from jax_plmc._types import Numbers


class Simplex(NamedTuple):
    """Between a position and a longer one, which has the logarithms z of all shares.

    Attributes:
        entries: The free ones. They take the first z, and the last z is appended.
        pivot: The free entries are z less its product with this. None stands for stick-breaking,
            in which each is z less the logarithm of the mean of the later shares.
    """

    entries: Numbers
    pivot: Numbers | None = None

    def lifted(self, x: Numbers) -> Numbers:
        """Return the longer position."""
        xp = array_module(self, x)
        free = x[..., self.entries]
        if self.pivot is None:
            logits = free - self._log_counts(x.dtype)
            left = -xp.logaddexp(0, logits).cumsum(axis=-1)
            z = xp.concatenate([logits + left, left[..., -1:]], axis=-1)
        else:
            last = -(free * self.pivot[:-1]).sum(axis=-1, keepdims=True) / self.pivot[-1]
            z = xp.concatenate([free, last], axis=-1)
            z = z - _log_sums_from_each(z)[..., :1]
        return xp.concatenate([with_entries(x, self.entries, z[..., :-1]), z[..., -1:]], axis=-1)

    def dropped(self, longer: Numbers) -> Numbers:
        """Undo `lifted`. The shares need not sum to one."""
        z = self._logarithms(longer)
        if self.pivot is None:
            origin = _log_sums_from_each(z)[..., 1:] - self._log_counts(z.dtype)
        else:
            origin = (z * self.pivot).sum(axis=-1, keepdims=True)
        return with_entries(longer[..., :-1], self.entries, z[..., :-1] - origin)

    def pull(self, longer: np.ndarray, gradient: Numbers) -> np.ndarray:
        """Turn ∇U at `dropped(longer)` into the gradient in the longer position."""
        z = self._logarithms(longer)
        if self.pivot is None:
            later = np.exp(z[..., None, :] - _log_sums_from_each(z)[..., 1:, None])
            of_origins = np.triu(later, 1)
        else:
            of_origins = np.asarray(self.pivot)
        pulled = np.concatenate([gradient, np.zeros_like(gradient[..., :1])], axis=-1)
        losses = np.sum(gradient[..., self.entries, None] * of_origins, axis=-2)
        pulled[..., [*self.entries, -1]] -= losses
        return pulled

    def _logarithms(self, longer: Numbers) -> Numbers:
        parts = longer[..., self.entries], longer[..., -1:]
        return array_module(parts).concatenate(parts, axis=-1)

    def _log_counts(self, dtype: np.dtype) -> np.ndarray:
        return np.log(np.arange(len(self.entries), 0, -1)).astype(dtype)


def _log_sums_from_each(z: Numbers) -> Numbers:
    """Return, for each k, ln of the sum of exp(z) from k on."""
    xp = array_module(z)
    size = z.shape[-1]
    terms = xp.where(np.triu(np.ones((size, size), bool)), z[..., None, :], -np.inf)
    top = terms.max(axis=-1)
    return top + xp.log(xp.exp(terms - top[..., None]).sum(axis=-1))
