"""Where a step's time goes: the driver alone, with the noise, with the gradient, and with all.

Each part is a scheme of its own in the real driver, so all have the same tiles and threads.
"""

import warnings
from unittest import mock

import harness
import numpy as np

import jax_plmc
from jax_plmc.benchmark import _contestants, _worker, cases
from jax_plmc.kernels import Kernel, Scheme

PARTS = {
    "driver": lambda y, memory, noise, dynamics: (y + 1e-6, memory),
    "noise": lambda y, memory, noise, dynamics: (y + 1e-3 * noise, memory),
    "gradient": lambda y, memory, noise, dynamics: (y - 1e-4 * dynamics.gradient(y), memory),
}


def part_of(case, name):
    def kernel(case, target):
        scheme = Scheme(name, PARTS[name], uses_ball=False)
        return Kernel(scheme, target.potential, target.step_size, args=target.args)

    with mock.patch.object(_contestants, "_kernel", kernel):
        return _contestants.contestants_for(case)["jax_plmc"]


def main():
    warnings.simplefilter("ignore", jax_plmc.SamplingWarning)  # Half a scheme samples nothing.
    harness.print_header("case", "d", *PARTS, "`plmc`", "BlackJAX")
    for case in cases("calls"):
        whole = _contestants.contestants_for(case)
        steps = _worker._tried(case, whole["jax_plmc"], work=5e7)["steps"]
        calls = [*(part_of(case, name) for name in PARTS), whole["jax_plmc"], whole["blackjax"]]
        seconds = [[_worker._timed(call, seed, steps)[0] for call in calls] for seed in range(4)]
        nanoseconds = 1e9 * np.median(seconds[1:], axis=0) / (steps * case.chains * case.dim)
        harness.print_row(case.target, case.dim, *(f"{t:.3g}" for t in nanoseconds))


if __name__ == "__main__":
    main()
