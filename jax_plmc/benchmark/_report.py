"""Results across sizes and devices. Nothing here fills in a figure that was not measured."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jax_plmc._types import Json
from jax_plmc.benchmark._cases import Case

_AXES = {"dim": "dimension $d$", "chains": "chains"}
_COLOURS = {"jax_plmc": "C0", "blackjax": "C1", "plain jax": "C4", "numpyro": "C3", "numpy": "C2"}
_ACROSS = 4  # Panels in a row.
_LINES = "o-", "s--", "^:", "D-."  # For each machine and back end.


def crossovers(results: dict[str, Json]) -> list[str]:
    """Say, for each sweep that a GPU and a CPU both ran, from which size on the GPU wins."""
    lines = []
    for label, (target, dtype, sweep), x, ratio in _ratios(results):
        first = _first_win(x, ratio)
        verdict = (
            "does not win at the largest size" if first is None else f"wins from {sweep} = {first}"
        )
        lines.append(f"{label}, {target}, {dtype}: the GPU {verdict}; at most {ratio.max():.3g}×.")
    return lines


def figure(
    results: dict[str, Json],
    sweep: str = "dim",
    dtype: str = "float32",
    *,
    figure: Figure | None = None,
) -> Figure:
    """Draw throughput against `"dim"` or `"chains"`, with the GPU/CPU ratio below if there is one.

    It draws on `figure`, or on a new one, and returns it.
    """
    found = dict.fromkeys(key for run in results["runs"] for key in _series(run, "jax_plmc"))
    keys = [key for key in found if key[1:] == (dtype, sweep)]
    if not keys:
        raise ValueError(f"The results hold no sweep over {sweep} in {dtype}.")
    ratios = [entry for entry in _ratios(results) if entry[1] in keys]
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    axes = _panels(figure, len(keys), height=1 + bool(ratios))
    for column, key in zip(axes, keys, strict=True):
        unit = "d × effective draws" if key[0].endswith("/sample") else "entries updated"
        column[0].set(title=f"{key[0]}, {dtype}", ylabel=f"{unit} per second")
        for run, style in zip(results["runs"], itertools.cycle(_LINES)):
            for name, colour in _COLOURS.items():
                if rows := _series(run, name).get(key):
                    _draw_rates(column[0], rows, style, colour, f"{name}, {title_of(run)}")
        for label, _, sizes, ratio in (entry for entry in ratios if entry[1] == key):
            _draw_ratio(column[1], sizes, ratio, label)
        column[-1].set(xlabel=_AXES[sweep])
    lines = {line.get_label(): line for column in axes for line in column[0].lines}
    figure.legend(
        handles=list(lines.values()),
        ncols=len(results["runs"]) if len(keys) > 1 else 1,
        loc="outside lower center",
        frameon=False,
        fontsize="small",
    )
    return figure


def _panels(figure: Figure, count: int, height: int) -> list[list[Axes]]:
    """Lay out so many stacks of axes, in rows that fit a page."""
    across = min(count, _ACROSS)
    down = math.ceil(count / across)
    inches = max(3.8 * across, 6), 1.4 + 2.8 * height * down
    figure.set(layout_engine="constrained", size_inches=inches)
    grid = figure.add_gridspec(height * down, across)
    stacks = []
    for place in range(count):
        row, column = divmod(place, across)
        top = figure.add_subplot(grid[height * row, column])
        below = (grid[height * row + level, column] for level in range(1, height))
        stacks.append([top, *(figure.add_subplot(cell, sharex=top) for cell in below)])
    return stacks


def _draw_rates(ax: Axes, rows: dict[int, Json], style: str, colour: str, label: str) -> None:
    def rates(field: str) -> list[float]:
        return [1e9 / row[field] for row in rows.values()]

    x = list(rows)
    ax.loglog(x, rates("ns_median"), style, color=colour, markersize=4, label=label)
    ax.fill_between(x, rates("ns_max"), rates("ns_min"), color=colour, alpha=0.15, linewidth=0)


def _draw_ratio(ax: Axes, sizes: np.ndarray, ratio: np.ndarray, label: str) -> None:
    ax.loglog(sizes, ratio, marker="o", label=label)
    ax.axhline(1, color="grey", linewidth=0.8)
    if (first := _first_win(sizes, ratio)) is not None:
        ax.axvline(first, color="grey", linestyle=":", label=f"the GPU wins from {first}")
    ax.set(ylabel="GPU / CPU")
    ax.legend(frameon=False, fontsize="x-small")


def case_of(row: dict[str, Json]) -> Case:
    return Case(*(row[field] for field in Case._fields))


def title_of(run: dict[str, Json]) -> str:
    return f"{run['backend'].upper()} ({run['hardware']})"


def _series(run: dict[str, Json], contestant: str) -> dict[tuple[str, ...], dict[int, Json]]:
    """Group a contestant's rows by (target, dtype, sweep), and within that by size."""
    series: dict[tuple[str, ...], dict[int, Json]] = {}
    for row in sorted(run["rows"], key=lambda row: (row["target"], row[row["sweep"]])):
        if row["contestant"] == contestant:
            key, size = (row["target"], row["dtype"], row["sweep"]), row[row["sweep"]]
            series.setdefault(key, {})[size] = row
    return series


def _ratios(
    results: dict[str, Json],
) -> Iterator[tuple[str, tuple[str, ...], np.ndarray, np.ndarray]]:
    """Yield the speed of each GPU over each CPU, on the cases that both ran."""
    for gpu, cpu in itertools.permutations(results["runs"], 2):
        if gpu["backend"] == "cpu" or cpu["backend"] != "cpu":
            continue
        label = f"{gpu['hardware']} / {cpu['hardware']}"
        on_cpu = {case_of(row): row for row in cpu["rows"] if row["contestant"] == "jax_plmc"}
        for key, rows in _series(gpu, "jax_plmc").items():
            both = {size: row for size, row in rows.items() if case_of(row) in on_cpu}
            ratio = [on_cpu[case_of(row)]["ns_median"] / row["ns_median"] for row in both.values()]
            if both:
                yield label, key, np.array(list(both)), np.array(ratio)


def _first_win(x: np.ndarray, ratio: np.ndarray) -> int | None:
    """Return the smallest measured size from which the GPU wins at every size."""
    winning = np.logical_and.accumulate(ratio[::-1] > 1)[::-1]
    return int(x[winning][0]) if winning.any() else None
