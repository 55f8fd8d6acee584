"""Run the cases on each back end, and read results back."""

import itertools
import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from jax_plmc._checks import count, number
from jax_plmc._run import progress_bar
from jax_plmc._types import Json
from jax_plmc.benchmark._cases import Case

_FORMAT_VERSION = 1


def measure(
    cases: Sequence[Case], *, work: float = 5e7, repeats: int = 3, minutes: float | None = None
) -> dict[str, Json]:
    """Time the cases on the CPU and on the GPU, if there is one. The result is plain JSON data.

    Each case runs in a process of its own, which gives it a clean compile time and peak memory. A
    case that fails, as one too large for the device does, is listed under `skipped`.

    Args:
        cases: What to time.
        work: Sets the least length of a timed call: the time in which a CPU updates about this many
            entries, at 4 ns each. A call also lasts ten times its transfers and other fixed costs.
        repeats: The timed calls of each contestant, after its first.
        minutes: A limit for the whole call. The cases that it cuts off are skipped.
    """
    work, repeats = number("work", work), count("repeats", repeats)
    end = None if minutes is None else time.monotonic() + 60 * number("minutes", minutes)
    environments = [{"JAX_PLATFORMS": "cpu"}]
    if _ask([], {})["backend"] == "cpu":
        print("No GPU was found, so only the CPU is timed.")
    else:
        environments.append({})
    runs = [_ask([], environment) | {"rows": [], "skipped": []} for environment in environments]
    with progress_bar(None, "timing", len(runs) * len(cases), unit="case") as bar:
        for case, (run, environment) in itertools.product(
            cases, zip(runs, environments, strict=True)
        ):
            precision = {"JAX_ENABLE_X64": str(int(case.dtype == "float64"))}
            try:
                run["rows"] += _ask([case, work, repeats], environment | precision, end)
            except RuntimeError as error:
                run["skipped"].append(case._asdict() | {"reason": str(error)})
                print(f"Skipped {case} on {run['backend']}: {error}", file=sys.stderr)
            bar.update()
    if not any(run["rows"] for run in runs):
        raise RuntimeError("No case could be timed.")
    return {"format_version": _FORMAT_VERSION, "runs": runs}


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


def _ask(request: list[Json], environment: dict[str, str], end: float | None = None) -> Json:
    command = [sys.executable, "-m", "jax_plmc.benchmark._worker", json.dumps(request)]
    # A notebook's own process may be holding most of the GPU's memory.
    environment = {**os.environ, "XLA_PYTHON_CLIENT_PREALLOCATE": "false", **environment}
    left = None if end is None else max(end - time.monotonic(), 0)
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, check=False, timeout=left
        )
    except subprocess.TimeoutExpired as error:
        raise RuntimeError("the time limit was reached") from error
    if done.returncode:
        raise RuntimeError((done.stderr.strip().splitlines() or [f"status {done.returncode}"])[-1])
    return json.loads(done.stdout.splitlines()[-1])
