"""`warmup`: a tuned kernel and chains that have reached the target."""

import math

import numpy as np
from jax import Array

from jax_plmc._adapt import BURN_IN
from jax_plmc._checks import warn
from jax_plmc._engine import Chains, as_jax, explaining_errors, on_devices
from jax_plmc._findings import check_chains, messages
from jax_plmc._noise import seed_from
from jax_plmc._potential import Function
from jax_plmc._run import run_chunks
from jax_plmc._sample.chains import started
from jax_plmc._sample.eager import tune
from jax_plmc._sample.groups import fanned_out
from jax_plmc._sample.options import Settings
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.traced import warmup_traced
from jax_plmc._types import Position, PyTree, Unchecked
from jax_plmc.kernels import TEMPERED, Kernel


def warmup(
    key: Array,
    potential: Function,
    start: Position,
    *,
    args: tuple[PyTree, ...] = (),
    num_chains: int | None = None,
    method: str = "auto",
    tolerance: float = 0.02,
    max_steps: int | None = None,
    step_size: float | None = None,
    gamma: float | None = None,
    theta: float | None = None,
    centre: Position = None,
    preconditioner: Unchecked = None,
    tempering: bool | None = None,
    bounds: Unchecked = None,
    period: Unchecked = None,
    devices: Unchecked = None,
    progress: bool | None = None,
) -> tuple[Kernel, Chains]:
    """Tune a kernel and warm up chains, ready for `run`. Read the choices off the kernel.

    Under `jit` and `vmap` it is as `sample` is there. Nothing can warn, so a target that is
    refused, or on which the chains do not settle, gets chains of NaN. `run` flags them as diverged.

    Args:
        key: A JAX random key.
        potential: `potential(position, *args) -> scalar`, the negative log density.
        start: One position, or a `Chains`. It need not be near the mass.
        args: Data for the potential.
        num_chains: 1,024 by default, and 256 above 2,048 dimensions.
        method: As for `sample`.
        tolerance: The step-size bias to accept, in standard deviations of the target.
        max_steps: Roughly the most gradients for each chain. The default follows their cost.
        step_size: Fixes h, in the preconditioned coordinates, and makes "auto" projected_lm.
        gamma: Fixes γ.
        theta: Fixes ϑ.
        centre: Fixes the centre.
        preconditioner: Fixes the preconditioner, or only its kind: `"diagonal"`, `"low_rank"` or
            `"dense"`. With `bounds`, it and the centre are those of the unbounded variables.
            `"coupling"` forces the nonlinear map for hierarchical models, in which a few entries
            set the location and scale of the rest. The default takes that where it pays.
        tempering: As for `sample`.
        bounds: As for `sample`. The kernel keeps them.
        period: As for `sample`. The kernel keeps it.
        devices: As for `run`.
        progress: As for `run`.
    """
    settings = Settings(
        method, tolerance, max_steps, step_size, gamma, theta, centre, preconditioner, tempering
    )
    options = {"num_chains": num_chains, "devices": devices, "bounds": bounds, "period": period}
    with on_devices(devices):
        problem = Problem.of(key, potential, args, start, settings, **options)
        return warmup_traced(problem) if problem.traced else _warm_up(problem, progress)


def _warm_up(problem: Problem, progress: bool | None) -> tuple[Kernel, Chains]:
    tuned = tune(problem, progress)
    problem = problem.anchored(tuned.anchors)
    tuning = tuned.tuning
    x, state = fanned_out(problem, tuned, len(problem.starts))
    steps = min(BURN_IN * tuned.autocorrelation_time, tuned.max_steps / 4 / tuning.gradients)
    job = problem.job(seed_from(problem.key, 3), tuning, x, math.ceil(steps))
    with explaining_errors():
        outcome = run_chunks(started(job, problem, state), progress=progress)
    findings = check_chains(problem.target, job, outcome) | problem.check_precision(outcome.draws)
    for message in (*tuned.warnings, *messages(findings, problem.layout)):
        warn(message)
    # A chain that was lost on the way goes back to its start.
    x = np.where(outcome.diverged[:, None], x, job.unfolded(outcome).chains.positions)
    memory = outcome.chains.memory if tuning.scheme is TEMPERED else None
    return problem.kernel(tuning), as_jax(Chains(problem.layout.unravel(x), memory=memory))
