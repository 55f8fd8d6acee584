"""Time and peak memory at ten times each size, for `run` and for `sample` (Linux only).

Times are of a second call, so compilation hides nothing. Memory is the whole process's.
"""

import time

import harness
import jax
import numpy as np
from models.hard_targets import centred_groups

import jax_plmc
from jax_plmc._engine import Ensemble


def timed(call):
    """Return the seconds of a second call, those in the step loop, and the peak memory."""
    advance, in_loop = Ensemble.advance, []

    def watched(*args):
        began = time.perf_counter()
        advance(*args)
        in_loop.append(time.perf_counter() - began)

    call()
    Ensemble.advance, began = watched, time.perf_counter()
    call()
    seconds = time.perf_counter() - began
    return f"{seconds:.2f}", f"{sum(in_loop):.2f}", f"{harness.peak_megabytes():.0f}"


def of_run(steps, chains, dim):
    kernel = jax_plmc.plmc(jax_plmc.targets.double_well(dim, 1.0, 4.0).potential, 2**-10, gamma=3)
    return timed(
        lambda: jax_plmc.run(jax.random.key(0), kernel, np.zeros(dim), steps, num_chains=chains)
    )


def of_sample(rows, chains, dim):
    """The double well or, with rows of data, a linear regression."""
    potential = jax_plmc.targets.double_well(dim, 1.0, 4.0).potential
    design = np.random.default_rng(0).normal(size=(rows, dim))
    key, start = jax.random.key(0), np.zeros(dim)
    if rows:

        def potential(w):
            return ((design @ (w - 1)) ** 2).sum() / 2

    return timed(lambda: jax_plmc.sample(key, potential, start, num_chains=chains).summary())


def of_groups(_, chains, dim):
    """`sample` on a centred hierarchical model."""
    key, potential = jax.random.key(0), centred_groups(dim - 2).potential
    return timed(lambda: jax_plmc.sample(key, potential, np.zeros(dim), num_chains=chains))


if __name__ == "__main__":
    harness.print_header(
        "call", "steps or rows", "chains", "d", "seconds", "in the loop", "peak MB"
    )
    for function, sizes in {
        of_run: [(500, 4096, 100), (5000, 4096, 100), (500, 40960, 100), (500, 4096, 1000)],
        of_sample: [
            (0, 1024, 100),
            (0, 1024, 1000),
            (0, 10240, 100),
            (1000, 1024, 10),
            (10000, 1024, 10),
        ],
        of_groups: [(0, 1024, 202), (0, 1024, 2002)],
    }.items():
        for size in sizes:
            harness.print_row(
                f"`{function.__name__[3:]}`", *size, *harness.in_fresh_process(function, *size)
            )
