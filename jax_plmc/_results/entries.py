"""The rows of a summary: which entries it shows, and their statistics."""

import math
from typing import NamedTuple

import numpy as np

from jax_plmc import diagnostics
from jax_plmc._findings import moments_of, most_by_chance
from jax_plmc._results.moments import EntryMoments
from jax_plmc._space import Labels, Layout, Periods, ravel
from jax_plmc._types import Numbers

_MANY_CHAINS = 64  # From here on, they can be put in groups, and their means give the ESS,
_SHORT = 128  # which is the better way for chains of up to so many draws.
_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}
_AT_ONCE = 2**21  # Numbers.


class Entries(NamedTuple):
    """Some entries, with a column for each statistic."""

    names: list[str]
    columns: dict[str, np.ndarray]
    groups: int | None  # Of chains, if R-hat is nested.
    drift: float  # The largest of any entry, as in `Moments`.
    most_r_hat: Numbers  # For each row, the most that chains which have mixed would show.
    circular: bool  # Whether any row is an angle.

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, draws: np.ndarray, layout: Layout, labels: Labels | None, shared: int | None, most: int
    ) -> "Entries":
        """Describe draws shaped (chains, draws, d), of which `shared` groups had a start in common.

        Ranks are dear, so one pass over the moments picks the entries that get them.
        """
        draws = layout.periods.unrolled(draws) if layout.periods else draws
        moments = moments_of(draws, shared)
        names = layout.entry_names(labels)
        apart = moments.r_hat if moments.nested_r_hat is None else moments.nested_r_hat
        rows = _chosen(layout, [*moments.between, apart], most)
        groups = shared or (math.isqrt(len(draws)) if len(draws) >= _MANY_CHAINS else None)
        parts = [
            _statistics(np.take(draws, some, axis=2).astype(float), groups, bool(shared))
            for some in np.array_split(
                rows, min(math.ceil(len(rows) * draws[..., 0].size / _AT_ONCE), len(rows))
            )
        ]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        angles = layout.angles[rows]
        if layout.periods and angles.any():
            periods = Periods(tuple(layout.periods.lengths[row] for row in rows))
            columns |= _on_circles(periods, np.take(draws, rows, axis=2), columns)
        drift = float(np.nan_to_num(moments.drift).max())
        noise = _noise_of_r_hat(draws, columns["ess_bulk"], groups, bool(shared))
        shown = [names[i] for i in rows]
        return cls(shown, columns, groups, drift, most_by_chance(noise), bool(angles.any()))


@np.errstate(all="ignore")
def moment_rows(
    moments: EntryMoments, layout: Layout, labels: Labels | None, most: int
) -> tuple[list[str], dict[str, np.ndarray]]:
    """Return the names and the columns of some entries, for a run that kept only their moments."""
    columns = {name: np.asarray(ravel(tree, float)) for name, tree in moments._asdict().items()}
    columns["ess"] = sizes_of(moments, layout.periods)
    rows = _chosen(layout, [-columns["ess"]], most)
    names = layout.entry_names(labels)
    return [names[i] for i in rows], {name: column[rows] for name, column in columns.items()}


@np.errstate(all="ignore")
def sizes_of(moments: EntryMoments, periods: Periods | None) -> np.ndarray:
    """Return the effective sample size of each mean. An angle is taken as a wrapped Gaussian."""
    sd, error = (np.asarray(ravel(tree, float)) for tree in (moments.sd, moments.mcse))
    if periods is None:
        return (sd / error) ** 2
    radian = periods.radian(sd)
    return periods.pick(radian**2 * np.sinh((sd / radian) ** 2), sd**2) / error**2


