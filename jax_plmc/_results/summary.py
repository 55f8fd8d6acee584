"""The table that `Result.summary` returns."""

import dataclasses
import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jax_plmc._checks import count, x64
from jax_plmc._findings import MAX_DRIFT
from jax_plmc._results.entries import Entries, moment_rows, sizes_of
from jax_plmc._space import Labels, Layout, sampled_leaves
from jax_plmc._types import Numbers

if TYPE_CHECKING:
    from jax_plmc._results.result import Result

_MIN_ESS = 400  # As Vehtari and others advise.
_Block = tuple[list[list[str]], list[str]]  # Rows of cells, and the lines below them.
_FORMATS = {"ess": ",.0f", "ess_bulk": ",.0f", "ess_tail": ",.0f", "r_hat": ".3f", "mcse": ".2g"}


class Table(str):
    """Text that a notebook or a prompt shows as it is, with no quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarise(result: "Result", max_rows: int) -> Table:
    """Describe a `Result` as text."""
    if np.ndim(result.diverged) > 1:
        return Table(_of_batch(result))
    title, tables, facts = _parts(result, count("max_rows", max_rows))
    blocks = ["\n".join([*_aligned(rows), *footer]) for rows, footer in tables]
    return Table("\n\n".join(["\n".join(title), *blocks, "\n".join(facts)]))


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
        f"{''.join(row(cells, 'td') for cells in rows)}</tbody></table>"
        + text(footer)
        * bool(footer)
        for (header, *rows), footer in tables
    ]
    return "".join([text(title), *blocks, text(facts)])


def verdict_of(result: "Result") -> dict[str, str | int]:
    """Return the verdict as attributes that a netCDF file can hold."""
    verdict: dict[str, str | int] = {"verdict": summarise(result, 12).partition("\n")[0]}
    if result.converged is not None:
        verdict["converged"] = int(result.converged)
    if result._warnings:
        verdict["warnings"] = "\n".join(result._warnings)
    return verdict


def labels_of(result: "Result") -> Labels | None:
    """Return the labels of a model's axes, or None if the result is not of a model."""
    source = vars(result).get("_source")
    return source.labels if source and source.points is not None else None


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


def _parts(result: "Result", max_rows: int) -> tuple[list[str], list[_Block], list[str]]:
    """Return the opening lines, the tables and the closing lines."""
    with x64(True):  # Draws may be NumPy's float64.
        layout = Layout.of(result.draws, batch_axes=2)
    diverged = np.asarray(result.diverged)
    draws, tables, entries = layout.ravel(result.draws, batch_axes=2), [], None
    layout = dataclasses.replace(layout, periods=result._periods)
    title = f"{draws.shape[0]:,} chains × {draws.shape[1]:,} draws × {layout.dim:,} parameter"
    title += "s" * (layout.dim > 1)
    if result.moments and _has_only_moments(result):
        title = f"Moments of {len(draws):,} chains × {title.rpartition('× ')[2]}"
        names, columns = moment_rows(result.moments, layout, labels_of(result), max_rows)
        tables.append((_cells(names, columns), _more(layout.dim, len(names))))
    elif not diverged.all():
        live, groups = (
            (draws[~diverged], None) if diverged.any() else (draws, result.num_superchains)
        )
        entries = Entries.of(np.asarray(live), layout, labels_of(result), groups, max_rows)
        tables.append((_cells(entries.names, entries.columns), _footer(entries, layout.dim)))
    if result.means:
        tables.append(_observables(result, max_rows))
    bias = "not estimated" if result.bias is None else f"{result.bias:.3f} sd"
    facts = [
        f"step-size bias: {bias}",
        f"projection rate: {float(result.projection_rate):.2%}",
        f"diverged chains: {diverged.sum():,}",
    ]
    if result.gradient_noise is not None:
        facts.append(f"minibatch noise: draws up to {float(result.gradient_noise):.1%} wider")
    if result.acceptance_rate is not None:
        facts.append(f"acceptance rate: {float(result.acceptance_rate):.1%}")
    reasons = [*result._warnings, *(result._findings.reasons(layout) if result._findings else ())]
    facts = ["   ".join(facts), *_of_sample(result), *(f"not converged: {r}" for r in reasons)]
    verdict = _verdict(result, entries, reasons, layout.dim > max_rows)
    return [verdict, title], tables, [*facts, *_ladder(result)]


