"""Whether the float type can hold the target: its spread, and its mass next to a bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module, spaced, stand_ins, when
from jax_plmc._findings.sizes import NEGLIGIBLE, PROBES, STRIDE, affordable
from jax_plmc._findings.table import Findings, finding
from jax_plmc._space import Layout
from jax_plmc._types import Numbers

_STEPS = np.arange(-15, 4)  # Outwards from a tail's quantile, in the logarithm of the distance.
_BAND = 3  # Of those steps, inside the edge, over which the density is counted.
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
    size = affordable(most, dim, least=int(1 / NEGLIGIBLE))
    rows = spaced(points.reshape(-1, dim), size)
    finite = xp.isfinite(rows).all(axis=1)
    rows = rows[stand_ins(finite)]

    def for_each_entry(measure: Callable[[], Numbers]) -> Numbers:
        return when(finite.sum() >= 8, measure, xp.zeros(dim))

    def lost_mass() -> Numbers:
        at_least_floats = _underflowing(spaced(rows, 2**12), variables)
        return xp.maximum(at_least_floats, _cut_off(rows, variables, potential))

    still = for_each_entry(
        lambda: _unresolved(spaced(rows, affordable(8 * PROBES, dim, least=PROBES)), variables)
    )
    unresolved = still.max() > 0.5
    lost = when(variables.bounded.any(), lambda: for_each_entry(lost_mass), 0 * still)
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
    underflows = least[:, least.sum(axis=0).argmax()]  # In the variable that does so most often.
    logarithms = xp.where(underflows[:, None] & variables.bounded, xp.abs(rows), 0)
    entry = logarithms.sum(axis=0).argmax()
    return underflows.mean() * (entry == np.arange(rows.shape[1]))


class _Tails(NamedTuple):
    """The longest tails of the bounded entries, each turned so that it runs upwards."""

    entry: Numbers
    bounded: Numbers  # There may be too few that are.
    draws: Numbers  # Shaped (tails, rows).
    quantile: Numbers  # Beyond which the mass is negligible.
    probes: Numbers  # Through a draw there, shaped (steps, tails, d).


def _longest_tails(rows: Numbers, bounded: Numbers) -> _Tails:
    xp = array_module(rows)
    dim = rows.shape[1]
    bounded = xp.tile(bounded, 2)  # The lower tails, and then the upper.
    rank = int(NEGLIGIBLE * len(rows))
    far_row = xp.concatenate([xp.argpartition(a, rank, axis=0)[rank] for a in (rows, -rows)])
    every = np.arange(2 * dim) % dim
    lengths = xp.abs(rows[far_row, every] - rows.mean(axis=0)[every])
    by_length = xp.argsort(xp.where(bounded, -lengths, np.inf))
    tails = by_length[: np.clip(2**17 // dim, 2, PROBES)]

    entry = tails % dim
    side = xp.where(tails < dim, -1, 1)
    draws = side[:, None] * rows[:, entry].T
    quantile = side * rows[far_row[tails], entry]
    own = entry[:, None] == np.arange(dim)
    steps = side * _STEPS[:, None]
    probes = (rows[far_row[tails]] + own * steps[..., None]).astype(rows.dtype)
    return _Tails(entry, bounded[tails], draws, quantile, probes)


def _cut_off(
    rows: Numbers, variables: Variables, potential: Callable[[Numbers], Numbers]
) -> Numbers:
    """Return the mass of each entry beyond where the variables stop changing, or U overflows.

    If U rises there with slope k, the mass beyond is 1 / k times the density. The sampler gives it
    the density once, by the Jacobian, so nothing is lost where k is 1 or more.
    """
    xp = array_module(rows)
    dim = rows.shape[1]
    tails = _longest_tails(rows, variables.bounded)
    each = np.arange(len(tails.entry))
    frozen = _frozen(tails, variables)
    square_overflows = np.log(np.finfo(rows.dtype).max) / 2 - 4
    huge = (xp.abs(tails.probes[:, each, tails.entry]) > square_overflows) & tails.bounded

    def lost() -> Numbers:
        height = potential(tails.probes.reshape(-1, dim)).reshape(len(_STEPS), -1)
        past_the_edge = frozen | (huge & ~xp.isfinite(height))
        edge = xp.maximum(past_the_edge.argmax(axis=0), _BAND + 2)
        rise = height[edge - _BAND, each] - height[edge - _BAND - 2, each]
        slope = xp.maximum(rise / 2, 1e-6)

        inside = (tails.quantile + _STEPS[0] + edge)[:, None] - tails.draws
        density = xp.mean((inside > 0) & (inside <= _BAND), axis=1) / _BAND
        mass = xp.nan_to_num(density * (1 / slope - 1)) * past_the_edge[-2]
        own = tails.entry[:, None] == np.arange(dim)
        return (own * mass[:, None]).max(axis=0)

    return when((frozen[-2] | huge[-2]).any(), lost, xp.zeros(dim))


def _frozen(tails: _Tails, variables: Variables) -> Numbers:
    """Mark the probes whose variable has the same value as at the last."""
    xp = array_module(tails)
    steps, count, dim = tails.probes.shape
    values = variables.of(tails.probes.reshape(-1, dim)).reshape(steps, count, -1)
    same = xp.isclose(values, values[-1], 0, 0, equal_nan=True)
    column = xp.asarray(variables.columns)[tails.entry]
    own_is_same = same[:, np.arange(count), column]
    return xp.where(column >= 0, own_is_same, same.all(axis=2)) & tails.bounded
