"""The stages of the warm-up that run chains."""

import math
from typing import Any

import numpy as np
import scipy

from jax_plmc._sample import tails
from jax_plmc._sample.bias import measure_bias
from jax_plmc._sample.centre import first_geometry, first_positions
from jax_plmc._sample.fitting import ALWAYS_DENSE, MAX_DENSE, refit
from jax_plmc._sample.mixing import MAX_DRIFT, Mixing, mixing_in
from jax_plmc._sample.population import Population, Window
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.state import State
from jax_plmc.kernels import PROJECTED_MALA, Scheme

_MAX_WINDOWS, _MAX_TRIALS = 40, 20  # Ample: each may change a scale several times over.
_STEP_TIMES_CURVATURE = 1.2  # Stability ends at 2.
_ACCEPTANCE = 0.65
_MAX_MEMORY = 0.35  # A window is then five relaxation times long.
_MAX_RESCALING = 1.5  # A refit that changes less than this leaves a window's lessons valid.


def find_mass(problem: Problem, rng: np.random.Generator, bar: Any) -> State:
    """Go downhill to a first centre and scale, and start the chains as a cloud there."""
    geometry, dim = first_geometry(rng, problem.landscape, problem.starts), problem.layout.dim
    tails.Rays(rng, problem.landscape, geometry).check_proper()
    tails.check_no_level_line(rng, problem.landscape, geometry)
    x = first_positions(rng, problem.landscape, geometry, problem.starts)
    chains, kind = Population(problem, rng, bar, x), problem.settings.kind
    if kind == "dense" or (kind is None and dim <= ALWAYS_DENSE):
        geometry = geometry.as_dense()
    return State(problem, rng, chains, geometry, 0.5 * dim ** (-1 / 3), 2 * chains.num_draws)


def approach(state: State) -> State:
    """Run adjusted steps, which cannot blow up, and refit until the scales and U hold still."""
    height = math.inf
    for _ in range(_MAX_WINDOWS):
        state = _accepted_often(state, PROJECTED_MALA, 2.0)
        window = state.chains.run(state.stepper(PROJECTED_MALA), state.length)
        state, change = _refit(state)
        value = state.problem.landscape.where_valid(state.chains.x)[0]
        fall, height = height - np.median(value), np.median(value)
        calm = abs(fall) < 0.5 + value.std() * (0.5 + 4 / math.sqrt(len(value)))
        spent = state.chains.steps > state.max_steps / 3 and math.isfinite(fall)
        if spent or (calm and change < _MAX_RESCALING and window.strayed < 0.1):
            break
    return state


def settle(state: State) -> State:
    """Run the chosen method in doubling windows, until the chains forget their past within one."""
    state, mixing = _impose(state), Mixing(1.0, 1, math.inf)
    for _ in range(_MAX_WINDOWS):
        state, window, step_too_long = _chosen_window(state)
        spent = state.chains.steps + 2 * state.length > 0.6 * state.max_steps
        mixing = mixing_in(state.geometry, window.draws) if window.strayed <= 0.5 else mixing
        state = state._replace(time=mixing.time(state.length) * state.step_size)
        if step_too_long and not state.problem.settings.step_size and not spent:
            state = state._replace(step_cap=state.step_size / (4 if window.strayed > 0.05 else 1.5))
            continue
        if mixing.memory < _MAX_MEMORY and mixing.drift < MAX_DRIFT:
            return state._replace(settled=True)
        if spent or window.strayed > 0.5:
            break
        state, change = _refit(state)
        calm = change < _MAX_RESCALING or state.problem.given.scale is not None
        state = _impose(state)._replace(length=state.length * (1 + calm))
    return state.doubting(
        f"The chains did not settle in {state.chains.steps:,} steps of warm-up, so the draws "
        "may be wrong. The target may have separate modes, heavy tails, hard walls, or scales "
        "that vary from place to place as in a funnel. Reparameterise it, or raise max_steps."
    )


def meet_tolerance(state: State) -> State:
    """Shrink the step until the estimated bias is within the tolerance or the budget is out."""
    chains, problem, settings = state.chains, state.problem, state.problem.settings
    while not settings.scheme.adjusted:
        steps = max(min(2 * state.length, (state.max_steps - chains.steps) // 3), 16)
        job = problem.job(chains.key(), state.stepper(), chains.x, steps)
        state = state._replace(bias=measure_bias(job, problem.placement).value)
        chains.spend(3 * steps)
        if state.bias <= settings.tolerance:
            break
        wanted = max((0.7 * settings.tolerance / state.bias) ** (1 / settings.scheme.order), 0.1)
        factor = max(wanted, 7 * state.length / max(state.max_steps - chains.steps, 1))
        if not state.settled or settings.step_size or factor > max(wanted, 0.8):
            remedy = "Lower step_size" if settings.step_size else "Raise max_steps or tolerance"
            size = f"about {state.bias:.2g} standard deviations"
            return state.doubting(
                f"The step-size bias is {size if state.bias < math.inf else 'unbounded'}, above the"
                f' tolerance of {settings.tolerance:g}. {remedy}, or use method="projected_mala".'
            )
        length = math.ceil(state.length / factor)
        state = state._replace(step_size=state.step_size * factor, length=length)
        chains.run(state.stepper(), length)
    return state


def _accepted_often(state: State, scheme: Scheme, cap: float) -> State:
    """Find a step size that is accepted often enough, in short trials."""
    for _ in range(_MAX_TRIALS):
        trial = state.chains.run(state.stepper(scheme), max(6, 128 // len(state.chains.x)))
        # For small steps the rate is 2 Φ(−K h^(3/2)) (Roberts and Rosenthal).
        rates = np.clip([trial.accepted.mean(), _ACCEPTANCE], 1e-9, 0.999)
        (now, wanted), previous = scipy.special.ndtri(rates / 2), state.step_size
        state = state._replace(step_size=min(previous * min((wanted / now) ** (2 / 3), 3), cap))
        if 0.7 < state.step_size / previous < 1.4:
            break
    return state


def _chosen_window(state: State) -> tuple[State, Window, bool]:
    """Choose a step and run the chosen method. Also return whether the step proved too long."""
    settings, chains = state.problem.settings, state.chains
    if settings.step_size:
        state = state._replace(step_size=settings.step_size)
    elif settings.scheme.adjusted:
        state = _accepted_often(state, settings.scheme, state.step_cap)
    else:
        stable = _STEP_TIMES_CURVATURE / chains.curvature(state.geometry)
        state = state._replace(step_size=min(stable, state.step_cap))
    window = chains.run(state.stepper(), state.length)
    if settings.scheme.adjusted:  # Chains that hardly move are where the step is too long.
        return state, window, bool(np.mean(window.accepted < 0.1) > 0.002)
    return state, window, window.strayed > 0 or (window.projected > 1e-3 and not settings.theta)


def _refit(state: State) -> tuple[State, float]:
    """Refit the geometry to the recent draws. Also return by what factor its scales changed."""
    may_turn_dense = state.problem.settings.kind is None and state.problem.layout.dim <= MAX_DENSE
    geometry, change = refit(state.geometry, *state.chains.gradients(), may_turn_dense)
    tails.check_bounded(geometry, state.problem.starts)
    return state._replace(geometry=geometry), change


def _impose(state: State) -> State:
    """Put in the centre and the preconditioner that the user fixed."""
    given = state.problem.given
    centre = state.geometry.centre if given.centre is None else given.centre
    geometry = state.geometry if given.scale is None else given
    return state._replace(geometry=geometry._replace(centre=centre))
