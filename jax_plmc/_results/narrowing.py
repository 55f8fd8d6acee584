"""A result that was made in float64, for a caller whose JAX has no such type."""

import dataclasses

import jax
import numpy as np

from jax_plmc._engine import Placement, as_jax, for_indexing
from jax_plmc._findings import NEGLIGIBLE
from jax_plmc._results.result import Result, with_source
from jax_plmc._types import Numbers, PyTree

_CONSTANT = 1e-12  # A spread of this share of the value is float64's own rounding.


def narrowed(result: Result) -> Result:
    """Return it in 32 bits. Draws that those would spoil stay in NumPy's float64."""

    def draws_of(variable: Numbers) -> Numbers:
        values = np.asarray(variable)
        if _spoilt(values):
            return values
        return for_indexing(_narrow(values), Placement(None).platform)

    rest = jax.tree.map(_narrow, dataclasses.replace(result, draws=None, kernel=None))
    draws = jax.tree.map(draws_of, result.draws)
    whole = dataclasses.replace(rest, draws=draws, kernel=result.kernel)
    return with_source(whole, vars(result)["_source"])


@np.errstate(over="ignore")
def _narrow(leaf: PyTree) -> PyTree:
    if not isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    return as_jax(np.asarray(leaf).astype(jax.dtypes.canonicalize_dtype(leaf.dtype)))


@np.errstate(all="ignore")
def _spoilt(draws: np.ndarray) -> bool:
    """Whether 32 bits would blur the spread of an entry, or round one of its tails to a bound."""
    if not draws.size or draws.itemsize <= 4:
        return False
    wide = draws.reshape(-1, *draws.shape[2:])
    narrow = wide.astype(jax.dtypes.canonicalize_dtype(wide.dtype))
    spread = wide.std(axis=0)
    varies = spread > _CONSTANT * np.abs(wide[0])
    blurred = np.abs(narrow - wide).max(axis=0) > 10 * NEGLIGIBLE * spread
    for end in (np.min, np.max):
        tied = np.mean(narrow == end(narrow, axis=0), axis=0)
        blurred |= tied > np.mean(wide == end(wide, axis=0), axis=0) + NEGLIGIBLE / 10
    return bool((blurred & varies).any())
