"""A first call of `sample` on many entries, and on many leaves (Linux only).

Seconds include compilation, and memory is the whole process's. `error` is the worst over the
entries' means and standard deviations, in the exact standard deviation.
"""

import time

import harness
import jax
import jax.numpy as jnp
import numpy as np
import scipy

import jax_plmc

_QUARTIC_SD = (2 * scipy.special.gamma(3 / 4) / scipy.special.gamma(1 / 4)) ** 0.5


def scales_of(size):
    return np.geomspace(0.1, 10, size, dtype="f4")


def measured(potential, start, exact_sd):
    settings = {"num_chains": 16, "num_draws": 0, "min_ess": 400}
    began = time.perf_counter()
    result = jax_plmc.sample(jax.random.key(0), potential, start, **settings)
    seconds = time.perf_counter() - began
    peak = harness.peak_megabytes()
    mean = np.asarray(result.moments.mean) / exact_sd
    sd = np.asarray(result.moments.sd) / exact_sd
    return f"{seconds:.1f}", f"{peak:.0f}", f"{max(abs(mean).max(), abs(sd - 1).max()):.2f}"


def quartic(size):
    scales = scales_of(size)
    return measured(lambda x: jnp.sum((x / scales) ** 4) / 4, 0 * scales, _QUARTIC_SD * scales)


def gaussian_in_one_vector(size):
    scales = scales_of(size)
    return measured(lambda x: jnp.sum((x / scales) ** 2) / 2, 0 * scales, scales)


def gaussian_in_leaves(size):
    scales = scales_of(size)

    def potential(leaves):
        return sum((leaf / scale) ** 2 for leaf, scale in zip(leaves, scales, strict=True)) / 2

    return measured(potential, [0.0] * size, scales)


if __name__ == "__main__":
    harness.print_header("target", "d", "seconds", "peak MB", "error")
    for target, size in (
        (quartic, 10**4),
        (quartic, 10**5),
        (gaussian_in_one_vector, 500),
        (gaussian_in_leaves, 500),
    ):
        harness.print_row(target.__name__, size, *harness.in_fresh_process(target, size))
