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

    def nothing(like: jax.ShapeDtypeStruct) -> np.ndarray:
        dtype = like.dtype if jnp.issubdtype(like.dtype, jnp.inexact) else np.float32
        return np.zeros((chains, segments, *like.shape), dtype)

    zeros = jax.tree.map(nothing, shapes)
    return zeros, zeros


def add(totals: tuple[PyTree, PyTree], values: PyTree, where: Array) -> tuple[PyTree, PyTree]:
    """Add to the segments marked in `where`, by Kahan's method: float32 stalls after 10⁷ terms."""

    def marked(new: Array, old: Array) -> Array:
        return jnp.where(where.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    sums, roundoff = totals
    terms = jax.tree.map(
        lambda value, owed: jnp.asarray(value, owed.dtype)[None] + owed, values, roundoff
    )
    new = jax.tree.map(jnp.add, sums, terms)
    owed = jax.tree.map(lambda term, total, old: term - (total - old), terms, new, sums)
    return jax.tree.map(marked, (new, owed), totals)


def segment_lengths(steps: Count, segments: int) -> Numbers:
    """Return the steps that `add` has put into each segment."""
    length = segment_length(steps, segments)
    return array_module(steps).clip(steps - length * np.arange(segments), 0, length)


@np.errstate(all="ignore")  # With no chain left, NaN is the answer.
def pool(
    sums: Numbers, live: Numbers, lengths: Numbers, linked: bool = False
) -> tuple[Numbers, Numbers]:
    """Return a mean and its standard error from sums shaped (chains, segments, ...).

    Chains are independent, so the spread of their means gives the error whatever the
    autocorrelation. A few chains are cut into segments, which are taken to be independent too.
    What `linked` chains have in common shows only between the segments of their average.
    """
    xp, dtype = array_module((sums, live, lengths)), sums.dtype
    steps, chains, segments = lengths.sum(), live.sum(), (lengths > 0).sum()
    weights = live[:, None] * (lengths[None] / steps).astype(float if xp is np else dtype)
    weights = weights.reshape(sums.shape[:2] + (1,) * (sums.ndim - 2))
    shares = xp.where(weights > 0, sums, 0).astype(xp.result_type(weights, dtype)) / steps
    mean = shares.sum(axis=(0, 1)) / chains
    residuals = shares - weights * mean[None, None]

    terms = chains * segments
    variance = xp.sum(xp.abs(residuals) ** 2, axis=(0, 1)) * terms / (terms - 1)
    if linked:
        common = xp.sum(xp.abs(residuals.sum(axis=0)) ** 2, axis=0) * segments / (segments - 1)
        variance = xp.maximum(variance, common)
    return mean.astype(dtype), (xp.sqrt(variance) / chains).astype(dtype)
