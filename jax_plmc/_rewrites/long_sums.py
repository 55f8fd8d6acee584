"""Sums over many rows of data, taken in blocks.

To add a million floats one by one loses too many digits. XLA's own remedy on a CPU first stores all
the terms, which can take thirty times as long as the sum. Blocks keep both precision and speed.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jax_plmc._rewrites.replacing import Replacement
from jax_plmc._tracing import Traced
from jax_plmc._types import Foreign

LONG_SUM = 2**15
"""Terms. To add more one by one rounds U enough to spoil a Metropolis test."""

_BLOCK = 2**12


def needs_blocks(dim: int) -> bool:
    """Whether XLA's own remedy may be off. On a larger position the sampler's own sums need it."""
    return dim <= LONG_SUM


def in_blocks(function: Traced) -> Traced:
    """Return the same function up to rounding, or the very same if it has no long sum."""
    return Replacement("in blocks", _is_long_sum, _in_blocks)(function)


def _is_long_sum(equation: Foreign) -> bool:
    axes = _summed_axes(equation)
    if not axes or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return False
    return math.prod(equation.invars[0].aval.shape[axis] for axis in axes) > LONG_SUM


def _summed_axes(equation: Foreign) -> tuple[int, ...]:
    """Return those of a sum, or of an inner product, which XLA turns into one."""
    if equation.primitive.name == "reduce_sum":
        return tuple(equation.params["axes"])
    if equation.primitive.name != "dot_general":
        return ()
    of_vectors = all(atom.aval.ndim == 1 for atom in equation.invars)
    return (0,) if of_vectors and not equation.outvars[0].aval.ndim else ()


def _in_blocks(equation: Foreign) -> Callable[..., Array]:
    dtype = equation.outvars[0].aval.dtype

    def sum_in_blocks(*factors: Array) -> Array:
        terms = math.prod((a.astype(dtype) for a in factors[1:]), start=factors[0])
        return _total(terms, _summed_axes(equation))

    return sum_in_blocks


def _total(terms: Array, axes: tuple[int, ...]) -> Array:
    """Cut the longest of the axes into blocks, and add up their sums and what is left over."""
    longest = max(axes, key=lambda axis: terms.shape[axis])
    length = terms.shape[longest]
    across = math.prod(terms.shape[axis] for axis in axes) // length
    block = max(_BLOCK // across, 1)
    whole = length - length % block

    shape = *terms.shape[:longest], whole // block, block, *terms.shape[longest + 1 :]
    blocks = lax.slice_in_dim(terms, 0, whole, axis=longest).reshape(shape)
    within = tuple(axis + (axis >= longest) for axis in axes)
    # XLA would merge the two sums into one.
    sums = lax.optimization_barrier(blocks.sum(within, keepdims=True))
    rest = lax.slice_in_dim(terms, whole, length, axis=longest)
    return sums.sum((longest, *within)) + rest.sum(axes)
