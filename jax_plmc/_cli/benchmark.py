"""`jax-plmc benchmark`: time the GPU against the CPU, beside peers."""

import argparse
import json
from pathlib import Path

from jax_plmc import benchmark
from jax_plmc._cli.output import Content, check_writable, png_of, replace_all, show, write_all
from jax_plmc._types import Json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("--out", type=Path, default=Path("out"), help="default: out")
    add(
        "--grid",
        choices=("full", "headline", "dimension", "devices", "calls", "research", "quick"),
        default="full",
        help="default: full",
    )
    add(
        "--work",
        type=float,
        default=5e7,
        help="a timed call lasts 4 ns times this, or more (default: 5e7)",
    )
    add("--repeats", type=int, default=3, help="timed calls of each contestant (default: 3)")
    add("--minutes", type=float, help="skip the cases that would end later than this")
    add(
        "--gpu-plan",
        action="store_true",
        help="rehearse: time only the CPU, and make every choice as for a GPU",
    )
    add("--merge", type=Path, nargs="+", metavar="JSON", help="time nothing; report these results")


def execute(options: argparse.Namespace) -> None:
    """Measure or merge, and write the results, their table and their figures."""
    from matplotlib.figure import Figure

    check_writable(options.out)
    if options.merge:
        results = benchmark.load(*options.merge)
    else:
        settings = options.work, options.repeats, options.minutes, options.gpu_plan
        for results in benchmark._measure_in_turn(benchmark.cases(options.grid), *settings):
            replace_all(options.out, _report(results))  # In case the run is stopped.
    show(benchmark.table(results))
    files = _report(results)
    sweeps = {(row["sweep"], row["dtype"]) for run in results["runs"] for row in run["rows"]}
    for sweep, dtype in sorted(sweeps):
        files[f"by_{sweep}_{dtype}.png"] = png_of(
            benchmark.figure(results, sweep, dtype, figure=Figure())
        )
    write_all(options.out, files)


def _report(results: dict[str, Json]) -> dict[str, Content]:
    return {
        "results.json": json.dumps(results, indent=1),
        "results.md": benchmark.table(results) + "\n",
    }
