"""The choice of a method: `projected_lm` where a trial shows it to be safe and quick."""

import math
from typing import NamedTuple

from jax_plmc._adapt import (
    STABLE,
    Adaptation,
    Budget,
    Curvature,
    Setup,
    ball,
    run_window,
    settle,
    with_scheme,
)
from jax_plmc._findings import NOTES, Findings, failed
from jax_plmc._run import run_chunks
from jax_plmc._sample.chains import fresh_key, started
from jax_plmc._sample.estimates import Bias, coupled_job, read_bias
from jax_plmc._sample.on_host import first_state
from jax_plmc._sample.problem import Problem
from jax_plmc.kernels import PROJECTED_LM, PROJECTED_MALT, Levels

_MAX_VARIATION = 7.0  # Of the curvature, from its median to its 98th percentile.
_NECK = 20.0  # The same, up to its highest, where no test can be had. A quartic has about ten.
_LONG = 4  # Leapfrogs. Chains that needed more to arrive would crawl with single steps.
_WINDING = 32  # Leapfrogs, which show a thin and bent ridge
_FEW_DIMENSIONS = 4  # that a ladder's reference can be fitted to in at most so many.
_SURE = 3  # Standard errors within the tolerance, before a bias counts as absent.
_COUPLED_GRADIENTS = 3  # In a step of a bias estimate: two at h / 2, and one at h.
_TRIAL = 40  # Autocorrelation times of each chain, to settle and to estimate the bias.
_SHORTEST_ESTIMATE = 8  # Autocorrelation times.
_AIM = 0.7  # Of the tolerance, for a shorter step.
_NEED_EXACT = {
    "noisy": "rounding spoils the potential",
    "wrong_gradient": "the gradient is not that of the potential",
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
    patience = setup.budget.for_a_window_in_one_mode
    if named := problem.settings.scheme:
        return Choice(settle(setup, with_scheme(setup, state, named), patience))
    if failed(found, "coarse_value") and not (problem.needs_exact or failed(found, "wall")):
        state = settle(setup, with_scheme(setup, state, PROJECTED_LM), patience)
        state, bias = meet_tolerance(problem, setup, state, problem.settings.tolerance / 2)
        return Choice(state, NOTES["coarse_value"], bias)
    against = _against_a_trial(problem, setup, state, found, distant)
    if against is None:
        trial, against = _try_unadjusted(problem, setup, state, patience)
        if against is None:
            return trial
        state = trial.state
    return Choice(settle(setup, with_scheme(setup, state, PROJECTED_MALT), patience), against)


def need_of_a_test(state: Adaptation) -> str | None:
    """Say why settled chains that have no Metropolis test may be missing some mass."""
    found = state.curvature
    if state.tuning.scheme.adjusted or found.highest <= _NECK * found.typical:
        return None
    return f"the curvature varies {found.highest / found.typical:,.0f}-fold, which needs one"


def is_curved(problem: Problem, state: Adaptation, found: Findings) -> bool:
    """Whether a ladder would serve better than long trajectories along a thin, bent ridge.

    In few dimensions its reference can be fitted to the whole ridge, the narrow ends included.
    """
    ridge = state.tuning.gradients >= _WINDING or problem.failed_by_a_map
    is_explained = failed(found, *_NEED_EXACT, "in_pits")
    return bool(may_follow_a_ridge(problem) and ridge and not is_explained)


def may_follow_a_ridge(problem: Problem) -> bool:
    """Whether the options and the dimension allow a ladder in place of a coupling map."""
    settings = problem.settings
    free = settings.scheme is None and settings.may_temper and not settings.coupling
    return free and problem.layout.dim <= _FEW_DIMENSIONS


def _against_a_trial(
    problem: Problem, setup: Setup, state: Adaptation, found: Findings, distant: bool
) -> str | None:
    """Return the first reason why `projected_lm` is not worth trying, if there is one."""
    reasons = [
        (problem.settings.tempering, "tempering needs it"),
        (problem.needs_exact, problem.needs_exact),
        (problem.layout.periods, "the moments of angles need not show a step's bias"),
        (problem.settings.coupling, "a coupling map was asked for"),
        (state.tuning.fold, "the chains keep to one copy of a symmetric target"),
        (state.tuning.coupling, "some entries (hubs) set the scale of others"),
        *((failed(found, name), why) for name, why in _NEED_EXACT.items()),
        (distant, "it takes the exact method to test a candidate for a mode"),
        (state.tuning.gradients > _LONG, "the chains needed long trajectories to reach the mass"),
    ]
    first = next((why for holds, why in reasons if holds), None)
    against = first or _against_one_step(state.curvature, problem.layout.dim)
    return against or _against_its_cost(setup.budget, state)


def _against_its_cost(budget: Budget, state: Adaptation) -> str | None:
    """Say so if the trial would take more than its share of the answer."""
    time = 2 * float(state.curvature.high)  # See `_slow`.
    if _TRIAL * time * len(state.chains.x) <= budget.for_an_optional_phase(time):
        return None
    return "the trial of projected_lm was skipped, to save time"


def _slow(dim: int) -> float:
    """Return the autocorrelation time of `projected_lm` at which trajectories are surely cheaper.

    With condition number κ it takes about 2κ gradients for a draw, and they about d^¼ √κ.
    """
    return 4 * (4 + math.sqrt(dim))


def _against_one_step(found: Curvature, dim: int) -> str | None:
    """Say so if no single step suits the curvature.

    projected_lm misses the mass where its step is unstable, and its bias estimate may as well.
    """
    unstable_somewhere = STABLE * found.highest / found.high > 2
    if unstable_somewhere or found.high > _MAX_VARIATION * found.typical:
        return f"the curvature varies {found.highest / found.typical:,.0f}-fold"
    return "projected_lm would need short steps" if 2 * found.high > _slow(dim) else None


def _try_unadjusted(
    problem: Problem, setup: Setup, state: Adaptation, patience: float
) -> tuple[Choice, str | None]:
    """Settle `projected_lm`, and return what speaks against it."""
    dim = problem.layout.dim
    state = with_scheme(setup, state, PROJECTED_LM)
    # The loop of the bias estimate compiles while the chains settle.
    started(coupled_job(problem.job(problem.key, state.tuning, state.chains.x, 8)), problem)
    setup = setup._replace(fixed=setup.fixed._replace(coupling=False))
    state = settle(setup, state, min(patience, 16 * _slow(dim)))
    if against := _against_one_step(state.curvature, dim):
        return Choice(state), against
    if not state.mixing.settled or state.mixing.time > _slow(dim):
        return Choice(state), "projected_lm mixes slowly"

    # Half the tolerance, since here there is a method with no bias to turn to.
    tolerance = problem.settings.tolerance / 2
    state, bias = meet_tolerance(problem, setup, state, tolerance, longest_time=_slow(dim))
    if bias > tolerance:
        return Choice(state), f"projected_lm has a bias of {bias:.2g} sd"
    return Choice(state, "the target is smooth and its curvature varies little", bias), None


def meet_tolerance(
    problem: Problem,
    setup: Setup,
    state: Adaptation,
    tolerance: float,
    longest_time: float = math.inf,
) -> tuple[Adaptation, float]:
    """Shrink the step until its estimated bias is within the tolerance, and return that bias too.

    It gives up where the budget ends, or the autocorrelation time would pass `longest_time`.
    """
    windows = _affordable_windows(setup.budget, state)  # The length of an estimate.
    while True:
        left = int(setup.budget.warm_up - state.chains.steps)
        steps = max(min(int(windows * state.schedule.length), left // _COUPLED_GRADIENTS), 16)
        state, bias = _estimate(problem, setup, state, steps)
        if not state.mixing.settled:
            return state, bias.value
        if bias.value <= tolerance:
            noise = _SURE * bias.standard_error / problem.settings.tolerance
            if not (noise > 1 and left > 4 * _COUPLED_GRADIENTS * steps):
                return state, bias.value
            windows *= max(noise**2, 2)
            continue

        wanted = max((_AIM * tolerance / bias.value) ** (1 / state.tuning.scheme.order), 0.1)
        # The shorter step must leave the budget room for ten of its longer windows.
        affordable = 10 * state.schedule.length / max(left - _COUPLED_GRADIENTS * steps, 1)
        factor = float(max(wanted, affordable))
        too_little_gain = factor > max(wanted, 0.8)
        too_slow = state.mixing.time / factor > longest_time
        if problem.settings.step_size or too_little_gain or too_slow:
            return state, bias.value
        state = _with_shorter_step(setup, state, factor)


def _affordable_windows(budget: Budget, state: Adaptation) -> float:
    """Return three, or fewer if they would take over half of an optional phase's share."""
    time = float(min(state.mixing.time, budget.run))
    steps = budget.for_an_optional_phase(time) / 2 / _COUPLED_GRADIENTS / len(state.chains.x)
    return float(min(max(steps, _SHORTEST_ESTIMATE * time) / state.schedule.length, 3))


def _estimate(
    problem: Problem, setup: Setup, state: Adaptation, steps: int
) -> tuple[Adaptation, Bias]:
    """Estimate the bias from where the chains are, and charge them for it."""
    tuning = state.tuning
    chains = state.chains
    x = tuning.maps.forward(chains.x).astype(problem.layout.dtype)
    job = coupled_job(problem.job(fresh_key(setup.rng), tuning, x, steps))
    y, memory = first_state(problem.target, tuning, setup.rng, x)
    outcome = run_chunks(started(job, problem, (y, Levels.at(y, memory))))
    gradients = _COUPLED_GRADIENTS * steps
    setup.target.gradients += gradients * len(x)
    chains = chains._replace(steps=chains.steps + gradients)
    return state._replace(chains=chains), read_bias(job, outcome, tuning.scheme)


def _with_shorter_step(setup: Setup, state: Adaptation, factor: float) -> Adaptation:
    """Multiply the step, and run one window that is longer in proportion."""
    schedule = state.schedule._replace(length=math.ceil(state.schedule.length / factor))
    mixing = state.mixing._replace(time=state.mixing.time / factor)
    tuning = state.tuning.but(step_size=state.tuning.step_size * factor)
    tuning = ball.around(tuning, state.chains.cloud, setup.fixed.theta)
    chains, _ = run_window(setup, tuning, state.chains, schedule.length)
    return state._replace(tuning=tuning, chains=chains, mixing=mixing, schedule=schedule)
