"""Where a step's time goes: the noise alone, the gradient alone, and the whole step.

Each part is a scheme of its own in the real driver, so all have the same tiles and threads.
"""

import functools
import time
import warnings

import jax
import numpy as np

import jax_plmc
from jax_plmc.benchmark._cases import cases, model
from jax_plmc.kernels import Kernel, Scheme

PARTS = [
    Scheme("noise", lambda y, memory, noise, dynamics: (y + 1e-3 * noise, memory), uses_ball=False),
    Scheme(
        "gradient",
        lambda y, memory, _, dynamics: (y - 1e-3 * dynamics.gradient(y), memory),
        uses_ball=False,
    ),
]


def main():
    warnings.simplefilter("ignore", jax_plmc.SamplingWarning)  # Half a scheme samples nothing.
    print("| target | d | noise | gradient | `ula` | `plmc` |\n" + "| --- " * 6 + "|")
    for case in (case for case in cases("headline") if case.chains > 1):
        target, steps = model(case), case.steps(2e8)
        shared = {"potential": target.potential, "step_size": target.step_size, "args": target.args}
        kernels = [Kernel(part, **shared) for part in PARTS]
        kernels += [jax_plmc.ula(**shared), jax_plmc.plmc(**shared, gamma=3, theta=2)]
        run = functools.partial(
            jax_plmc.run, jax.random.key(0), start=np.zeros(case.dim), num_chains=case.chains
        )
        seconds = np.empty((4, len(kernels)))
        for repeat, i in np.ndindex(seconds.shape):
            began = time.perf_counter()
            run(kernels[i], num_steps=steps if repeat else 1)
            seconds[repeat, i] = time.perf_counter() - began
        nanoseconds = 1e9 * np.median(seconds[1:], axis=0) / (steps * case.chains * case.dim)
        print(
            f"| {case.target} | {case.dim} | {' | '.join(f'{t:.3g}' for t in nanoseconds)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
