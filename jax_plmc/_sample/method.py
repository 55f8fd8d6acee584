"""The choice of a method: `projected_lm` where a trial shows it to be safe and quick."""

import math
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import (
    STABLE,
    Adaptation,
    Curvature,
    Setup,
    run_window,
    settle,
    with_ball,
    with_scheme,
)
from jax_plmc._findings import NOTES, Findings, failed
from jax_plmc._run import run_chunks
from jax_plmc._sample.chains import fresh_key, started
from jax_plmc._sample.estimates import coupled_job, read_bias
from jax_plmc._sample.on_host import first_state
from jax_plmc._sample.problem import Problem
from jax_plmc.kernels import PROJECTED_LM, PROJECTED_MALT, Levels

_MAX_VARIATION = 7.0  # Of the curvature, from its median to its 98th percentile.
_LONG = 4  # Leapfrogs. Chains that needed more to arrive would crawl with single steps.
_WINDING, _FEW = 32, 4  # Leapfrogs and dimensions.
_SURE = 3  # Standard errors within the tolerance, before a bias counts as absent.
_NEED_EXACT = {
    "noisy": "rounding spoils the potential",
    "wall": NOTES["wall"],
    "jump": NOTES["jump"],
    "no_kurtosis": "the tails are heavy",
}


class Choice(NamedTuple):
    """A method with its chains, why it was taken, and its step-size bias."""

    state: Adaptation
    reason: str = "asked"
    bias: float = 0.0


def choose(
    problem: Problem, setup: Setup, state: Adaptation, found: Findings, distant: bool
) -> Choice:
    """Settle the method that the user named or, if none, the one that suits the target."""
    settings, steps = problem.settings, setup.limits.run_steps
    # With windows longer than this, separate modes become the likelier cause.
    patience = max(steps / 64, min(steps / 4, 1024))
    if settings.scheme is not None:
        return Choice(settle(setup, with_scheme(setup, state, settings.scheme), patience))
    against = (
        ("tempering needs it" if settings.tempering else problem.needs_exact)
        or ("a coupling map was asked for" if settings.coupling else None)
        or ("some entries (hubs) set the scale of others" if state.tuning.coupling else None)
        or next((why for name, why in _NEED_EXACT.items() if failed(found, name)), None)
        or ("the target has distant modes" if distant else None)
        or (
            "the chains needed long trajectories to reach the mass"
            if state.tuning.gradients > _LONG
            else None
        )
        or _against_one_step(state.curvature, problem.layout.dim)
    )
    if against is None:
        trial, against = _try_unadjusted(problem, setup, state, patience)
        if against is None:
            return trial
        state = trial.state
    return Choice(settle(setup, with_scheme(setup, state, PROJECTED_MALT), patience), against)


def curved(problem: Problem, choice: Choice, found: Findings) -> bool:
    """Whether a ladder would serve better than long trajectories along a thin, bent ridge.

    In few dimensions its reference can be fitted to the whole ridge, the narrow ends included.
    """
    settings, long = problem.settings, choice.state.tuning.gradients >= _WINDING
    free = settings.scheme is None and settings.may_temper and not settings.coupling
    return bool(free and long and problem.layout.dim <= _FEW and not failed(found, *_NEED_EXACT))


def finish(problem: Problem, setup: Setup, choice: Choice) -> Choice:
    """Spend what is left of the budget on a method that has not settled, and on its bias."""
    settings = problem.settings
    if not choice.state.mixing.settled:
        state = choice.state._replace(schedule=choice.state.schedule._replace(done=np.False_))
        choice = choice._replace(state=settle(setup, state))
    if settings.scheme is not None and not settings.scheme.adjusted:
        choice = _meet_tolerance(problem, setup, choice, settings.tolerance, math.inf)
    return choice


def _slow(dim: int) -> float:
    """Return the autocorrelation time of `projected_lm` at which trajectories are surely cheaper.

    With condition number κ it takes about 2κ gradients for a draw, and they about d^¼ √κ.
    """
    return 4 * (4 + math.sqrt(dim))


def _against_one_step(found: Curvature, dim: int) -> str | None:
    """Say so if no single step suits the curvature.

    projected_lm misses the mass where its step is unstable, and its bias estimate may as well.
    """
    if STABLE * found.highest / found.high > 2 or found.high > _MAX_VARIATION * found.typical:
        return f"the curvature varies {found.highest / found.typical:,.0f}-fold"
    return "projected_lm would need short steps" if 2 * found.high > _slow(dim) else None


def _try_unadjusted(
    problem: Problem, setup: Setup, state: Adaptation, patience: float
) -> tuple[Choice, str | None]:
    """Settle `projected_lm`, and return what speaks against it."""
    dim, state = problem.layout.dim, with_scheme(setup, state, PROJECTED_LM)
    started(coupled_job(problem.job(problem.key, state.tuning, state.chains.x, 8)), problem)
    setup = setup._replace(limits=setup.limits._replace(coupling=False))
    state = settle(setup, state, min(patience, 16 * _slow(dim)))  # That loop compiles meanwhile.
    trial = Choice(state, "the target is smooth and its curvature varies little")
    if against := _against_one_step(state.curvature, dim):
        return trial, against
    if not state.mixing.settled or state.mixing.time > _slow(dim):
        return trial, "projected_lm mixes slowly"
    # Half the tolerance, since here there is a method with no bias to turn to.
    tolerance = problem.settings.tolerance / 2
    trial = _meet_tolerance(problem, setup, trial, tolerance, _slow(dim))
    biased = trial.bias > tolerance
    return trial, f"projected_lm has a bias of {trial.bias:.2g} sd" if biased else None


def _meet_tolerance(
    problem: Problem, setup: Setup, choice: Choice, tolerance: float, patience: float
) -> Choice:
    """Shrink the step until its estimated bias is within the tolerance, or `patience` is out."""
    (tuning, chains, curvature, mixing, schedule), windows = choice.state, 3.0
    while True:
        left, length = int(setup.limits.warm_up_steps - chains.steps), int(schedule.length)
        steps = max(min(int(windows * length), left // 3), 16)
        x = tuning.placed(chains.x).astype(problem.layout.dtype)
        job = coupled_job(problem.job(fresh_key(setup.rng), tuning, x, steps))
        y, memory = first_state(problem.target, tuning, setup.rng, x)
        outcome = run_chunks(started(job, problem, (y, Levels.at(y, memory))))
        bias, error, *_ = read_bias(job, outcome, tuning.scheme)
        chains = chains._replace(steps=chains.steps + 3 * steps)
        setup.target.gradients += 3 * steps * len(chains.x)
        noise = _SURE * error / problem.settings.tolerance
        if bias <= tolerance and noise > 1 and mixing.settled and left > 12 * steps:
            windows *= max(noise**2, 2)
            continue
        if bias <= tolerance or not mixing.settled or problem.settings.step_size:
            break
        wanted = max((0.7 * tolerance / bias) ** (1 / tuning.scheme.order), 0.1)
        factor = max(wanted, 10 * length / max(left - 3 * steps, 1))
        if factor > max(wanted, 0.8) or mixing.time / factor > patience:
            break
        schedule = schedule._replace(length=math.ceil(length / factor))
        mixing = mixing._replace(time=mixing.time / factor)
        tuning = tuning.but(step_size=tuning.step_size * factor)
        tuning = with_ball(tuning, chains.cloud, setup.limits.theta)
        chains = run_window(setup, tuning, chains, schedule.length)[0]
    return Choice(Adaptation(tuning, chains, curvature, mixing, schedule), choice.reason, bias)
