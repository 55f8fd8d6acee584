"""Whether the loop is ever the slow part: on the research targets, and on a million rows.

Usage: python benchmarks/loops.py [target ...]
An eager `run` of `plmc` takes turns with BlackJAX's `sgld` in a jitted scan. "Gradient" is the
share of our step that a scheme with nothing but the gradient takes.
"""

import argparse
import time
import warnings
from unittest import mock

import harness
import jax
import jax.numpy as jnp
import numpy as np
import parts
from models import research_targets
from research import NAMES

import jax_plmc
from jax_plmc._run import run_chunks
from jax_plmc._sample.chains import started
from jax_plmc._sample.options import Settings
from jax_plmc._sample.problem import Problem
from jax_plmc._space import Geometry
from jax_plmc.benchmark import _cases, _contestants, _worker
from jax_plmc.kernels import PROJECTED_LM, PROJECTED_MALT, Trajectory, Tuning

_STEP_SIZE = 1e-5  # Plain Langevin is stable at it on all of them.
_ROWS = 10**6
_GRADIENTS = 32  # Of each chain, on so many rows.


def seconds_by_turns(calls, repeats=5):
    """Return the median seconds of each call, after a first round that compiles."""
    rounds = [[_seconds(call) for call in calls] for _ in range(1 + repeats)]
    return np.median(rounds[1:], axis=0)


def _seconds(call):
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def of_target(name):
    """Return the microseconds in a chain's step: ours, its gradient alone, and BlackJAX's."""
    warnings.simplefilter("ignore", jax_plmc.SamplingWarning)  # Half a scheme samples nothing.
    if name == "logistic":
        case = _cases.Case(name, 25, 1024)
        target = _cases.model(case)
    else:
        task = getattr(research_targets, name)()
        case = _cases.Case(name, task.start.size, 16 if name == "deblur" else 256)
        target = _cases.Model(task.potential, (), None, 3, _STEP_SIZE, task.start)
    with mock.patch.object(_contestants, "model", return_value=target):
        whole = _contestants.contestants_for(case)
        contestants = whole["jax_plmc"], parts.part_of(case, "gradient"), whole["blackjax"]
    steps = _worker._tried(case, whole["jax_plmc"], work=5e7)["steps"]
    seconds = seconds_by_turns([lambda c=c: c(0, steps) for c in contestants])
    return case.chains, 1e6 * seconds / (steps * case.chains)


def line(w, design, labels):
    """With no product of matrices, the whole gradient can be one pass over the rows."""
    residuals = labels - w[0] - w[1] * design
    return jnp.sum(residuals**2) * jnp.exp(-2 * w[2]) / 2 + len(labels) * w[2]


def of_many_rows(potential, dim, chains):
    """Return the milliseconds in a gradient: the evaluator's, `run`'s, and those of `sample`."""
    key = jax.random.key(0)
    design, labels = _cases.logistic_data(dim, rows=_ROWS)
    data = jax.device_put((design[:, 0] if potential is line else design, labels))
    x = np.zeros((chains, dim), "f4")
    kernel = jax_plmc.plmc(potential, 0.1 / _ROWS, gamma=1, args=data)
    problem = Problem.of(key, potential, data, x[0], Settings(), num_chains=chains)
    plain = Tuning(PROJECTED_LM, Geometry(x[0], x[0] + 1), 0.1 / _ROWS, gamma=1, theta=1)

    def in_sample(tuning):
        job = problem.job(problem.key, tuning, x, _GRADIENTS // tuning.gradients)
        return lambda: run_chunks(started(job, problem))

    calls = [
        lambda: [problem.target(x) for _ in range(_GRADIENTS)],
        lambda: jax_plmc.run(key, kernel, jax_plmc.Chains(x), _GRADIENTS),
        in_sample(plain),
        in_sample(plain.but(scheme=PROJECTED_MALT, parameters=Trajectory(4, 2.0))),
    ]
    return 1e3 * seconds_by_turns(calls, 1) / (_GRADIENTS * chains)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=[*NAMES, "logistic", "rows"])
    names = parser.parse_args().targets
    harness.print_header("target", "chains", "ours: µs", "gradient", "BlackJAX: µs", "speed-up")
    for name in (name for name in names if name != "rows"):
        chains, (ours, gradient, theirs) = harness.in_fresh_process(of_target, name)
        times = f"{ours:.3g}", f"{gradient / ours:.0%}", f"{theirs:.3g}"
        harness.print_row(name, chains, *times, f"{theirs / ours:.1f}×")
    if "rows" not in names:
        return
    print()
    harness.print_header("10⁶ rows", "d", "evaluator: ms", "`run`", "lm", "malt")
    for name, potential, dim in ("line", line, 3), ("logistic", _cases.logistic_potential, 10):
        host, *loops = harness.in_fresh_process(of_many_rows, potential, dim, 16)
        harness.print_row(name, dim, f"{host:.2f}", *(f"{loop / host:.1f}×" for loop in loops))


if __name__ == "__main__":
    main()
