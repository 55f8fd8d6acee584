"""Run a method in growing windows, until the chains forget their past within one."""

import math

import numpy as np

from jax_plmc._run import run_chunks
from jax_plmc._sample.approach import MAX_RESCALING, refitted
from jax_plmc._sample.bias import coupled_job, read_bias
from jax_plmc._sample.fitting import widened
from jax_plmc._sample.mixing import mixing_in
from jax_plmc._sample.population import Window
from jax_plmc._sample.state import State
from jax_plmc._sample.steps import Curvature, accepted_often, curvature
from jax_plmc._sample.tuning import started
from jax_plmc.kernels import PROJECTED_MALT, Levels, Scheme, Trajectory

_MAX_WINDOWS = 60
_STEP_TIMES_CURVATURE = 1.2  # Stability ends at 2.
_QUICK = 6  # Steps. With this autocorrelation time, 100 draws of 1,024 chains need no thinning.
_CURVED, _MAX_LEAPFROGS = 16, 256  # A Gaussian, once fitted, needs fewer than the first.
_LONG_WINDOW, _MORE_CHAINS = 512, 128  # A slow target needs more chains to show its tails.
_SURE = 3  # Standard errors within the tolerance, before a bias counts as absent.
_MIN_RANGE, _MAX_RANGE = 2.0, 1e7


def with_scheme(state: State, scheme: Scheme) -> State:
    """Start afresh with another scheme."""
    parameters = Trajectory(1, _MIN_RANGE) if scheme is PROJECTED_MALT else None
    state = state._replace(length=State._field_defaults["length"], settled=False, bias=0.0)
    return state.retuned(scheme=scheme, parameters=parameters)


def settle(state: State, patience: float) -> State:
    """Double the window, up to `patience` gradients. Trajectories grow before their number does."""
    chains, fixed, cap = state.chains, state.problem.settings.step_size, math.inf
    for _ in range(_MAX_WINDOWS):
        work = state.length * state.tuning.gradients
        if work >= _LONG_WINDOW:
            chains.widen(_MORE_CHAINS)
        state = _with_step(state, cap)
        window = chains.run(state.tuning, state.length)
        spent = 2 * work > patience or chains.steps + 2 * work > state.warm_up_steps
        if _too_long(state, window) and not fixed and not spent:
            cap = state.tuning.step_size / (4 if window.strayed > 0.05 else 1.5)
            continue
        if window.strayed > 0.5:
            break
        mixing = mixing_in(state.geometry, window.draws, state.length)
        state = state._replace(time=mixing.time, memory=mixing.memory, settled=mixing.settled)
        longer = _longer_trajectory(state, mixing.width)
        if spent or (mixing.settled and not longer):
            break
        geometry, change = refitted(state)
        if state.tuning.gradients >= _CURVED:
            geometry = widened(geometry, chains.cloud)
        if longer:
            state = state.retuned(geometry=geometry, parameters=longer)
        else:
            calm = change < MAX_RESCALING or state.tuning.scheme.adjusted
            state = state.retuned(geometry=geometry)._replace(length=state.length * (1 + calm))
    return state.retuned()


def stable_step(found: Curvature) -> float:
    """Return the step of an unadjusted scheme, which is stable at nearly all the recent draws."""
    return _STEP_TIMES_CURVATURE / found.high


def _with_step(state: State, cap: float) -> State:
    """Choose the step: by stability, by acceptance, or a range of them by both."""
    tuning, fixed = state.tuning, state.problem.settings.step_size
    if not tuning.scheme.adjusted:
        stable = stable_step(curvature(state.chains, state.geometry))
        return state.retuned(step_size=fixed or min(stable, cap))
    if tuning.scheme is not PROJECTED_MALT:
        return state.retuned(step_size=fixed or accepted_often(state.chains, tuning, cap).step_size)
    found = curvature(state.chains, state.geometry)
    state = _with_range(state, found, fixed or tuning.step_size)
    return _with_range(state, found, fixed or accepted_often(state.chains, state.tuning).step_size)


def _with_range(state: State, found: Curvature, step_size: float) -> State:
    # The run goes farther into the tails than these chains have, and as curvature has varied so far
    # it will vary again there. Chains cannot show a neck that their shortest step keeps them from.
    shortest = found.typical / found.highest**2
    span = float(np.clip(step_size / shortest, _MIN_RANGE, _MAX_RANGE))
    trajectory = state.tuning.parameters._replace(step_range=span)
    return state.retuned(step_size=step_size, parameters=trajectory)


def _too_long(state: State, window: Window) -> bool:
    scheme = state.tuning.scheme
    if scheme.adjusted:  # Chains that hardly move are where a single step size is too long.
        return scheme is not PROJECTED_MALT and bool(np.any(window.accepted < 0.1))
    return window.strayed > 0 or (window.projected > 1e-3 and not state.problem.settings.theta)


def _longer_trajectory(state: State, width: float) -> Trajectory | None:
    """Return a trajectory twice as long, if this one is slow and does not yet cross the target."""
    if state.tuning.scheme is not PROJECTED_MALT or state.time <= _QUICK:
        return None
    leapfrogs, span, _ = trajectory = state.tuning.parameters
    reach = leapfrogs * math.sqrt(2 * state.tuning.step_size / math.sqrt(span))
    affordable = state.max_steps / 200  # Twice this, for each of 100 draws.
    if leapfrogs >= min(_MAX_LEAPFROGS, affordable) or reach > 3 * max(width, 1):
        return None
    return trajectory._replace(num_leapfrogs=2 * leapfrogs)


def prepare_bias(state: State) -> None:
    """Have the coupled loop compile while the chains settle."""
    problem = state.problem
    job = problem.job(problem.key, state.tuning.stepper(problem), state.chains.x, 8)
    started(coupled_job(job), problem)


def meet_tolerance(state: State, tolerance: float, patience: float) -> State:
    """Shrink the step until its estimated bias is within the tolerance, or `patience` is out."""
    chains, problem, windows = state.chains, state.problem, 3.0
    while True:
        tuning, left = state.tuning, state.warm_up_steps - chains.steps
        steps = max(min(int(windows * state.length), left // 3), 16)
        job = coupled_job(problem.job(chains.key(), tuning.stepper(problem), chains.x, steps))
        y, memory = tuning.first_state(problem, chains.rng, chains.x)
        levels = Levels.at(y, memory)
        outcome = run_chunks(started(job, problem, (y, levels)))
        bias, error, *_ = read_bias(job, outcome, tuning.scheme)
        chains.spend(3 * steps)
        noise = _SURE * error / problem.settings.tolerance
        if bias <= tolerance and noise > 1 and state.settled and left > 12 * steps:
            windows *= max(noise**2, 2)
            continue
        state = state._replace(bias=bias)
        if bias <= tolerance or not state.settled or problem.settings.step_size:
            return state
        wanted = max((0.7 * tolerance / bias) ** (1 / tuning.scheme.order), 0.1)
        factor = max(wanted, 10 * state.length / max(left - 3 * steps, 1))
        if factor > max(wanted, 0.8) or state.time / factor > patience:
            return state
        state = state._replace(length=math.ceil(state.length / factor), time=state.time / factor)
        state = state.retuned(step_size=tuning.step_size * factor)
        chains.run(state.tuning, state.length)
