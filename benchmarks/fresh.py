"""What the benchmarks of `sample` share: fresh processes, and timed runs of ours and of NUTS."""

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
    return Run(draws, seconds, float(result._gradients), method + " (warns)" * warned, log_z)


def nuts(seed, potential, dim):
    """NumPyro's defaults, with 4 vectorised chains of 1,000 + 1,000 from zeros."""
    from numpyro.infer import MCMC, NUTS

    began = time.perf_counter()
    lengths = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(
        NUTS(potential_fn=potential), **lengths, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(jax.random.key(seed), init_params=np.zeros((4, dim)), extra_fields=("num_steps",))
    draws, seconds = np.asarray(mcmc.get_samples(group_by_chain=True)), time.perf_counter() - began
    # NumPyro counts no steps of a warm-up that it does not keep. They are taken as equal in number.
    fields = mcmc.get_extra_fields()
    gradients = 2 * float(np.sum(fields["num_steps"]))
    return Run(draws, seconds, gradients, f"{np.sum(fields['diverging'])} div.")


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print_row(*["---"] * len(cells))
