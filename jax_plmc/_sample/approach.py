"""The first stages: find the mass, bring the chains there, and look at the tails."""

import math
from typing import Any

import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._sample import tails
from jax_plmc._sample.centre import first_geometry, first_positions
from jax_plmc._sample.fitting import ALWAYS_DENSE, refit
from jax_plmc._sample.population import Population
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.state import State
from jax_plmc._sample.steps import accepted_often, step_factor
from jax_plmc._sample.tuning import Tuning, started
from jax_plmc.kernels import PROJECTED_MALT, Trajectory

_CHAINS, _FEWEST_CHAINS = 64, 16
_ANCHORINGS = 4  # Each gains three digits or more.
_WINDOW, _MAX_WINDOWS = 16, 40
_TRAJECTORY = Trajectory(num_leapfrogs=4, step_range=30.0)
_MAX_GAMMA = 9.0  # Stands in for exponential growth; theta then sets the radius anyway.
MAX_RESCALING = 1.5
"""A refit that changes no scale by more than this leaves a window's lessons valid."""


def find_mass(problem: Problem, rng: np.random.Generator, bar: Any) -> State:
    """Go downhill to a first centre and scale, and start the chains as a cloud there."""
    dim, starts = problem.layout.dim, problem.distinct_starts
    kind, size = problem.settings.kind, int(np.clip(len(problem.starts), _FEWEST_CHAINS, _CHAINS))

    def tuning(geometry: Geometry) -> Tuning:
        dense = kind == "dense" or (kind is None and dim <= ALWAYS_DENSE)
        geometry = geometry.as_dense() if dense else geometry
        return Tuning(PROJECTED_MALT, geometry, dim**-0.5, parameters=_TRAJECTORY)

    # The loop compiles while the centre is sought.
    unit = tuning(Geometry(np.zeros(dim), np.ones(dim)))
    started(problem.job(problem.key, unit.stepper(problem), starts[:1], 1, 0, 1), problem)
    problem, geometry = _resolved(problem, rng)
    landscape, starts = problem.landscape, problem.distinct_starts
    tails.Rays(rng, landscape, geometry).check_proper()
    tails.check_ends(landscape, geometry)
    tails.check_no_level_line(rng, landscape, geometry)
    x = first_positions(rng, landscape, geometry, size)
    if len(starts) > 1:  # Starts that are as good as the cloud are kept.
        good = starts[landscape.where_valid(starts)[0] <= landscape(x)[0].max()]
        x[: len(good)] = rng.permutation(good)[:size]
    return State(problem, Population(problem, rng, bar, x), tuning(geometry))


def _resolved(problem: Problem, rng: np.random.Generator) -> tuple[Problem, Geometry]:
    """Return a first fit, and the problem with anchors wherever that is too narrow to resolve."""
    geometry = first_geometry(rng, problem.landscape, problem.distinct_starts)
    for _ in range(_ANCHORINGS):
        layout, bounds = problem.layout, problem.layout.bounds
        if bounds is None or not problem.settings.may_anchor:
            break
        centre = geometry.centre.astype(layout.dtype)
        x = bounds.constrain(centre, np)
        widths = np.maximum(geometry.scale * bounds.slopes(centre), np.abs(np.spacing(x)))
        anchored = bounds.anchored(x, widths)
        if anchored == bounds:
            break
        problem = problem.anchored(anchored.anchors)
        geometry = first_geometry(rng, problem.landscape, anchored.release(x[None], np))
    return problem, geometry


def approach(state: State) -> State:
    """Run exact steps, which cannot blow up, and refit until the scales and U hold still."""
    chains, height = state.chains, math.inf
    tuning = accepted_often(chains, state.tuning._replace(gamma=1.0))
    for _ in range(_MAX_WINDOWS):
        window = chains.run(tuning, _WINDOW)
        geometry, change = refitted(state._replace(tuning=tuning))
        factor = step_factor(window.accepted.mean() / chains.ceiling)
        tuning = tuning._replace(geometry=geometry, step_size=tuning.step_size * factor)
        if change > 2 * MAX_RESCALING:
            tuning = accepted_often(chains, tuning)
        value = state.problem.landscape.where_valid(chains.x)[0]
        fall, height = height - np.median(value), np.median(value)
        calm = abs(fall) < 0.5 + value.std() * (0.5 + 4 / math.sqrt(len(value)))
        spent = chains.steps > state.max_steps / 3 and math.isfinite(fall)
        if spent or (calm and change < MAX_RESCALING and window.strayed < 0.1):
            break
    return state._replace(tuning=tuning)


def refitted(state: State) -> tuple[Geometry, float]:
    """Return the geometry of the recent draws, and by what factor its scales changed."""
    x, gradient = state.chains.gradients()
    if len(x) < 8:
        return state.geometry, math.inf
    geometry, change = refit(state.geometry, x, gradient, state.problem.settings.kind)
    tails.check_bounded(geometry, state.problem.distinct_starts)
    # Chains that sit on one float would shrink the fit to nothing.
    if np.any(geometry.widths < state.problem.landscape.epsilon * np.abs(geometry.centre) / 4):
        return state.geometry, 1.0
    return geometry, change


def look_at_tails(state: State) -> State:
    """Refuse an improper target, set γ, and tell of heavy tails."""
    rays = tails.Rays(state.chains.rng, state.problem.landscape, state.geometry)
    rays.check_proper()
    state = state.retuned(gamma=state.problem.settings.gamma or min(rays.gamma(), _MAX_GAMMA))
    heavy = rays.heavy_tail()
    if heavy is None:
        return state
    return state._replace(tail_power=heavy[0], heavy_tail=heavy[1])
