"""Time one case in this process, and print the rows as JSON. `_suite` starts one for each case."""

import contextlib
import importlib.metadata
import importlib.util
import json
import math
import platform
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jax_plmc
from jax_plmc._engine import cores, gpu_plan
from jax_plmc._types import Json, PyTree
from jax_plmc.benchmark._cases import Case
from jax_plmc.benchmark._contestants import contestants_for
from jax_plmc.benchmark._loops import BLOCK, Contestant

_OVERHEAD = 0.1  # The share of a timed call that may go to transfers and other fixed costs.
_LONG_CALL = 4.0  # Seconds. No call is made longer for the sake of that share.
_SECONDS_FOR_WORK = 4e-9
_COPIED, _COPIES = 2**26, 8  # Entries, far more than a cache holds, and passes for each wait.
_FIXED_LENGTH = "jit", "draws", "sample"  # Another length of these is another compilation.


def time_case(case: Case, work: float, repeats: int) -> list[dict[str, Json]]:
    """Time all contestants, taking turns, so that a noisy machine hits all alike."""
    jax.block_until_ready(jnp.sum(jax.random.key_data(jax.random.key(0))))  # Wakes the compiler.
    contestants, rows = contestants_for(case), {}
    for name, contestant in contestants.items():
        rows[name] = {**case._asdict(), "contestant": name} | _tried(case, contestant, work)
        if name == "numpy":
            del rows[name]["first_call_seconds"], rows[name]["compile_seconds"]
        if name == "jax_plmc":  # A process's peak never falls, so only the first can be told.
            rows[name]["peak_memory_bytes"] = _peak_memory()
    for seed in range(1, repeats + 1):
        for name, contestant in contestants.items():
            seconds, draws = _timed(contestant, seed, rows[name]["steps"])
            rows[name]["seconds"].append(seconds)
            if case._call == "sample" and seed == repeats:  # Its step is an effective draw.
                rows[name]["steps"] = _least_ess(draws) / case.chains

    for row in rows.values():
        nanoseconds = 1e9 * np.array(row["seconds"]) / (row["steps"] * case.chains * case.dim)
        row |= {
            "ns_median": np.median(nanoseconds),
            "ns_min": nanoseconds.min(),
            "ns_max": nanoseconds.max(),
        }
        if case._call != "sample":
            row["bytes_per_second"] = case._bytes * row["steps"] / np.median(row["seconds"])
    return list(rows.values())


def _tried(case: Case, contestant: Contestant, work: float) -> dict[str, Json]:
    """Make the first calls, and choose the steps of the timed ones."""
    fixed = case._call in _FIXED_LENGTH
    steps = BLOCK * math.ceil(case.steps(10 * work) / BLOCK) if fixed else BLOCK
    first, x = _timed(contestant, 0, steps)
    second = _timed(contestant, 0, steps)[0]
    row = {"first_call_seconds": first, "compile_seconds": max(first - second, 0), "seconds": []}
    if not fixed:
        steps, row["fixed_seconds"] = _long_enough(contestant, second, work)
    squares = [np.square(leaf).ravel() for leaf in jax.tree.leaves(x)]
    return row | {"steps": steps, "mean_square": float(np.concatenate(squares).mean(dtype=float))}


def _least_ess(draws: np.ndarray) -> float:
    """Return the least effective sample size of the entries and of their squares."""
    sizes = (jax_plmc.diagnostics.ess(x, across_chains=len(x) >= 64) for x in (draws, draws**2))
    return float(min(size.min() for size in sizes))


def _long_enough(contestant: Contestant, one_block: float, work: float) -> tuple[int, float]:
    """Return the steps that make a call's fixed cost a small part of it, and that cost."""
    steps, seconds, fixed = BLOCK, one_block, min(_timed(contestant, 0, 0)[0] for _ in range(2))
    wanted = max(min(fixed / _OVERHEAD, _LONG_CALL), work * _SECONDS_FOR_WORK)
    while seconds < wanted:
        factor = min(1.2 * wanted / max(seconds - fixed, seconds / 16), 32)
        steps = BLOCK * math.ceil(steps * factor / BLOCK)
        seconds = wanted if factor < 4 else _timed(contestant, 0, steps)[0]
    return steps, fixed


def _timed(contestant: Contestant, seed: int, steps: int) -> tuple[float, PyTree]:
    began = time.perf_counter()
    x = contestant(seed, steps)
    return time.perf_counter() - began, x


def _peak_memory() -> int | None:
    """Return the device's peak or, on a CPU, the whole process's."""
    if jax.default_backend() != "cpu":
        return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    kilobytes = _from_proc("/proc/self/status", "VmHWM")
    return 1024 * int(kilobytes.split()[0]) if kilobytes else None


def _from_proc(file: str, field: str) -> str | None:
    with contextlib.suppress(OSError):
        for line in Path(file).read_text().splitlines():
            if line.startswith(field):
                return line.partition(":")[2].strip()
    return None


def _copy_rate() -> float:
    """Return the bytes a second, read and written, of the best of several passes over an array."""
    once = jax.jit(lambda x: x + 1, donate_argnums=0)
    x = once(jnp.arange(_COPIED, dtype=jnp.float32)).block_until_ready()
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        for _ in range(_COPIES):
            x = once(x)
        x.block_until_ready()
        seconds.append(time.perf_counter() - began)
    return 2 * x.nbytes * _COPIES / min(seconds)


def describe() -> dict[str, Json]:
    """Return the hardware, its copy rate and the versions."""
    cpu = f"{_from_proc('/proc/cpuinfo', 'model name') or platform.processor()}, {cores()} cores"
    backend = jax.default_backend()
    packages = filter(importlib.util.find_spec, ("jax", "jaxlib", "numpy", "blackjax", "numpyro"))
    return {
        "backend": backend,
        "hardware": cpu if backend == "cpu" else jax.devices()[0].device_kind,
        "host": cpu,
        "copy_bytes_per_second": _copy_rate(),
        "date": time.strftime("%Y-%m-%d"),
        "versions": {"python": platform.python_version(), "jax_plmc": jax_plmc.__version__}
        | {package: importlib.metadata.version(package) for package in packages},
    }


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    with gpu_plan() if "--gpu-plan" in sys.argv else contextlib.nullcontext():
        answer = time_case(Case(*request[0]), *request[1:]) if request else describe()
    print(json.dumps(answer))
