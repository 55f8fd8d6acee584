"""`warmup`: a tuned kernel and chains that have reached the target."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_plmc._checks import warn
from jax_plmc._engine import Chains, as_jax, single_blas
from jax_plmc._noise import seed_from
from jax_plmc._potential import Function
from jax_plmc._results import doubts_of_run
from jax_plmc._run import progress_bar, run_chunks
from jax_plmc._sample import approach, choice, modes, tempering
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.raising import explaining_errors
from jax_plmc._sample.review import rounding_doubts
from jax_plmc._sample.settings import Settings
from jax_plmc._sample.tuned import Tuned
from jax_plmc._sample.tuning import started
from jax_plmc.kernels import TEMPERED, Kernel

BURN_IN = 2.5
"""Autocorrelation times that copies of a chain take to part. That is five relaxation times."""


def warmup(
    key: Array,
    potential: Function,
    start: Any,
    *,
    args: tuple[Any, ...] = (),
    num_chains: int | None = None,
    method: str = "auto",
    tolerance: float = 0.02,
    max_steps: int | None = None,
    step_size: float | None = None,
    gamma: float | None = None,
    theta: float | None = None,
    centre: Any = None,
    preconditioner: Any = None,
    tempering: bool | None = None,
    bounds: Any = None,
    devices: Any = None,
    progress: bool | None = None,
) -> tuple[Kernel, Chains]:
    """Tune a kernel and warm up chains, ready for `run`. Read the choices off the kernel.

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
        tempering: As for `sample`.
        bounds: As for `sample`. The kernel keeps them.
        devices: As for `run`.
        progress: As for `run`.
    """
    settings = Settings(
        method, tolerance, max_steps, step_size, gamma, theta, centre, preconditioner, tempering
    )
    options = {"num_chains": num_chains, "devices": devices, "bounds": bounds}
    problem = Problem.of(key, potential, args, start, settings, **options)
    tuned = tune(problem, progress)
    problem = problem.anchored(tuned.anchors)
    tuning, (x, state) = tuned.tuning, fanned_out(problem, tuned, len(problem.starts))
    steps = min(BURN_IN * tuned.autocorrelation_time, tuned.max_steps / 4 / tuning.gradients)
    job = problem.job(seed_from(key, 3), tuning.stepper(problem), x, math.ceil(steps))
    with explaining_errors():
        outcome = run_chunks(started(job, problem, state), progress=progress)
    doubts = doubts_of_run(job, outcome, problem.landscape.probe)
    for doubt in (*tuned.doubts, *doubts, *rounding_doubts(problem, outcome.chains.positions)):
        warn(doubt)
    # A chain that was lost on the way goes back to its start.
    x = np.where(outcome.diverged[:, None], x, outcome.chains.positions)
    memory = outcome.chains.memory if tuning.scheme is TEMPERED else None
    return tuning.kernel(problem), as_jax(Chains(problem.layout.unravel(x), memory=memory))


@np.errstate(all="ignore")  # Probing far from the mass overflows by design; all is checked.
def tune(problem: Problem, progress: bool | None) -> Tuned:
    """The whole warm-up, in order."""
    rng, before = np.random.default_rng(seed_from(problem.key, 2)), problem.landscape.gradients
    show, asked = problem.placement.leads and progress, problem.settings.tempering
    bar = progress_bar(show, "warm-up: finding the mass", None, leave=False)
    with bar, single_blas, explaining_errors():

        def stage(name: str) -> None:
            bar.set_description(f"warm-up: {name}", refresh=bool(progress))

        state = approach.find_mass(problem, rng, bar)
        stage("fitting the preconditioner")
        state = approach.approach(state)
        stage("looking for other modes")
        state = approach.look_at_tails(modes.look_for_modes(state))
        if state.basins is None:
            stage("choosing the method and its step")
            state = modes.look_among_chains(choice.choose(state))
        if state.basins is None and (state.suspects or not asked):
            stage("settling")
            state = modes.try_suspects(choice.finish(state))
        if state.basins or asked:
            stage("building the ladder")
            state = tempering.temper(state)
    state = choice.with_doubts(state)
    return Tuned(
        state.tuning,
        state.chains.x,
        state.chains.rungs,
        bias=state.bias,
        autocorrelation_time=min(state.time, state.max_steps),
        max_steps=state.max_steps,
        settled=state.settled,
        doubts=state.doubts,
        notes=state.notes,
        gradients=state.problem.landscape.gradients - before,
        anchors=bounds.anchors if (bounds := state.problem.layout.bounds) else (),
    )


@np.errstate(all="ignore")
def fanned_out(problem: Problem, tuned: Tuned, groups: int) -> tuple[np.ndarray, Any]:
    """Copy the warm-up's chains into equal groups of all chains. Return their x and their state."""
    size, known = len(problem.starts), len(tuned.positions)
    rows, copies = np.unique(np.arange(groups) * known // groups, return_inverse=True)
    x, copies = tuned.positions[rows], copies.repeat(size // groups)
    if tuned.rungs is None:
        rng = np.random.default_rng(seed_from(problem.key, 4))
        state = tuned.tuning.first_state(problem, rng, x)
    else:
        state = tuned.tuning.geometry.whiten(x), jax.tree.map(lambda a: a[rows], tuned.rungs)
    return x[copies], jax.tree.map(lambda a: a[copies] if np.ndim(a) else a, state)
