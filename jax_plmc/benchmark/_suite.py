"""Run the cases on each back end, and read results back."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from jax_plmc._checks import count, number
from jax_plmc._run import progress_bar
from jax_plmc._types import Json
from jax_plmc.benchmark._cases import Case

_FORMAT_VERSION = 1
_WORKER = "jax_plmc.benchmark._worker"
_ON_CPU = {"JAX_PLATFORMS": "cpu"}


def measure(
    cases: Sequence[Case], *, work: float = 5e7, repeats: int = 3, minutes: float | None = None
) -> dict[str, Json]:
    """Time the cases on the CPU and on the GPU, if there is one. The result is plain JSON data.

    Each case runs in a process of its own, which gives it a clean compile time and peak memory. A
    case that fails, as one too large for the device does, is listed under `skipped`.

    Args:
        cases: What to time.
        work: Sets the least length of a timed call: the time in which a CPU updates about this many
            entries, at 4 ns each. A call also lasts ten times its transfers and other fixed costs,
            or four seconds if that is less.
        repeats: The timed calls of each contestant, after its first.
        minutes: A limit for the whole call. The cases that it cuts off are skipped.
    """
    *_, results = measure_in_turn(cases, work, repeats, minutes)
    return results


def measure_in_turn(
    cases: Sequence[Case], work: float, repeats: int, minutes: float | None, rehearse: bool = False
) -> Iterator[dict[str, Json]]:
    """Yield the results so far whenever a case ends. Those still to come count as skipped.

    With `rehearse`, only the CPU is timed, and it makes every choice as a GPU would.
    """
    work = number("work", work)
    repeats = count("repeats", repeats)
    end = None if minutes is None else time.monotonic() + 60 * number("minutes", minutes)
    backends = _backends(rehearse)
    turns = _turns(cases, backends)
    with progress_bar(None, "timing", len(turns), unit="case") as bar:
        for done, (case, backend) in enumerate(turns, 1):
            backend.time(case, work, repeats, end)
            bar.update()
            if any(backend.rows for backend in backends):
                runs = [backend.run(turns[done:]) for backend in backends]
                yield {"format_version": _FORMAT_VERSION, "runs": runs}
    if not any(backend.rows for backend in backends):
        raise RuntimeError("No case could be timed.")


class _Backend:
    """A device, and what has been timed on it."""

    def __init__(self, environment: dict[str, str], rehearse: bool = False) -> None:
        self._environment = environment
        self._flags = ["--gpu-plan"] * rehearse
        self.description = self._ask([], {}, None)
        self.description["hardware"] += ", rehearsing the GPU's plan" * rehearse
        self.name = self.description["backend"]
        self.rows: list[Json] = []
        self._skipped: list[Json] = []

    def time(self, case: Case, work: float, repeats: int, end: float | None) -> None:
        """Add a case's rows, or the reason why it has none."""
        precision = {"JAX_ENABLE_X64": str(int(case.dtype == "float64"))}
        try:
            self.rows += self._ask([case, work, repeats], precision, end)
        except RuntimeError as error:
            self._skipped.append(case._asdict() | {"reason": str(error)})
            print(f"Skipped {case} on {self.name}: {error}", file=sys.stderr)

    def run(self, turns_left: Sequence[tuple[Case, "_Backend"]]) -> dict[str, Json]:
        """Return its entry in the results."""
        reason = {"reason": "the run had not reached it"}
        left = [case._asdict() | reason for case, backend in turns_left if backend is self]
        return self.description | {"rows": list(self.rows), "skipped": self._skipped + left}

    def _ask(self, request: list[Json], settings: dict[str, str], end: float | None) -> Json:
        command = [sys.executable, "-m", _WORKER, json.dumps(request), *self._flags]
        # A notebook's own process may be holding most of the GPU's memory.
        environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        environment |= self._environment | settings
        left = None if end is None else max(end - time.monotonic(), 0)
        try:
            done = subprocess.run(
                command, env=environment, capture_output=True, text=True, check=False, timeout=left
            )
        except subprocess.TimeoutExpired as error:
            raise RuntimeError("the time limit was reached") from error
        if done.returncode:
            lines = done.stderr.strip().splitlines() or [f"status {done.returncode}"]
            raise RuntimeError(lines[-1])
        return json.loads(done.stdout.splitlines()[-1])


def _backends(rehearse: bool) -> list[_Backend]:
    """Return the CPU, and then the GPU if there is one."""
    if rehearse:
        return [_Backend(_ON_CPU, rehearse=True)]
    default = _Backend({})
    if default.name != "cpu":
        return [_Backend(_ON_CPU), default]
    print("No GPU was found, so only the CPU is timed.")
    return [default]


def _turns(cases: Sequence[Case], backends: Sequence[_Backend]) -> list[tuple[Case, _Backend]]:
    """Order the timings. Time with a GPU is the scarcer, so it takes two for each of the CPU's."""
    turns = [
        ((place + 1) * (2.01 if backend.name == "cpu" else 1), case, backend)
        for backend in backends
        for place, case in enumerate(cases)
    ]
    return [(case, backend) for _, case, backend in sorted(turns, key=lambda turn: turn[0])]


def load(*paths: str | os.PathLike[str]) -> dict[str, Json]:
    """Read result files, perhaps of several machines, and merge them."""
    runs: list[Json] = []
    for path in paths:
        try:
            results = json.loads(Path(path).read_bytes())
            version, found = results["format_version"], list(results["runs"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is not a results.json of jax-plmc benchmark.") from error
        if version != _FORMAT_VERSION:
            raise ValueError(f"{path} has the format version {version}. Upgrade jax_plmc.")
        runs += [run for run in found if run not in runs]
    return {"format_version": _FORMAT_VERSION, "runs": runs}
