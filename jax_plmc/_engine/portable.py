"""The arguments and results of a rule that is written for NumPy, and compiled for a GPU."""

from typing import NamedTuple

import jax
import numpy as np

from jax_plmc._noise import normal_at
from jax_plmc._types import Numbers, PyTree


class _Normals(NamedTuple):
    """Stands in for NumPy's generator in a compiled rule, for a single call."""

    seed: Numbers

    def standard_normal(self, shape: tuple[int, ...]) -> jax.Array:
        return normal_at(self.seed, 0, shape, np.float32)


def portable(leaf: PyTree) -> PyTree:
    """Return what a compiled rule takes in place of this."""
    if isinstance(leaf, np.random.Generator):
        return _Normals(leaf.integers(2**32, size=2, dtype=np.uint32))
    # Scalars of one kind, so that the next call finds this one's program.
    scalar = isinstance(leaf, np.generic | np.ndarray) and not leaf.ndim
    return leaf.item() if scalar else leaf


def as_on_host(a: np.ndarray) -> Numbers:
    """Give a result the type that the rule would have given it in NumPy."""
    return a.astype({"f": float, "i": int}.get(a.dtype.kind, a.dtype))[()]
