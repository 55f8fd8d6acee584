"""Whether the float type can hold the target: its spread, and its mass next to a bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module, spaced, stand_ins, when
from jax_plmc._findings.sizes import NEGLIGIBLE, PROBES, STRIDE
from jax_plmc._findings.table import Findings, finding
from jax_plmc._space import Layout
from jax_plmc._types import Numbers

_STEPS = np.arange(-15, 4)  # Outwards from a tail's quantile, in the logarithm of the distance.
_MAX_LOST = 0.0015  # Share of the mass. A default run can show twice this in its tail.


class Variables(NamedTuple):
    """How the sampled entries become the user's variables.

    Attributes:
        of: From rows of free points to rows of the user's variables.
        columns: For each free entry, the variable that it sets by itself, or −1 if there is none.
        bounded: Marks the free entries that are logarithms of a distance from a bound.
    """

    of: Callable[[Numbers], Numbers]
    columns: Numbers
    bounded: Numbers

    @classmethod
    def within_bounds(cls, layout: Layout) -> "Variables":
        """Describe a layout's own bounds, if it has any."""
        bounds = layout.bounds
        every = np.arange(layout.dim)
        if bounds is None:
            return cls(lambda rows: rows, every, every < 0)
        return cls(bounds.forward, every, bounds.units(layout.dtype) == 1)


@np.errstate(all="ignore")
def check_rounding(
    points: Numbers, variables: Variables, potential: Callable[[Numbers], Numbers]
) -> Findings:
    """Check draws of the free variables, shaped (..., d)."""
    xp = array_module(points)
    dim = points.shape[-1]
    most = 2**15 if xp is np else 2**12  # XLA sorts slowly.
    rows = spaced(points.reshape(-1, dim), int(np.clip(2**22 // dim, 1 / NEGLIGIBLE, most)))
    finite = xp.isfinite(rows).all(axis=1)
    rows = rows[stand_ins(finite)]
    enough = finite.sum() >= 8
    still = when(enough, lambda: _unresolved(spaced(rows, 8 * PROBES), variables), xp.zeros(dim))
    unresolved = still.max() > 0.5

    def lost_by_entry() -> Numbers:
        at_least_floats = _underflowing(spaced(rows, 2**12), variables)
        return xp.maximum(at_least_floats, _cut_off(rows, variables, potential))

    lost = when(variables.bounded.any(), lambda: when(enough, lost_by_entry, 0 * still), 0 * still)
    return {
        "unresolved": finding(unresolved, entry=still.argmax()),
        "lost_at_bound": finding(~unresolved & (lost.max() > _MAX_LOST), entry=lost.argmax()),
    }


def _unresolved(rows: Numbers, variables: Variables) -> Numbers:
    """Return how often each entry's variable stays the same when the entry is nudged.

    A grid of twice the nudge adds 0.3% to the variance.
    """
    xp = array_module(rows)
    nudged = (rows + STRIDE * rows.std(axis=0, dtype=float)).astype(rows.dtype)
    before, after = xp.split(variables.of(xp.concatenate([rows, nudged])), 2)
    return xp.mean(before == after, axis=0)[variables.columns] * (variables.columns >= 0)


def _underflowing(rows: Numbers, variables: Variables) -> Numbers:
    """Return the share of draws at the least floats, where the mass goes on below, by its entry.

    A share of a simplex is a product of several entries, so no one entry's tail need show it.
    """
    xp = array_module(rows)
    sizes = xp.abs(variables.of(rows))
    least = (sizes > 0) & (sizes < np.finfo(rows.dtype).tiny / NEGLIGIBLE)
    worst = least[:, least.sum(axis=0).argmax()]
    entry = xp.argmax(xp.where(worst[:, None] & variables.bounded, xp.abs(rows), 0).sum(axis=0))
    return worst.mean() * (entry == np.arange(rows.shape[1]))


def _cut_off(
    rows: Numbers, variables: Variables, potential: Callable[[Numbers], Numbers]
) -> Numbers:
    """Return the mass of each entry beyond where the variables stop changing, or U overflows.

    If U rises there with slope k, the mass beyond is 1 / k times the density. The sampler gives it
    the density once, by the Jacobian, so nothing is lost where k is 1 or more.
    """
    xp = array_module(rows)
    dim = rows.shape[1]
    rank = int(NEGLIGIBLE * len(rows))
    both = xp.concatenate([-rows, rows], axis=1).T
    bounded = xp.tile(variables.bounded, 2)
    ends = xp.argpartition(-both, rank, axis=1)[:, rank]
    reach = both[np.arange(2 * dim), ends]
    longest = xp.argsort(xp.where(bounded, both.mean(axis=1) - reach, np.inf))
    tails = longest[: np.clip(2**17 // dim, 2, PROBES)]
    entry = tails % dim
    sign = xp.where(tails < dim, -1, 1)
    each = np.arange(len(tails))
    own = entry[:, None] == np.arange(dim)
    probes = (rows[ends[tails]] + own * (sign * _STEPS[:, None])[..., None]).astype(rows.dtype)

    values = variables.of(probes.reshape(-1, dim)).reshape(len(_STEPS), len(tails), -1)
    same = xp.isclose(values, values[-1], 0, 0, equal_nan=True)
    column = xp.asarray(variables.columns)[entry]
    beyond = xp.where(column >= 0, same[:, each, column], same.all(axis=2)) & bounded[tails]
    # U may overflow first, where it has a square.
    large = xp.abs(probes[:, each, entry]) > np.log(np.finfo(rows.dtype).max) / 2 - 4
    large &= bounded[tails]

    def lost() -> Numbers:
        height = potential(probes.reshape(-1, dim)).reshape(len(_STEPS), -1)
        past = beyond | (large & ~xp.isfinite(height))
        edge = xp.maximum(past.argmax(axis=0), 5)
        slope = xp.maximum((height[edge - 3, each] - height[edge - 5, each]) / 2, 1e-6)
        inside = (reach[tails] + _STEPS[0] + edge)[:, None] - both[tails]
        density = xp.mean((inside > 0) & (inside <= 3), axis=1) / 3
        return (own * (xp.nan_to_num(density * (1 / slope - 1)) * past[-2])[:, None]).max(axis=0)

    return when((beyond[-2] | large[-2]).any(), lost, xp.zeros(dim))
