"""Time one case in this process, and print the rows as JSON. `_suite` starts one for each case."""

import contextlib
import importlib.metadata
import importlib.util
import json
import math
import platform
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jax_plmc
from jax_plmc._engine import cores
from jax_plmc._types import Json, PyTree
from jax_plmc.benchmark._cases import Case, Model, model

Contestant = Callable[[int, int], np.ndarray]
"""From a seed and a number of steps to the final positions. Each starts and ends on the host."""

_BLOCK = 16  # Steps that a peer scans, inside a loop whose length needs no compilation.
_OVERHEAD = 0.1  # The share of a timed call that may go to transfers and other fixed costs.
_SECONDS_FOR_WORK = 4e-9


def _ours(case: Case, target: Model) -> Contestant:
    # ϑ = 2 keeps the lattice inside the ball; the cost does not depend on it.
    kernel = jax_plmc.plmc(
        target.potential, target.step_size, gamma=target.gamma, theta=2, args=target.args
    )
    start = jax_plmc.Chains(np.zeros((case.chains, case.dim), case.dtype))
    return lambda seed, steps: np.asarray(
        jax_plmc.run(jax.random.key(seed), kernel, start, max(steps, 1)).draws
    )


def _scanned(case: Case, target: Model, step_all: Callable[..., jax.Array]) -> Contestant:
    @jax.jit
    def simulate(key: jax.Array, blocks: int, x: jax.Array, args: PyTree) -> jax.Array:
        def block(number: jax.Array, x: jax.Array) -> jax.Array:
            keys = jax.random.split(jax.random.fold_in(key, number), _BLOCK)
            return jax.lax.scan(lambda x, key: (step_all(key, x, args), None), x, keys)[0]

        return jax.lax.fori_loop(0, blocks, block, x)

    start = np.zeros((case.chains, case.dim), case.dtype)
    return lambda seed, steps: np.asarray(
        simulate(jax.random.key(seed), steps // _BLOCK, start, target.args)
    )


def _blackjax(case: Case, target: Model) -> Contestant:
    blackjax = importlib.import_module("blackjax")
    sgld = blackjax.sgld(lambda x, args: -jax.grad(target.potential)(x, *args))

    def step_all(key: jax.Array, x: jax.Array, args: PyTree) -> jax.Array:
        if case.chains == 1:  # As its users would write it: with no split and no vmap.
            return sgld.step(key, x[0], args, target.step_size)[None]
        keys = jax.random.split(key, case.chains)
        return jax.vmap(lambda key, x: sgld.step(key, x, args, target.step_size))(keys, x)

    return _scanned(case, target, step_all)


def _plain_jax(case: Case, target: Model) -> Contestant:
    def step_all(key: jax.Array, x: jax.Array, args: PyTree) -> jax.Array:
        gradient = jax.vmap(lambda x: jax.grad(target.potential)(x, *args))(x)
        h = target.step_size
        return x - h * gradient + (2 * h) ** 0.5 * jax.random.normal(key, x.shape, x.dtype)

    return _scanned(case, target, step_all)


def _numpy(case: Case, target: Model) -> Contestant:
    def simulate(seed: int, steps: int) -> np.ndarray:
        rng, x = np.random.default_rng(seed), np.zeros((case.chains, case.dim), case.dtype)
        noise, h = np.empty_like(x), target.step_size
        for _ in range(steps):
            x -= h * target.numpy_gradient(x)
            x += (2 * h) ** 0.5 * rng.standard_normal(dtype=x.dtype, out=noise)
        return x

    return simulate


def time_case(case: Case, work: float, repeats: int) -> list[dict[str, Json]]:
    """Time all contestants, taking turns, so that a noisy machine hits all alike."""
    on_cpu, target = jax.default_backend() == "cpu", model(case)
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
        contestants[name] = contestant = build(case, target)
        first, x = _timed(contestant, 0, _BLOCK)
        second = first if name == "numpy" else _timed(contestant, 0, _BLOCK)[0]
        steps, fixed = _long_enough(contestant, second, work)
        rows[name] = {**case._asdict(), "contestant": name, "steps": steps, "seconds": []}
        rows[name] |= {
            "fixed_seconds": fixed,
            "mean_square": float(np.mean(np.square(x), dtype=float)),
        }
        if name != "numpy":
            rows[name] |= {"first_call_seconds": first, "compile_seconds": max(first - second, 0)}
        if name == "jax_plmc":  # A process's peak never falls, so only the first can be told.
            rows[name]["peak_memory_bytes"] = _peak_memory()
    for seed in range(1, repeats + 1):
        for name, contestant in contestants.items():
            rows[name]["seconds"].append(_timed(contestant, seed, rows[name]["steps"])[0])

    for row in rows.values():
        nanoseconds = 1e9 * np.array(row["seconds"]) / (row["steps"] * case.chains * case.dim)
        row |= {
            "ns_median": np.median(nanoseconds),
            "ns_min": nanoseconds.min(),
            "ns_max": nanoseconds.max(),
        }
    return list(rows.values())


def _long_enough(contestant: Contestant, one_block: float, work: float) -> tuple[int, float]:
    """Return the steps that make a call's fixed cost a small part of it, and that cost."""
    steps, seconds, fixed = _BLOCK, one_block, min(_timed(contestant, 0, 0)[0] for _ in range(2))
    wanted = max(fixed / _OVERHEAD, work * _SECONDS_FOR_WORK)
    while seconds < wanted:
        factor = min(1.2 * wanted / max(seconds - fixed, seconds / 16), 32)
        steps = _BLOCK * math.ceil(steps * factor / _BLOCK)
        seconds = wanted if factor < 4 else _timed(contestant, 0, steps)[0]
    return steps, fixed


def _timed(contestant: Contestant, seed: int, steps: int) -> tuple[float, np.ndarray]:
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


def describe() -> dict[str, Json]:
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
