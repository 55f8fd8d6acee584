"""`jax-plmc reproduce`: write the paper's tables and figures, and what it could only bound."""

import argparse
import csv
import io
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

from jax_plmc._cli.output import Content, check_writable, png, show, write_all
from jax_plmc._run import progress_bar
from jax_plmc.studies import Curves, paper

_EXACT = (
    paper.total_variation_by_step_size,
    paper.total_variation_by_dimension,
    paper.steps_by_epsilon,
    paper.steps_by_dimension,
    paper.effect_of_theta,
)
_COLUMNS = "study dim step_size test_function error standard_error exact_error paper_error"
_LEGEND = (
    "Each cell is ours ± its standard error / exact / the paper's. "
    "Every order is a least-squares fit to its column."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("--out", type=Path, default=Path("out"), help="default: out")
    parser.add_argument("--quick", action="store_true", help="fewer paths and a coarser reference")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")


def execute(options: argparse.Namespace) -> None:
    """Run every experiment, and write all the files at the end."""
    from jax_plmc import plots

    check_writable(options.out)
    key, quick = jax.random.key(options.seed), options.quick
    tables, files = [], dict[str, Content]()

    def draw(figures: dict[str, Curves]) -> dict[str, Curves]:
        files.update({f"{name}.png": png(plots.curves, data) for name, data in figures.items()})
        return figures

    # The bar counts dimensions simulated, which is about how the time divides.
    shape = "{l_bar}{bar}| {elapsed}<{remaining}"
    with (
        progress_bar(True, "reproducing", sum(paper.DIMS) + 40, bar_format=shape) as bar,
        ThreadPoolExecutor(1) as aside,  # For the core that compilation leaves idle.
    ):
        exact_figures = aside.submit(lambda: draw({study.__name__: study() for study in _EXACT}))
        drawn = []
        for dim in paper.DIMS:
            tables.append(paper.step_size_table(key, dim, quick=quick))
            drawn.append(aside.submit(draw, {f"weak_error_d{dim}": tables[-1].curves()}))
            bar.update(dim)
        tables.append(paper.dimension_table(key, quick=quick))
        drawn.append(aside.submit(draw, {"weak_error_by_dimension": tables[-1].curves()}))
        bar.update(20)
        samples, exact = paper.first_coordinate(key, quick=quick)
        blow_up = paper.blow_up(key)
        for figure in drawn:
            figure.result()
        beyond = exact_figures.result() | draw({"blow_up": blow_up})
        files["density.png"] = png(plots.density, samples, exact=exact.marginal, label="$x_1$")
        bar.update(20)

    titles = [f"d = {dim}" for dim in paper.DIMS] + ["against d"]
    sections = [
        f"### Table {i + 1}: {titles[i]}\n\n{table.markdown()}" for i, table in enumerate(tables)
    ]
    files["tables.md"] = "\n\n".join([_LEGEND, *sections]) + "\n"
    files["weak_errors.csv"] = _csv(_COLUMNS, _cells(tables))
    files["beyond_the_paper.csv"] = _csv("figure series x y", _points(beyond))
    show(str(files["tables.md"]))
    write_all(options.out, files)


def _cells(tables: list[paper.Table]) -> Iterator[list[object]]:
    for table in tables:
        columns = (table.errors, table.standard_errors, table.exact, table.printed)
        for i, (dim, step_size) in enumerate(zip(table.dims, table.step_sizes, strict=True)):
            for name in table.errors:
                yield [table.study, dim, step_size, name, *(f"{c[name][i]:.6g}" for c in columns)]


def _points(figures: dict[str, Curves]) -> Iterator[list[object]]:
    for name, data in figures.items():
        for label, values in data.y.items():
            plain = label.translate(str.maketrans("", "", "${}\\")).replace("var", "")
            yield from ([name, plain, x, f"{y:.6g}"] for x, y in zip(data.x, values, strict=True))


def _csv(header: str, rows: Iterable[list[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header.split(), *rows])
    return text.getvalue()
