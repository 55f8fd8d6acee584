"""Time one case in this process, and print the rows as JSON. `_suite` starts one for each case."""

import contextlib
import importlib.metadata
import importlib.util
import json
import platform
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_plmc
from jax_plmc._engine import cores
from jax_plmc.benchmark._cases import Case, Model, model

Contestant = Callable[[int], Any]  # From a seed to the final positions.


def _ours(case: Case, target: Model, steps: int) -> Contestant:
    # ϑ = 2 keeps the lattice inside the ball; the cost does not depend on it.
    kernel = jax_plmc.plmc(
        target.potential, target.step_size, gamma=target.gamma, theta=2, args=target.args
    )
    start = np.zeros(case.dim, case.dtype)
    return lambda seed: (
        jax_plmc.run(jax.random.key(seed), kernel, start, steps, num_chains=case.chains).draws
    )


def _scanned(
    case: Case, target: Model, steps: int, step_all: Callable[..., jax.Array]
) -> Contestant:
    @jax.jit
    def simulate(key: jax.Array, x: jax.Array, args: Any) -> jax.Array:
        return jax.lax.scan(
            lambda x, key: (step_all(key, x, args), None), x, jax.random.split(key, steps)
        )[0]

    start, args = jax.device_put((np.zeros((case.chains, case.dim), case.dtype), target.args))
    return lambda seed: simulate(jax.random.key(seed), start, args)


def _blackjax(case: Case, target: Model, steps: int) -> Contestant:
    blackjax = importlib.import_module("blackjax")
    sgld = blackjax.sgld(lambda x, args: -jax.grad(target.potential)(x, *args))

    def step_all(key: jax.Array, x: jax.Array, args: Any) -> jax.Array:
        if case.chains == 1:  # As its users would write it: with no split and no vmap.
            return sgld.step(key, x[0], args, target.step_size)[None]
        keys = jax.random.split(key, case.chains)
        return jax.vmap(lambda key, x: sgld.step(key, x, args, target.step_size))(keys, x)

    return _scanned(case, target, steps, step_all)


def _plain_jax(case: Case, target: Model, steps: int) -> Contestant:
    def step_all(key: jax.Array, x: jax.Array, args: Any) -> jax.Array:
        gradient = jax.vmap(lambda x: jax.grad(target.potential)(x, *args))(x)
        h = target.step_size
        return x - h * gradient + (2 * h) ** 0.5 * jax.random.normal(key, x.shape, x.dtype)

    return _scanned(case, target, steps, step_all)


def _numpy(case: Case, target: Model, steps: int) -> Contestant:
    def simulate(seed: int) -> np.ndarray:
        rng, x = np.random.default_rng(seed), np.zeros((case.chains, case.dim), case.dtype)
        noise, h = np.empty_like(x), target.step_size
        for _ in range(steps):
            x -= h * target.numpy_gradient(x)
            x += (2 * h) ** 0.5 * rng.standard_normal(dtype=x.dtype, out=noise)
        return x

    return simulate


def time_case(case: Case, work: float, repeats: int) -> list[dict[str, Any]]:
    """Time all contestants on equal steps, taking turns, so that a noisy machine hits all alike."""
    on_cpu = jax.default_backend() == "cpu"
    target, steps = model(case), case.steps(work if on_cpu else 30 * work)
    builders = {"jax_plmc": _ours}
    if importlib.util.find_spec("blackjax"):
        builders["blackjax"] = _blackjax
    else:
        builders["plain jax"] = _plain_jax
    if on_cpu:
        builders["numpy"] = _numpy
    jax.block_until_ready(jnp.sum(jax.random.key_data(jax.random.key(0))))  # Wakes the compiler.

    contestants, rows = {}, {}
    for name, build in builders.items():
        contestants[name] = build(case, target, steps)
        rows[name] = {**case._asdict(), "contestant": name, "steps": steps, "seconds": []}
        if name != "numpy":
            rows[name]["first_call_seconds"] = _timed(contestants[name], 0)[0]
        if name == "jax_plmc":  # A process's peak never falls, so only the first can be told.
            rows[name]["peak_memory_bytes"] = _peak_memory()
    for seed in range(1, repeats + 1):
        for name, contestant in contestants.items():
            seconds, x = _timed(contestant, seed)
            rows[name]["seconds"].append(seconds)
            rows[name]["mean_square"] = float(np.mean(np.square(x), dtype=float))  # All must agree.

    for row in rows.values():
        nanoseconds = 1e9 * np.array(row["seconds"]) / (steps * case.chains * case.dim)
        row |= {
            "ns_median": np.median(nanoseconds),
            "ns_min": nanoseconds.min(),
            "ns_max": nanoseconds.max(),
        }
        if "first_call_seconds" in row:
            row["compile_seconds"] = max(row["first_call_seconds"] - np.median(row["seconds"]), 0)
    return list(rows.values())


def _timed(contestant: Contestant, seed: int) -> tuple[float, Any]:
    began = time.perf_counter()
    x = jax.block_until_ready(contestant(seed))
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


def describe() -> dict[str, Any]:
    """Return the hardware and the versions."""
    cpu = f"{_from_proc('/proc/cpuinfo', 'model name') or platform.processor()}, {cores()} cores"
    backend = jax.default_backend()
    packages = [p for p in ("jax", "jaxlib", "numpy", "blackjax") if importlib.util.find_spec(p)]
    return {
        "backend": backend,
        "hardware": cpu if backend == "cpu" else jax.devices()[0].device_kind,
        "host": cpu,
        "date": time.strftime("%Y-%m-%d"),
        "versions": {"python": platform.python_version(), "jax_plmc": jax_plmc.__version__}
        | {package: importlib.metadata.version(package) for package in packages},
    }


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    print(json.dumps(time_case(Case(*request[0]), *request[1:]) if request else describe()))
