"""Whether the float type can hold the target: its spread, and its mass next to a bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_plmc._positions import Layout

_USE_FLOAT64 = 'use float64: call jax.config.update("jax_enable_x64", True), and start from float64'
_NUDGE = 0.1  # Standard deviations. A grid twice as wide adds 0.3% to the variance.
_TAIL, _TAILS = 1e-3, 32  # The quantile at which a tail is looked at, and how many tails are.
_STEPS = np.arange(-15, 4)  # Outwards from that quantile, in the logarithm of the distance.
_MAX_LOST = 0.003  # Share of the mass.
_ROWS, _TAIL_ROWS = 256, 2**15


class Variables(NamedTuple):
    """How the sampled entries become the user's variables.

    Attributes:
        of: From rows of free points to rows of the user's variables.
        columns: For each free entry, the variable that it sets by itself, or −1 if there is none.
        bounded: Marks the free entries that are logarithms of a distance from a bound.
        layout: Names the free entries.
    """

    of: Callable[[np.ndarray], np.ndarray]
    columns: np.ndarray
    bounded: np.ndarray
    layout: Layout

    @classmethod
    def within_bounds(cls, layout: Layout) -> "Variables":
        """Describe a layout's own bounds, if it has any."""
        bounds, every = layout.bounds, np.arange(layout.dim)
        if bounds is None:
            return cls(np.asarray, every, every < 0, layout)
        return cls(
            lambda z: bounds.constrain(z, np), every, bounds.units(layout.dtype) == 1, layout
        )


@np.errstate(all="ignore")
def rounding_doubt(
    points: np.ndarray, variables: Variables, potential: Callable[[np.ndarray], np.ndarray]
) -> str | None:
    """Return a warning if rounding has spoilt draws, shaped (..., d), of the free variables."""
    points, layout = points.reshape(-1, points.shape[-1]), variables.layout
    remedy = f", or {_USE_FLOAT64}." if layout.dtype == np.float32 else "."
    if (entry := _unresolved(_some(points, _ROWS), variables)) is not None:
        return (
            f"{layout.entry_names()[entry]} varies too little, for its size or that of its bounds, "
            f"to be resolved in {layout.dtype}, so its draws may be wrong. Subtract its typical "
            f"value{remedy}"
        )
    if variables.bounded.any():
        rows = _some(points, int(np.clip(2**22 // layout.dim, 1 / _TAIL, _TAIL_ROWS)))
        entry = _underflowing(_some(rows, _TAIL_ROWS // 8), variables)
        if entry is not None or (entry := _cut_off(rows, variables, potential)) is not None:
            return (
                f"Part of the mass of {layout.entry_names()[entry]} lies within rounding of a "
                f"bound, or beyond the range of {layout.dtype}, so its draws and log Z may be "
                "wrong. Write the potential in the logarithm of the distance from the bound"
                f"{remedy}"
            )
    return None


def _some(points: np.ndarray, size: int) -> np.ndarray:
    rows = points[np.linspace(0, len(points) - 1, min(size, len(points))).astype(int)]
    return rows[np.isfinite(rows).all(axis=1)]


def _unresolved(rows: np.ndarray, variables: Variables) -> int | None:
    """Return an entry whose variable mostly stays the same when the entry is nudged."""
    if len(rows) < 8:
        return None
    nudged = (rows + _NUDGE * rows.std(axis=0, dtype=float)).astype(rows.dtype)
    before, after = np.split(variables.of(np.concatenate([rows, nudged])), 2)
    same = np.mean(before == after, axis=0)[variables.columns] * (variables.columns >= 0)
    return int(same.argmax()) if same.max() > 0.5 else None


def _underflowing(rows: np.ndarray, variables: Variables) -> int | None:
    """Return an entry that takes many draws to the least floats, where the mass goes on below.

    A share of a simplex is a product of several entries, so no one entry's tail need show it.
    """
    if len(rows) < 8:
        return None
    sizes = np.abs(variables.of(rows))
    least = (sizes > 0) & (sizes < np.finfo(rows.dtype).tiny / _TAIL)
    worst = least[:, least.sum(axis=0).argmax()]
    if worst.mean() <= _MAX_LOST:
        return None
    return int(np.argmax(np.abs(rows[worst]).mean(axis=0) * variables.bounded))


def _cut_off(
    rows: np.ndarray, variables: Variables, potential: Callable[[np.ndarray], np.ndarray]
) -> int | None:
    """Return an entry whose tail runs up to where the variables stop changing, or U overflows.

    If U rises there with slope k, the mass beyond is 1 / k times the density. The sampler gives it
    the density once, by the Jacobian, so nothing is lost where k is 1 or more.
    """
    if len(rows) < 8:
        return None
    entries, rank = np.flatnonzero(variables.bounded), int(_TAIL * len(rows))
    both = np.concatenate([-rows[:, entries], rows[:, entries]], axis=1).T
    ends = np.argpartition(-both, rank, axis=1)[:, rank]
    reach = both[np.arange(len(both)), ends]
    tails = np.argsort(both.mean(axis=1) - reach)[: np.clip(2**17 // rows.shape[1], 2, _TAILS)]
    entry, sign = entries[tails % len(entries)], np.where(tails < len(entries), -1, 1)
    probes = np.tile(rows[ends[tails]], (len(_STEPS), 1, 1))
    each = np.arange(len(tails))
    probes[:, each, entry] += sign * _STEPS[:, None]

    values = variables.of(np.concatenate(probes)).reshape(len(_STEPS), len(tails), -1)
    same, own = np.isclose(values, values[-1], 0, 0, equal_nan=True), variables.columns[entry]
    beyond = np.where(own >= 0, same[:, each, own], same.all(axis=2))
    # U may overflow first, where it has a square.
    large = np.abs(probes[:, each, entry]) > np.log(np.finfo(rows.dtype).max) / 2 - 4
    if not (beyond[-2] | large[-2]).any():
        return None
    height = potential(np.concatenate(probes)).reshape(len(_STEPS), -1)
    beyond |= large & ~np.isfinite(height)
    edge = np.maximum(beyond.argmax(axis=0), 5)
    slope = np.maximum((height[edge - 3, each] - height[edge - 5, each]) / 2, 1e-6)
    inside = (reach[tails] + _STEPS[edge])[:, None] - both[tails]
    density = np.mean((inside > 0) & (inside <= 3), axis=1) / 3
    lost = np.nan_to_num(density * (1 / slope - 1)) * beyond[-2]
    return int(entry[lost.argmax()]) if lost.max() > _MAX_LOST else None
