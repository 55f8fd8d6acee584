"""`warmup`: a tuned kernel and chains that have reached the target."""

from typing import Any

import numpy as np
from jax import Array

from jax_plmc._checks import warn
from jax_plmc._engine import Chains, as_jax
from jax_plmc._noise import seed_from
from jax_plmc._potential import Function
from jax_plmc._run import progress_bar
from jax_plmc._sample import modes, stages, tails
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.settings import Settings
from jax_plmc._sample.tuned import Tuned
from jax_plmc.kernels import Kernel

_MAX_GAMMA = 9.0  # Stands in for exponential growth; theta then sets the radius anyway.


def warmup(
    key: Array,
    potential: Function,
    start: Any,
    *,
    args: tuple[Any, ...] = (),
    num_chains: int | None = None,
    method: str = "projected_lm",
    tolerance: float = 0.02,
    max_steps: int | None = None,
    step_size: float | None = None,
    gamma: float | None = None,
    theta: float | None = None,
    centre: Any = None,
    preconditioner: Any = None,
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
        method: `"projected_lm"`, `"plmc"` or `"projected_mala"`.
        tolerance: The step-size bias to accept, in standard deviations of the target.
        max_steps: Roughly the most steps to spend. The default follows the potential's cost.
        step_size: Fixes h, which applies in the preconditioned coordinates.
        gamma: Fixes γ.
        theta: Fixes ϑ.
        centre: Fixes the centre.
        preconditioner: Fixes the preconditioner, or only its kind: `"diagonal"` or `"dense"`.
        devices: As for `run`.
        progress: As for `run`.
    """
    settings = Settings(
        method, tolerance, max_steps, step_size, gamma, theta, centre, preconditioner
    )
    problem = Problem.of(
        key, potential, args, start, settings, num_chains=num_chains, devices=devices
    )
    tuned = tune(problem, progress)
    for doubt in tuned.doubts:
        warn(doubt)
    return tuned.kernel(problem), as_jax(Chains(problem.layout.unravel(tuned.positions)))


@np.errstate(all="ignore")  # Probing far from the mass overflows by design; all is checked.
def tune(problem: Problem, progress: bool | None) -> Tuned:
    """The whole warm-up, in order."""
    rng, landscape = np.random.default_rng(seed_from(problem.key, 2)), problem.landscape
    with progress_bar(problem.placement.leads and progress, "warm-up", None, leave=False) as bar:
        state = stages.approach(stages.find_mass(problem, rng, bar))
        rays = tails.Rays(rng, landscape, state.geometry)
        rays.check_proper()
        state = state._replace(gamma=problem.settings.gamma or min(rays.gamma(), _MAX_GAMMA))
        state = stages.meet_tolerance(stages.settle(state))
        missed = modes.missed_mode(
            rng, landscape, state.geometry, state.chains.cloud, problem.starts
        )
        return Tuned.of(state.doubting(rays.heavy_tail(), missed, state.chains.too_fine()))
