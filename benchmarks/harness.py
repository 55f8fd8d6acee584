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
    log_z: float = np.nan
    log_z_error: float = np.nan  # As the sampler itself reports it.

    @property
    def ess(self):
        many = len(self.draws) >= 64
        return float(jax_plmc.diagnostics.ess(self.draws, across_chains=many).min())


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes():
    """Return the whole process's peak memory so far (Linux only)."""
    import resource  # Windows has none, and most commands do not need it.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def ours(seed, target, **options):
    """`sample` with its defaults."""
    start, options = np.zeros(target.dim) + target.start, options | {"bounds": target.bounds}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jax_plmc.SamplingWarning)
        began = time.perf_counter()
        result = jax_plmc.sample(jax.random.key(seed), target.potential, start, **options)
        draws, seconds = np.asarray(result.draws), time.perf_counter() - began
    warned = any(w.category is jax_plmc.SamplingWarning for w in caught)
    method = result.kernel.scheme.name.replace("projected_", "") + " (warns)" * warned
    evidence = () if result.log_z is None else map(float, (result.log_z, result.log_z_error))
    return Run(draws, seconds, float(result.num_gradients), method, *evidence)


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print_row(*["---"] * len(cells))
