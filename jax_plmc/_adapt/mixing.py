"""Whether a stretch of draws shows chains that have settled."""

from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.population import FEWEST_DRAWS
from jax_plmc._arrays import array_module, iterate
from jax_plmc._findings import FEW_ENTRIES, MAX_DRIFT, less_chance, moments_of, worst_of
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Flag, Numbers, Scalar

_MAX_BETWEEN = 0.3  # A window is then six relaxation times long.


class Mixing(NamedTuple):
    """What the slowest feature shows. The defaults stand for chains that have not been judged."""

    settled: Flag = np.False_
    between: Scalar = 1.0  # As in `Moments`: about the autocorrelation time over the window.
    time: Scalar = np.inf  # The autocorrelation time, in steps.
    width: Scalar = 1.0  # The standard deviation of y in its widest direction.
    entry_time: Scalar = np.inf  # The time of the slowest entry, which the draws are judged by.


def mixing_in(geometry: Geometry, draws: Numbers, length: Count) -> Mixing:
    """Judge the entries, and two features that can be slower: the widest direction, and ‖y‖."""
    xp = array_module(geometry, draws)
    y = geometry.astype(draws.dtype).backward(draws)
    y -= y.mean(axis=(0, 1))
    # Each half of the chains finds the direction for the other, or noise would look slow.
    halves = y[: len(y) // 2 * 2].reshape(2, -1, *y.shape[1:])
    axes = _widest_directions(halves[:, :, ::2].reshape(2, -1, y.shape[2]))
    other_half = 1 - 2 * np.arange(len(y)) // len(y)
    along = xp.vecdot(y, axes[other_half, None])
    extra = xp.stack([along, xp.vecdot(y, y) ** 0.5], axis=2)
    del y, halves
    found = moments_of(xp.concatenate([draws, extra], axis=2), shortest=FEWEST_DRAWS)
    shares = xp.nan_to_num(found.between, nan=1.0)
    entries = shares[:, :-2]
    worst = worst_of(entries, found.pieces)
    between = xp.maximum(worst, shares[:, -2:].max())
    settled = (between < _MAX_BETWEEN) & (xp.nan_to_num(found.drift).max() < MAX_DRIFT)
    piece = len(draws) / found.pieces  # As a share of the window.

    def time(share: Scalar) -> Scalar:
        understated = xp.maximum(1 - share / 1.5, 0.1)  # By so much, in a short window.
        return share * length * piece / understated

    of_entries = xp.minimum(worst, less_chance(entries, found.pieces, FEW_ENTRIES))
    return Mixing(settled, between, time(between), along.std(), time(of_entries))


def _widest_directions(rows: Numbers) -> Numbers:
    """Return the direction in which each set of centred rows varies most, by power iteration."""
    xp = array_module(rows)

    def unit(directions: Numbers) -> Numbers:
        directions = directions + 1e-15
        return directions / xp.linalg.norm(directions, axis=-1, keepdims=True)

    def turned(_: Count, directions: Numbers) -> Numbers:
        return unit((directions @ rows.mT) @ rows)

    return iterate(xp, 10, turned, unit(rows[:, :1]))[:, 0]