def _verdict(result: "Result", entries: Entries | None, reasons: Sequence[str], cut: bool) -> str:
    """Say in a line whether to trust the draws. `sample` has made its own checks; `run` has not."""
    if result.converged is not None and not result.converged:
        reason = reasons[0].split(". ")[0] if reasons else "The call raised a SamplingWarning"
        return f"Not converged. {reason.rstrip('.')}."
    lost = np.asarray(result.diverged).sum()  # JAX would compile its sum.
    if _has_only_moments(result) and not lost:
        return _of_moments(result)
    if entries is None or lost:
        return f"Not converged. {lost:,} of the chains diverged."
    sizes = np.fmin(entries.columns["ess_bulk"], entries.columns["ess_tail"])
    r_hat = entries.columns["r_hat"]
    if np.isnan(sizes).all() or np.isnan(r_hat).all():
        unjudged = "Not checked: R-hat needs four draws of each chain, and draws that vary."
        return "Converged: every check passed." if result.converged else unjudged
    apart, fewest = np.nanargmax(r_hat), np.nanargmin(sizes)
    worst = f"R-hat at most {r_hat[apart]:.3f} and ESS at least {sizes[fewest]:,.0f}"
    worst += " in the rows shown" * cut
    if result.converged:
        return f"Converged: every check passed, with {worst}."
    if (beyond_chance := r_hat > entries.most_r_hat).any():
        apart = np.where(beyond_chance, r_hat, 0).argmax()
        return f"Not converged. R-hat is {r_hat[apart]:.3f} for {entries.names[apart]}."
    if entries.drift > MAX_DRIFT:
        return f"Not converged. The draws drift by {entries.drift:.2f} sd; raise burn_in."
    if sizes[fewest] < _MIN_ESS:
        return f"Too few draws. The ESS is {sizes[fewest]:,.0f} for {entries.names[fewest]}."
    bias = "" if result.acceptance_rate is not None else " The step-size bias was not checked."
    return f"The chains have mixed, with {worst}.{bias}"


def _has_only_moments(result: "Result") -> bool:
    return result.moments is not None and sampled_leaves(result.draws)[0].shape[1] < 4


def _of_moments(result: "Result") -> str:
    if result.converged:
        return "Converged: every check passed."
    assert result.moments is not None
    least = np.fmin.reduce(sizes_of(result.moments, result._periods))
    if least < _MIN_ESS:
        return f"Too few draws. The least ESS of a mean is {least:,.0f}."
    return f"Not checked: R-hat needs draws. The least ESS of a mean is {least:,.0f}."


def _more(dim: int, shown: int) -> list[str]:
    line = (
        f"… and {dim - shown:,} more. Shown are scalars, first entries and those that mix worst; "
        f"summary({dim}) shows all."
    )
    return [line] * (shown < dim)


def _footer(entries: Entries, dim: int) -> list[str]:
    lines = _more(dim, len(entries.names))
    if entries.circular:
        lines.append("An angle's statistics are circular, and its quantiles lie around its mean.")
    if entries.groups:
        lines.append(f"r_hat is the nested R-hat of {entries.groups} groups of chains.")
    return lines


def _of_sample(result: "Result") -> list[str]:
    if result.num_gradients is None:
        return list(result._notes)
    return [f"gradients, with the warm-up: {float(result.num_gradients):,.0f}", *result._notes]


def _ladder(result: "Result") -> list[str]:
    if result.tempering is None or result.log_z is None or result.log_z_error is None:
        return []
    betas, swap_rates, round_trips = result.tempering
    log_z = f"log Z: {float(result.log_z):.4f} ± {float(result.log_z_error):.4f}"
    if len(betas) == 2:  # A bridge alone.
        return [log_z]
    return [
        log_z,
        f"tempering: {len(betas)} rungs, {float(round_trips):,.0f} round trips",
        f"swap rates by rung: {' '.join(f'{rate:.2f}' for rate in np.asarray(swap_rates))}",
    ]


def _observables(result: "Result", max_rows: int) -> _Block:
    names = Layout.of(jax.tree.map(np.real, result.means)).entry_names()
    columns = {
        column: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])[:max_rows]
        for column, tree in (("mean", result.means), ("mcse", result.standard_errors))
    }
    more = [f"… and {len(names) - max_rows:,} more"] if len(names) > max_rows else []
    return _cells(names[:max_rows], columns, "observable"), more


def _cells(names: list[str], columns: Mapping[str, Numbers], title: str = "") -> list[list[str]]:
    spreads = columns.get("sd", columns["mcse"])

    def cell(column: str, row: int) -> str:
        value = columns[column][row].item()
        form = _FORMATS.get(column) or f".{_digits(abs(value), abs(spreads[row].item()))}g"
        return "–" if np.isnan(value) else format(value, form)

    rows = [[name, *(cell(column, i) for column in columns)] for i, name in enumerate(names)]
    return [[title, *columns], *rows]


def _digits(size: float, spread: float) -> int:
    """Return four digits, or as many as show the first two of the spread: 2020.37 ± 0.12."""
    if not 0 < spread < size < math.inf:
        return 4
    return min(max(math.floor(math.log10(size)) - math.floor(math.log10(spread)) + 2, 4), 15)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, row, widths[1:])]) for name, *row in rows
    ]
