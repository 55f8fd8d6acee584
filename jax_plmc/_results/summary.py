"""The table that `Result.summary` returns."""

import html
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from jax_plmc import diagnostics
from jax_plmc._checks import count
from jax_plmc._findings import moments_of
from jax_plmc._space import Layout
from jax_plmc._types import Numbers

if TYPE_CHECKING:
    from jax_plmc._results.result import Result

_MANY_CHAINS = 64  # From here on, the spread of their means gives the effective sample size.
_Block = tuple[list[list[str]], list[str]]  # Rows of cells, and the lines below them.
_FORMATS = {"ess": ",.0f", "r_hat": ".3f", "nested_r_hat": ".3f", "mcse": ".2g"}


class Table(str):
    """Text that a notebook or a prompt shows as it is, with no quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarise(result: "Result", max_rows: int) -> Table:
    """Describe a `Result`. A long table keeps its first rows and the worst for each diagnostic."""
    if np.ndim(result.diverged) > 1:
        return Table(_of_batch(result))
    title, tables, facts = _parts(result, count("max_rows", max_rows))
    blocks = ["\n".join([*_aligned(rows), *footer]) for rows, footer in tables]
    return Table("\n\n".join([title, *blocks, "\n".join(facts)]))


def as_html(result: "Result") -> str:
    """Return the same for a notebook."""

    def row(cells: list[str], tag: str) -> str:
        first, *rest = map(html.escape, cells)
        return f"<tr><th>{first}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

    def text(lines: list[str]) -> str:
        return f"<p>{'<br>'.join(html.escape(line).replace('   ', ' · ') for line in lines)}</p>"

    title, tables, facts = _parts(result, 12)
    blocks = [
        f'<table class="dataframe"><thead>{row(header, "th")}</thead><tbody>'
        f"{''.join(row(cells, 'td') for cells in rows)}</tbody></table>{text(footer) * len(footer)}"
        for (header, *rows), footer in tables
    ]
    return "".join([text([title]), *blocks, text(facts)])


def _of_batch(result: "Result") -> str:
    *batch, chains = np.shape(result.diverged)
    lines = [f"A batch of {' × '.join(f'{n:,}' for n in batch)} results, of {chains:,} chains each"]
    index = [0] * len(batch)
    if result.converged is not None:
        others = np.argwhere(~np.asarray(result.converged)).tolist()
        lines.append(f"converged: {math.prod(batch) - len(others):,} of {math.prod(batch):,}")
        if others:
            shown = ", ".join(str(i[0] if len(i) == 1 else tuple(i)) for i in others[:10])
            lines.append(f"not converged: {shown}{', …' * (len(others) > 10)}")
            index = others[0]
    return "\n".join([*lines, f"To see one: jax.tree.map(lambda a: a{index}, result).summary()"])


def _parts(result: "Result", max_rows: int) -> tuple[str, list[_Block], list[str]]:
    """Return the title, the tables and the closing lines."""
    layout, diverged = Layout.of(result.draws, batch_axes=2), np.asarray(result.diverged)
    draws, tables = layout.ravel(result.draws, batch_axes=2), []
    title = f"{draws.shape[0]:,} chains × {draws.shape[1]:,} draws × {layout.dim:,} parameters"
    if not diverged.all():
        columns = _columns(draws, diverged, result.num_superchains)
        tables.append(_parameters(layout.entry_names(), columns, max_rows))
    if result.means:
        tables.append(_observables(result, max_rows))
    bias = "not estimated" if result.bias is None else f"{result.bias:.3f} sd"
    facts = [
        f"step-size bias: {bias}",
        f"projection rate: {float(result.projection_rate):.2%}",
        f"diverged chains: {diverged.sum():,}",
    ]
    if result.acceptance_rate is not None:
        facts.append(f"acceptance rate: {float(result.acceptance_rate):.1%}")
    return title, tables, ["   ".join(facts), *_of_sample(result, layout), *_ladder(result)]


def _of_sample(result: "Result", layout: Layout) -> list[str]:
    lines = list(result._notes)
    if result.num_gradients is not None:
        lines.insert(0, f"gradients, with the warm-up: {float(result.num_gradients):,.0f}")
    if result._findings is not None:
        return lines + [f"not converged: {reason}" for reason in result._findings.reasons(layout)]
    if result.converged is not None and not result.converged:
        lines.append("not converged: the call raised a SamplingWarning")
    return lines


def _ladder(result: "Result") -> list[str]:
    if result.tempering is None or result.log_z is None or result.log_z_error is None:
        return []
    betas, swap_rates, round_trips = result.tempering
    return [
        f"log Z: {float(result.log_z):.4f} ± {float(result.log_z_error):.4f}",
        f"tempering: {len(betas)} rungs, {float(round_trips):,.0f} round trips",
        f"swap rates by rung: {' '.join(f'{rate:.2f}' for rate in np.asarray(swap_rates))}",
    ]


def _columns(draws: Numbers, diverged: np.ndarray, groups: int | None) -> dict[str, Numbers]:
    """Return the columns of a summary, leaving out the chains that diverged."""
    live = draws[~diverged] if diverged.any() else draws
    if len(live) >= _MANY_CHAINS or live.shape[1] < 4:
        found = moments_of(live, None if diverged.any() else groups)
        mean, sd, size, r_hat, nested = found.mean, found.sd, found.ess[0], *found[-2:]
    else:
        mean, sd = live.mean(axis=(0, 1), dtype=float), live.std(axis=(0, 1), dtype=float)
        size, r_hat = diagnostics.ess(live), diagnostics.rhat(live)
        nested = diagnostics.nested_rhat(live, groups) if groups and not diverged.any() else None
    columns = {"mean": mean, "sd": sd, "mcse": sd / np.sqrt(size), "ess": size, "r_hat": r_hat}
    columns |= {} if nested is None else {"nested_r_hat": nested}
    return columns


def _parameters(names: list[str], columns: dict[str, Numbers], max_rows: int) -> _Block:
    if len(names) <= max_rows:
        return _cells(names, columns), []
    badness = [-columns["ess"], *(columns[c] for c in ("r_hat", "nested_r_hat") if c in columns)]
    worst = [int(np.argmax(np.nan_to_num(values, nan=-np.inf))) for values in badness]
    rows = sorted({*range(max(max_rows - len(worst), 1)), *worst})
    cells = _cells([names[i] for i in rows], {name: v[rows] for name, v in columns.items()})
    return cells, [f"… and {len(names) - len(rows):,} more; the worst ess and R-hats are shown"]


def _observables(result: "Result", max_rows: int) -> _Block:
    names = Layout.of(jax.tree.map(np.real, result.means)).entry_names()
    columns = {
        column: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])[:max_rows]
        for column, tree in (("mean", result.means), ("mcse", result.standard_errors))
    }
    more = [f"… and {len(names) - max_rows:,} more"] if len(names) > max_rows else []
    return _cells(names[:max_rows], columns, "observable"), more


def _cells(names: list[str], columns: Mapping[str, Numbers], title: str = "") -> list[list[str]]:
    def cell(column: str, value: float) -> str:
        return "–" if np.isnan(value) else format(value, _FORMATS.get(column, ".4g"))

    rows = [
        [name, *(cell(c, v[i].item()) for c, v in columns.items())] for i, name in enumerate(names)
    ]
    return [[title, *columns], *rows]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, row, widths[1:])]) for name, *row in rows
    ]
