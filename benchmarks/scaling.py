"""Time and peak memory at ten times the steps, the chains and the dimension (Linux only)."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jax_plmc


def measure(steps, chains, dim):
    kernel = jax_plmc.plmc(jax_plmc.targets.double_well(dim, 1.0, 4.0).potential, 2**-10, gamma=3)
    jax_plmc.run(jax.random.key(0), kernel, np.zeros(dim), 1, num_chains=chains)
    began = time.perf_counter()
    jax_plmc.run(jax.random.key(0), kernel, np.zeros(dim), steps, num_chains=chains)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


if __name__ == "__main__":
    print("| steps | chains | d | seconds | peak MB |\n" + "| --- " * 5 + "|")
    for size in [(500, 4096, 100), (5000, 4096, 100), (500, 40960, 100), (500, 4096, 1000)]:
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
            seconds, megabytes = fresh.submit(measure, *size).result()
        print(f"| {' | '.join(map(str, size))} | {seconds:.2f} | {megabytes:.0f} |", flush=True)