def _on_circles(
    periods: Periods, x: np.ndarray, columns: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the angles' circular mean and sd, and the error of that mean."""
    x = x.astype(float)
    mean = periods.mean(x)
    radian = periods.radian(mean)
    offsets = (x - mean) / radian
    length = np.cos(offsets).mean(axis=(0, 1))
    error = np.sin(offsets).std(axis=(0, 1)) / length * columns["mcse"] / columns["sd"]
    circular = {"mean": mean, "sd": radian * np.sqrt(-2 * np.log(length)), "mcse": radian * error}
    return {name: periods.pick(column, columns[name]) for name, column in circular.items()}


def _chosen(layout: Layout, measures: list[Numbers], size: int) -> np.ndarray:
    """Return the entries that mix worst, the scalars, and the first of each other variable."""
    orders = [np.argsort(-badness, stable=True)[:size] for badness in measures]
    worst = list(dict.fromkeys(np.stack(orders, axis=1).ravel().tolist()))[: -(-size // 2)]

    sizes = np.array([math.prod(shape) for shape in layout.shapes])
    scalars = np.flatnonzero(sizes.repeat(sizes) == 1)[:size]
    place_in_leaf = np.concatenate([np.arange(n) for n in sizes])
    first = np.argsort(place_in_leaf, stable=True)[:size]
    by_priority = [*worst[: len(measures)], *scalars, *worst, *first]
    return np.sort(list(dict.fromkeys(by_priority))[:size])


def _noise_of_r_hat(
    draws: np.ndarray, ess: np.ndarray, groups: int | None, shared: bool
) -> np.ndarray:
    """Return about what chance adds to the square of each row's R-hat."""
    if groups:
        judged = ess if shared else ess / 2
        return groups / np.fmax(judged, 1)
    chains, length = draws.shape[:2]
    return np.full(len(ess), 2 / length / math.sqrt(chains))


def _statistics(x: np.ndarray, groups: int | None, shared: bool) -> dict[str, np.ndarray]:
    across = len(x) >= _MANY_CHAINS and x.shape[1] <= _SHORT
    x = np.moveaxis(np.ascontiguousarray(np.moveaxis(x, 2, 0)), 0, 2)  # Each entry in one piece.
    low, median, high = quantiles = _quantiles(x)
    tails = [diagnostics.ess(x <= limit, across_chains=across) for limit in (low, high)]
    sd = x.std(axis=(0, 1), ddof=min(x[..., 0].size - 1, 1))
    return {
        "mean": x.mean(axis=(0, 1)),
        "sd": sd,
        **dict(zip(_QUANTILES, quantiles, strict=True)),
        "mcse": sd / np.sqrt(diagnostics.ess(x, across_chains=across)),
        "ess_bulk": diagnostics.ess(x, rank=True, across_chains=across),
        "ess_tail": np.fmin(*tails),
        "r_hat": _nested(x, median, groups, shared) if groups else diagnostics.rhat(x, rank=True),
    }


def _quantiles(x: np.ndarray) -> np.ndarray:
    """Return what `np.quantile` does. A whole sort is several times quicker than its partition."""
    ordered = np.sort(np.moveaxis(x, 2, 0).reshape(x.shape[2], -1), axis=1).T
    places = np.array(list(_QUANTILES.values())) * (len(ordered) - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    return np.asarray(below + (places % 1)[:, None] * (above - below))


def _nested(x: np.ndarray, median: np.ndarray, groups: int, shared: bool) -> np.ndarray:
    """Return the larger nested R-hat of the draws and of their distances from the median.

    Chains that shared no start are grouped by their first draw, and judged by their second half.
    """
    if not shared and x.shape[1] < 4:
        return np.full(x.shape[2], np.nan)

    def r_hat(feature: np.ndarray) -> np.ndarray:
        if not shared:
            places = np.linspace(0, len(x) - 1, len(x) // groups * groups).round().astype(int)
            order = feature[:, :1].argsort(axis=0)[places]
            feature = np.take_along_axis(feature[:, x.shape[1] // 2 :], order, axis=0)
        return diagnostics.nested_rhat(feature, groups)

    return np.fmax(r_hat(x), r_hat(np.abs(x - median)))
