"""The time and the errors of `sample` with its defaults, from zeros, each run in a fresh process.

Usage: PYTHONPATH=tests python benchmarks/defaults.py [target ...]
The public posteriors are left out unless JAX_PLMC_POSTERIORS is set.
"""

import functools
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import posteriors

import jax_plmc
from jax_plmc import targets

SEEDS = (0, 1, 2)


def double_well(dim):
    target = targets.double_well(dim, 1.0, 4.0)
    return target.potential, (), target.mean, target.second_moment**0.5


def ginzburg_landau():
    """All sites are alike, so a long exact run averaged over them gives the truth."""
    potential = targets.ginzburg_landau().potential
    exact = jax_plmc.projected_mala(potential, 0.015, gamma=1)
    start = jax_plmc.Chains(np.random.default_rng(0).uniform(-1.5, 1.5, (16, 1000)))
    draws = jax_plmc.run(jax.random.key(9), exact, start, 6000, burn_in=2000, thin=20).draws
    return potential, (), np.zeros(1000), np.std(np.asarray(draws), dtype=float)


def autoregression(dim, rho):
    def potential(x):
        return x[0] ** 2 / 2 + jnp.sum((x[1:] - rho * x[:-1]) ** 2) / (2 - 2 * rho**2)

    return potential, (), np.zeros(dim), 1.0


PUBLIC = posteriors.MODELS if os.environ.get("JAX_PLMC_POSTERIORS") else ()
TARGETS = {
    **{name: functools.partial(posteriors.load, name) for name in PUBLIC},
    **{f"double_well_{d}": functools.partial(double_well, d) for d in (2, 100, 1000)},
    "ginzburg_landau": ginzburg_landau,
    "ar1_0.99": functools.partial(autoregression, 200, 0.99),
    "ar1_0.9": functools.partial(autoregression, 1000, 0.9),
}


def measure(name, seed):
    potential, args, mean, sd = TARGETS[name]()
    began = time.perf_counter()
    result = jax_plmc.sample(jax.random.key(seed), potential, np.zeros(len(mean)), args=args)
    seconds, draws = time.perf_counter() - began, np.asarray(result.draws)
    mean_error = np.abs((draws.mean(axis=(0, 1), dtype=float) - mean) / sd).max()
    sd_error = np.abs(draws.std(axis=(0, 1), dtype=float) / sd - 1).max()
    return len(mean), seconds, mean_error, sd_error


if __name__ == "__main__":
    print("| target | d | seconds | error of means | error of sds |\n" + "| --- " * 5 + "|")
    for name in sys.argv[1:] or TARGETS:
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
            worst = np.max([fresh.submit(measure, name, seed).result() for seed in SEEDS], axis=0)
        print("| {} | {:.0f} | {:.0f} | {:.3f} | {:.1%} |".format(name, *worst), flush=True)
