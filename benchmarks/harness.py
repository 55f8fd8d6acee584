"""What the commands share: fresh processes, a timed run of `sample`, and tables."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import jax_plmc


class Run(NamedTuple):
    """Seconds run from the call to the draws: compilation counts, and imports do not."""

    draws: Any
    seconds: float
    gradients: float
    remark: str
    log_z: Any = None

    @property
    def ess(self):
        many = len(self.draws) >= 64
        return float(jax_plmc.diagnostics.ess(self.draws, across_chains=many).min())


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def ours(seed, potential, dim, **options):
    """`sample` with its defaults, from zeros."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jax_plmc.SamplingWarning)
        began = time.perf_counter()
        result = jax_plmc.sample(jax.random.key(seed), potential, np.zeros(dim), **options)
        draws, seconds = np.asarray(result.draws), time.perf_counter() - began
    warned = any(w.category is jax_plmc.SamplingWarning for w in caught)
    method, log_z = result.kernel.scheme.name.replace("projected_", ""), result.log_z
    log_z = None if log_z is None else float(log_z)
    return Run(draws, seconds, float(result.num_gradients), method + " (warns)" * warned, log_z)


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print_row(*["---"] * len(cells))
