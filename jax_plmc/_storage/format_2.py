"""The map of bounds with which checkpoints of format 2 were made, and by which they are known."""

import dataclasses
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._space import Bounds
from jax_plmc._storage.files import header_of
from jax_plmc._types import Numbers, Same


def stored_format(folder: str | os.PathLike[str] | None) -> int | None:
    """Return the format of the warm-up that a folder holds, if any."""
    header = None if folder is None else header_of(Path(folder, "warmup.npz"))
    return header and header.get("format_version")


def stored_dtype(folder: str | os.PathLike[str] | None) -> str | None:
    """Return the precision of the warm-up that a folder holds, if any."""
    header = None if folder is None else header_of(Path(folder, "warmup.npz"))
    return header and header.get("settings", {}).get("dtype")


def bounds_for(folder: Path | None, bounds: Bounds) -> Bounds:
    """Return the bounds in the form that the warm-up saved in a folder has them."""
    return _Clipped(bounds.lower, bounds.upper) if stored_format(folder) in (1, 2) else bounds


@dataclasses.dataclass(frozen=True)
class _Clipped(Bounds):
    """Keep its operations as they are: the checkpoint has a hash of their constants."""

    def anchored(self, x: np.ndarray, widths: np.ndarray) -> Bounds:
        return self

    def forward(self, free: Same) -> Same:
        xp, (lower, upper, both, one) = array_module(free), self._like(free)
        edge = np.where(np.isfinite(lower), lower, np.where(one, upper, 0))
        with np.errstate(all="ignore"):
            span = np.where(both, upper - lower, np.where(np.isfinite(lower), 1, -1))
            share = jax.nn.sigmoid(free) if xp is jnp else 1 / (1 + np.exp(-free))
            offset = xp.where(both, share, xp.exp(xp.where(one, free, 0)))
            tiny = np.finfo(free.dtype).tiny
            least = np.maximum(np.nextafter(lower, upper), lower + tiny)
            most = np.minimum(np.nextafter(upper, lower), upper - tiny)
        inside = xp.clip(edge + span.astype(free.dtype) * offset, least, most)
        return xp.where(both | one, inside, free)

    def log_jacobian(self, free: Numbers) -> Numbers:
        lower, upper, both, one = self._like(free)
        squeeze = jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        terms = jnp.where(both, squeeze, jnp.where(one, free, 0))
        return jnp.sum(terms) + np.log(upper[both] - lower[both]).sum()

    def _finite(self, dtype: np.dtype) -> np.ndarray:
        return np.array([self.lower, self.upper], dtype)

    def _like(self, x: Numbers) -> tuple[np.ndarray, ...]:
        shape = (1,) * (x.ndim - 1) + (-1,)
        lower, upper = (np.array(b, x.dtype).reshape(shape) for b in (self.lower, self.upper))
        low, high = np.isfinite(lower), np.isfinite(upper)
        return lower, upper, low & high, low ^ high
