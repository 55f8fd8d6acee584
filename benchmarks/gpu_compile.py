"""The programs of a first `sample` on a GPU, and the seconds that XLA takes to compile them.

It needs no GPU: `sample` runs on the GPU's plan, and its programs are then compiled for each model.
That leaves out the trials of kernels that XLA makes on a real one.

Usage: pip install ".[cuda-compiler]" && JAX_PLATFORMS=cpu python benchmarks/gpu_compile.py [DATA]
"""

import argparse
import time

import harness
import jax
import jax.numpy as jnp
import numpy as np
from gpu_counts import compiled
from gpu_plan import gpu_plan, recording_programs

import jax_plmc
from jax_plmc.benchmark._cases import logistic_data, logistic_potential

MODELS = "H100", "T4"


def double_well(key, folder=None):
    return jax_plmc.sample(key, jax_plmc.targets.double_well(100).potential, np.zeros(100))


def logistic(key, folder=None):
    return jax_plmc.sample(key, logistic_potential, np.zeros(25), args=logistic_data(25))


def funnel(key, folder=None):
    def potential(x):
        return x[0] ** 2 / 18 + jnp.sum(x[1:] ** 2) / jnp.exp(x[0]) / 2 + (len(x) - 1) * x[0] / 2

    return jax_plmc.sample(key, potential, np.zeros(10))


def radon(key, folder):
    from models import applied_models

    model, data = applied_models.radon(folder)
    return jax_plmc.interop.sample_numpyro(key, model, *data)


def measure(call, folder):
    """Return the number of programs, and the seconds for each model of GPU."""
    key = jax.random.key(0)
    with gpu_plan(), recording_programs() as programs:
        call(key, folder)
    return len(programs), [seconds_to_compile(programs, gpu) for gpu in MODELS]


def seconds_to_compile(programs, gpu):
    compiled(jnp.sin, (0.0,), gpu)  # Wakes the compiler.
    began = time.perf_counter()
    with gpu_plan():
        for program in programs:
            compiled(program.function, program.arguments, gpu, program.options)
    return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="with posteriordb's radon_mn.json")
    folder = parser.parse_args().folder
    harness.print_header("target", "programs", *(f"{gpu}: s" for gpu in MODELS))
    for call in [double_well, logistic, funnel] + [radon] * bool(folder):
        count, seconds = harness.in_fresh_process(measure, call, folder)
        harness.print_row(call.__name__, count, *(f"{s:.1f}" for s in seconds))


if __name__ == "__main__":
    main()
