"""The results as text: a table for each device, and a GPU's figures beside our aims."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._types import Json
from jax_plmc.benchmark._cases import HEADLINE, LARGE_STATE, WHOLE_CALL, Case
from jax_plmc.benchmark._report import case_of, crossovers, title_of

_STEPS = {
    "batches": "one on 500 rows for each chain, and the peer is SGLD",
    "shared": "one on the same 500 rows for all chains, and the peer is SGLD",
    "kinetic": "one of `projected_kinetic`, and the peer is BAOAB",
    "malt": "a trajectory of 8 gradients, and the peer is HMC",
    "sample": "an effective draw of a whole call, warm-up included, and the peer is NUTS",
}
_NOTHING = "–"


class _Timing(NamedTuple):
    """One case on one device. `rows` has each contestant's, ours first and then the main peer's."""

    case: Case
    rows: dict[str, Json]
    copy_rate: float | None

    @property
    def ours(self) -> Json:
        return self.rows["jax_plmc"]

    @property
    def peer(self) -> str | None:
        return next((name for name in self.rows if name != "jax_plmc"), None)

    @property
    def speed_up(self) -> float | None:
        if self.peer is None:
            return None
        theirs = self.rows[self.peer]
        ratio = np.median(np.divide(theirs["seconds"], self.ours["seconds"]))
        return float(ratio * self.ours["steps"] / theirs["steps"])

    @property
    def share_of_copy_rate(self) -> float | None:
        rate = self.ours.get("bytes_per_second")
        return rate / self.copy_rate if rate and self.copy_rate else None

    def both(self, field: str, form: str = ".1f") -> str:
        """Return our figure and the peer's, each the median if there are several."""
        rows = list(self.rows.values())[:2]
        return " / ".join(format(np.median(row[field]), form) for row in rows)


def table(results: dict[str, Json]) -> str:
    """Return one Markdown table for each machine and back end, and the GPU's crossovers."""
    parts = [part for run in results["runs"] for part in _describe(run)]
    return "\n\n".join(parts + (crossovers(results) or ["No GPU was timed beside a CPU."]))


def _describe(run: dict[str, Json]) -> Iterator[str]:
    """Yield the paragraphs for one machine and back end."""
    copy_rate = run.get("copy_bytes_per_second")
    timings = [
        _Timing(case, {row["contestant"]: row for row in rows}, copy_rate)
        for case, rows in itertools.groupby(run["rows"], case_of)
    ]
    heading = f"{title_of(run)}, JAX {run['versions']['jax']}."
    yield f"{heading} Nanoseconds per entry and step: median (range)."
    yield _of_steps(timings)
    if copy_rate:
        yield (
            "GB/s is the least that our step must move: for each gradient, the data and twice the "
            f"state. In brackets is its share of the copy rate, {copy_rate / 1e9:,.0f} GB/s here."
        )
    calls = sorted({timing.case._call for timing in timings} & _STEPS.keys())
    yield from (f"For `{call}`, a step is {_STEPS[call]}." for call in calls)
    if "sample" in calls:
        yield _of_whole_calls([timing for timing in timings if timing.case._call == "sample"])
    yield from _geometric_mean(timings)
    if run["backend"] != "cpu" and (aims := list(_aims(timings))):
        yield _markdown(["aim", "measured", "verdict"], aims)
    for row in run.get("skipped", ()):
        yield f"Skipped {row['target']}, d = {row['dim']}, {row['chains']} chains: {row['reason']}"


def _of_steps(timings: Sequence[_Timing]) -> str:
    names = list(dict.fromkeys(name for timing in timings for name in timing.rows))

    def line(timing: _Timing) -> list[object]:
        case, memory = timing.case, timing.ours["peak_memory_bytes"]
        return [
            *(case.target, case.dtype, case.dim, case.chains),
            *(_times(timing.rows[name]) if name in timing.rows else _NOTHING for name in names),
            f"{timing.speed_up:.1f}×" if timing.peer else _NOTHING,
            timing.peer or _NOTHING,
            _bandwidth(timing),
            timing.both("first_call_seconds"),
            timing.both("compile_seconds"),
            f"{memory / 1e6:.0f}" if memory else _NOTHING,
        ]

    header = ["target", "dtype", "d", "chains", *names, "speed-up", "over", "GB/s"]
    header += ["first call (s)", "compile (s)", "peak MB"]
    return _markdown(header, [line(timing) for timing in timings])


def _of_whole_calls(timings: Sequence[_Timing]) -> str:
    lines = [
        [t.case.dim, t.peer or _NOTHING, t.both("first_call_seconds"), t.both("seconds", ".2f")]
        for t in timings
    ]
    return _markdown(["`sample`: d", "peer", "first call (s)", "warm call (s)"], lines)


def _geometric_mean(timings: Sequence[_Timing]) -> Iterator[str]:
    def counts(case: Case) -> bool:
        kind = case.target, case.dtype, case.sweep
        return kind == ("double_well", "float32", "dim") and case.dim <= 1000

    wells = [timing for timing in timings if counts(timing.case) and timing.peer]
    if len(wells) > 1:
        mean = np.exp(np.mean(np.log([timing.speed_up or 0 for timing in wells])))
        yield f"Double well, float32, d ≤ 1000: {mean:.1f}× {wells[0].peer} in the geometric mean."


def _aims(timings: Sequence[_Timing]) -> Iterator[list[str]]:
    """Yield each aim for a GPU whose case was timed, with the figure and the verdict."""

    def line(aim: str, measured: str, met: bool) -> list[str]:
        return [aim, measured, "met" if met else "missed"]

    for timing in timings:
        if timing.case == HEADLINE and (ratio := timing.speed_up):
            yield line("3× the peer's steps at d = 100", f"{ratio:.1f}× {timing.peer}", ratio >= 3)
        if timing.case == LARGE_STATE and (share := timing.share_of_copy_rate):
            yield line("Half of the copy rate at d = 10,000", f"{share:.0%}", share >= 0.5)
        if timing.case == WHOLE_CALL:
            first = timing.ours["first_call_seconds"]
            warm = np.median(timing.ours["seconds"])
            yield line("A first `sample` in 8 s at d = 100", f"{first:.1f} s", first <= 8)
            yield line("A warm `sample` in 1 s", f"{warm:.2f} s", warm <= 1)


def _times(row: dict[str, Json]) -> str:
    return f"{row['ns_median']:.3g} ({row['ns_min']:.3g}–{row['ns_max']:.3g})"


def _bandwidth(timing: _Timing) -> str:
    if (share := timing.share_of_copy_rate) is None:
        return _NOTHING
    return f"{timing.ours['bytes_per_second'] / 1e9:,.1f} ({share:.0%})"


def _markdown(header: list[str], lines: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *lines]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
