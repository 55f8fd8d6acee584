"""Figures. Each draws on the `ax` or `figure` given, or on a new one, and returns it unshown."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jax_plmc._results import Result, labels_of
from jax_plmc._space import Layout
from jax_plmc._types import Foreign, Numbers, Unchecked
from jax_plmc.studies import Curves, WeakErrors

__all__ = ["curves", "density", "ladder", "marginals", "pairs", "traces", "weak_errors"]

# Okabe and Ito's colours, and a marker for each, so that a figure also reads in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_SHADES = LinearSegmentedColormap.from_list("density", ["white", _COLOURS[0], "#00243a"])
_MARKERS = "os^Dv<>"
_FIGURE_SIZE = (5.2, 3.9)


def traces(
    result: Result, entry: int | str = 0, *, num_chains: int = 5, ax: Axes | None = None
) -> Axes:
    """Draw one entry of the first chains against time. `entry` is an index or a name."""
    ((name, draws),) = _entries(result, [entry]).items()
    if draws.shape[1] < 2:
        raise ValueError("The result holds one draw for each chain. Run with thin to keep a path.")
    ax = _axes(ax, "draw", name)
    for i, chain in enumerate(draws[:num_chains]):
        ax.plot(chain, color=_COLOURS[i % len(_COLOURS)], linewidth=0.8, alpha=0.85)
    return ax


def marginals(
    result: Result,
    entries: Sequence[int | str] | None = None,
    *,
    exact: Callable[[np.ndarray], ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the densities of some entries, by default the first three, and any `exact` one."""
    return density(_entries(result, entries), exact=exact, ax=ax)


