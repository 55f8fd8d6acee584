"""Steps per second over BlackJAX's on the double well: eager and under `jit`, in both floats."""

import itertools

import harness
import jax
import numpy as np

import jax_plmc
from jax_plmc.benchmark import Case, _worker
from jax_plmc.benchmark._cases import model


def measure(case):
    jax.config.update("jax_enable_x64", case.dtype == "float64")
    target, steps = model(case), 16 * (case.steps(3e8) // 16)
    kernel = jax_plmc.plmc(target.potential, target.step_size, gamma=3, theta=2)
    start = np.zeros((case.chains, case.dim), case.dtype)
    traced = jax.jit(lambda key, x: jax_plmc.run(key, kernel, jax_plmc.Chains(x), steps).draws)
    contestants = [
        _worker._blackjax(case, target),
        _worker._ours(case, target),
        lambda seed, _: np.asarray(traced(jax.random.key(seed), start)),
    ]
    seconds = np.array(
        [[_worker._timed(c, seed, steps)[0] for c in contestants] for seed in range(4)]
    )
    return np.median(seconds[1:, :1] / seconds[1:, 1:], axis=0)


if __name__ == "__main__":
    harness.print_header("dtype", "d", "eager", "under `jit`")
    for dtype, (dim, chains) in itertools.product(
        ("float32", "float64"), ((100, 4096), (1000, 1024))
    ):
        ratios = harness.in_fresh_process(measure, Case("double_well", dim, chains, dtype))
        harness.print_row(dtype, dim, *(f"{ratio:.1f}×" for ratio in ratios))
