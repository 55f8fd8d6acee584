"""Running sums for each chain, and the means that they give."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._arrays import array_module
from jax_plmc._types import Count, Numbers, PyTree


def segment_length(steps: Count, segments: int) -> Count:
    """Return the length of all but the last stretch of `steps`, which is at least 1."""
    return (array_module(steps).maximum(steps, 1) - 1) // segments + 1


def no_totals(shapes: PyTree, chains: int, segments: int) -> tuple[PyTree, PyTree]:
    """Return sums of nothing, and their roundoff."""
    zeros = jax.tree.map(lambda s: np.zeros((chains, segments, *s.shape), s.dtype), shapes)
    return zeros, zeros


def add(totals: tuple[PyTree, PyTree], values: PyTree, where: Array) -> tuple[PyTree, PyTree]:
    """Add to the segments marked in `where`, by Kahan's method: float32 stalls after 10⁷ terms."""

    def marked(new: Array, old: Array) -> Array:
        return jnp.where(where.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    sums, roundoff = totals
    terms = jax.tree.map(lambda value, owed: value[None] + owed, values, roundoff)
    new = jax.tree.map(jnp.add, sums, terms)
    owed = jax.tree.map(lambda term, total, old: term - (total - old), terms, new, sums)
    return jax.tree.map(marked, (new, owed), totals)


def pool(sums: Numbers, live: Numbers, steps: int) -> tuple[Numbers, Numbers]:
    """Return a mean and its standard error from sums shaped (chains, segments, ...).

    Chains are independent, so the spread of their means gives the error whatever the
    autocorrelation. A few chains are cut into segments, which are taken to be independent too.
    """
    xp, dtype, segments = array_module((sums, live)), sums.dtype, sums.shape[1]
    length = segment_length(steps, segments)
    lengths = array_module(steps).clip(steps - length * np.arange(segments), 0, length)
    weights = live[:, None] * (lengths[None] / steps).astype(float if xp is np else dtype)
    weights = weights.reshape(sums.shape[:2] + (1,) * (sums.ndim - 2))
    shares = xp.where(weights > 0, sums, 0).astype(xp.result_type(weights, dtype)) / steps
    terms = live.sum() * -(-steps // length)
    with np.errstate(all="ignore"):  # With no chain left, NaN is the answer.
        mean = shares.sum(axis=(0, 1)) / live.sum()
        squares = xp.sum(xp.abs(shares - weights * mean[None, None]) ** 2, axis=(0, 1))
        error = xp.sqrt(squares * terms / (terms - 1)) / live.sum()
    return mean.astype(dtype), error.astype(dtype)