def density(
    samples: Mapping[str, ArrayLike],
    *,
    exact: Callable[[np.ndarray], ArrayLike] | None = None,
    label: str = "value",
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram of each set of samples, and the `exact` density if given."""
    ax = _axes(ax, label, "density")
    for i, (name, values) in enumerate(samples.items()):
        finite, edges = np.asarray(values, float)[np.isfinite(values)], _edges(name, values, 0.0002)
        counts = np.histogram(finite, edges)[0]
        heights, colour = counts / np.diff(edges) / finite.size, _COLOURS[i % len(_COLOURS)]
        ax.stairs(heights, edges, color=colour, alpha=0.12, fill=True)
        ax.stairs(heights, edges, color=colour, linewidth=1.3, label=name)
    if exact is not None:
        grid = np.linspace(*ax.get_xlim(), 300)
        ax.plot(grid, exact(grid), color="black", linewidth=1.2, label="exact")
    ax.legend(frameon=False, fontsize="small")
    return ax


def pairs(
    result: Result, entries: Sequence[int | str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Draw a corner plot of some entries, by default the first four, and return its figure.

    Shades follow the square root of the density, so that a neck or a light mode still shows.
    """
    draws = {name: x.ravel() for name, x in _entries(result, entries, default=4).items()}
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    side = max(1.7 * len(draws) + 0.6, 4.4)
    figure.set(layout_engine="constrained", size_inches=(side, side))
    axes = figure.subplots(len(draws), len(draws), squeeze=False, sharex="col")
    edges = {name: _edges(name, x, 0.002) for name, x in draws.items()}
    for (row, y), (column, x) in itertools.product(enumerate(draws), repeat=2):
        ax = axes[row, column]
        if column > row:
            ax.remove()
            continue
        if column == row:
            ax.hist(draws[x], edges[x], density=True, color=_COLOURS[0], histtype="stepfilled")
            ax.set_yticks([])
        else:
            counts = np.histogram2d(draws[y], draws[x], (edges[y], edges[x]))[0]
            ax.pcolormesh(edges[x], edges[y], np.sqrt(counts), cmap=_SHADES, rasterized=True)
            ax.locator_params(nbins=4)
            ax.tick_params(labelleft=column == 0)
        _axes(ax, x * (row == len(draws) - 1), ("density" if row == 0 else y) * (column == 0))
        ax.tick_params(labelsize="small")
    return figure


def ladder(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the swap rate between each two rungs of a tempered run. A dip shows a weak link."""
    if result.tempering is None:
        raise ValueError("The result has no ladder. Call sample with tempering=True.")
    betas, rates, round_trips = map(np.asarray, result.tempering)
    ax = _axes(ax, r"$\beta$, from the reference (0) to the target (1)", "swap rate")
    ax.stairs(rates, betas, baseline=None, color=_COLOURS[0], linewidth=1.5, label="between rungs")
    ax.plot(betas, 0 * betas, "|", color=_COLOURS[1], markersize=14, clip_on=False, label="rungs")
    ax.set_ylim(0, 1.15)
    ax.set_title(f"{len(betas)} rungs, {round_trips:,.0f} round trips", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper center")
    return ax


def weak_errors(study: WeakErrors, *, ax: Axes | None = None) -> Axes:
    """Draw a study's errors against the step size, with their fitted orders."""
    labels = {
        n: f"{n}: order {study.order[n]:.2f} ± {study.order_error[n]:.2f}" for n in study.errors
    }
    errors = {labels[n]: np.abs(values) for n, values in study.errors.items()}
    noise = {labels[n]: values for n, values in study.standard_errors.items()}
    slopes = {"order 1/2": 0.5, "order 1": 1.0}
    return curves(
        Curves(study.step_sizes, errors, "step size $h$", "weak error", "", noise, {}, slopes),
        ax=ax,
    )


def curves(data: Curves, *, ax: Axes | None = None) -> Axes:
    """Draw one of the figures of `jax_plmc.studies.paper`. Error bars are one standard error."""
    ax = _axes(ax, data.x_label, data.y_label)
    ax.set_title(data.title, fontsize="medium")
    ax.set_yscale("log")
    handles: list[Artist] = []
    for i, (label, y) in enumerate(data.y.items()):
        colour, shown = _COLOURS[i % len(_COLOURS)], np.where(np.isfinite(y) & (y > 0), y, np.nan)
        style: Foreign = {
            "marker": _MARKERS[i % len(_MARKERS)],
            "markersize": 4.5,
            "linewidth": 1.2,
        }
        line = "none" if label in data.exact else "-"
        handles += ax.plot(data.x, shown, color=colour, linestyle=line, label=label, **style)
        if label in data.standard_errors:
            ax.errorbar(
                data.x, shown, data.standard_errors[label], fmt="none", color=colour, capsize=2
            )
        if label in data.exact:
            ax.plot(data.x, data.exact[label], color=colour, linewidth=1)
        if np.isinf(y).any():
            last = int(np.isinf(y).argmax()) - 1
            ax.annotate(
                "  then overflows",
                (data.x[last], y[last]),
                color=colour,
                va="center",
                fontsize="small",
            )
    if data.exact:
        handles += ax.plot([], [], color="grey", linewidth=1, label="exact")
    handles += _slopes(ax, data)
    if data.log_x:
        _log_x(ax, data.x)
    if np.divide(*ax.get_ylim()[::-1]) < 50:  # Too short a range for powers of ten alone.
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    ax.legend(
        handles=handles,
        frameon=False,
        fontsize="small",
        ncols=min(len(handles), 4),
        loc="upper center",
        bbox_to_anchor=(0.5, -0.17),
        columnspacing=1.2,
    )
    return ax


def _slopes(ax: Axes, data: Curves) -> Sequence[Artist]:
    """Draw the reference orders from one point, clear of the data."""
    if not data.slopes:
        return []
    ends, (bottom, top) = np.array([data.x.min(), data.x.max()], float), ax.get_ylim()
    shallow = (data.x / ends[0]) ** min(data.slopes.values())
    height = 1.5 * np.nanmax([y / shallow for y in data.y.values()])
    lines, styles = [], itertools.cycle(("--", ":", "-."))
    for label, slope in data.slopes.items():
        y = height * (ends / ends[0]) ** slope
        lines += ax.plot(ends, y, next(styles), color="0.3", linewidth=1, label=label)
    ax.set_ylim(bottom, 4 * top)  # A steep reference must not flatten the data.
    return lines


def _log_x(ax: Axes, x: np.ndarray) -> None:
    ax.set_xscale("log")
    powers = np.log2(x)
    dyadic = (powers == powers.round()).all() and (powers < 0).all()
    ax.set_xticks(x, [f"$2^{{{p:.0f}}}$" for p in powers] if dyadic else [f"{v:g}" for v in x])
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # Importing it chooses a back end, so only when it is needed.

        ax = pyplot.subplots(figsize=_FIGURE_SIZE, layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _edges(name: str, values: Unchecked, tail: float) -> np.ndarray:
    """Return bins that leave out long tails, where a few far draws would squeeze the rest."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    if not finite.size:
        raise ValueError(f"{name} has no finite value to draw.")
    bins = int(np.clip(2 * finite.size ** (1 / 3), 10, 100))
    low, high = np.quantile(finite, [tail, 1 - tail])
    margin = (high - low) / 4  # Light tails then show whole.
    ends = max(low - margin, finite.min()), min(high + margin, finite.max())
    return np.histogram_bin_edges(finite, bins, ends)


def _entries(
    result: Result, entries: Sequence[int | str] | None, default: int = 3
) -> dict[str, Numbers]:
    """Return the chosen entries of the chains that did not diverge, by name."""
    layout = Layout.of(result.draws, batch_axes=2)
    names, draws, chosen = layout.entry_names(), layout.ravel(result.draws, batch_axes=2), {}
    if not draws.shape[1]:
        raise ValueError("num_draws=0 has kept no draws to plot. See result.moments.")
    labelled = layout.entry_names(labels_of(result))  # As the summary shows them.
    for entry in names[:default] if entries is None else entries:
        entry = labelled.index(entry) if entry in labelled and entry not in names else entry
        if entry not in (names if isinstance(entry, str) else range(-len(names), len(names))):
            raise ValueError(
                f"There is no entry {entry!r}. The {len(names)} entries begin {names[:5]}."
            )
        index = names.index(entry) if isinstance(entry, str) else entry
        chosen[labelled[index]] = draws[~np.asarray(result.diverged), :, index]
    return chosen
