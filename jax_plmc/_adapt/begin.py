"""The state before the first window, and at a change of scheme or of map."""

import numpy as np

from jax_plmc._adapt.controllers import ball, preconditioner, step, trajectory
from jax_plmc._adapt.controllers.schedule import Schedule
from jax_plmc._adapt.coupling import recoupled
from jax_plmc._adapt.fisher import first_of_kind, points_for
from jax_plmc._adapt.population import Population
from jax_plmc._adapt.setup import Setup
from jax_plmc._adapt.start import first_positions
from jax_plmc._adapt.window import Adaptation
from jax_plmc._findings import Findings, check_support, check_tails, refuse
from jax_plmc._space import Geometry, Maps
from jax_plmc._types import Count, Numbers, Scalar
from jax_plmc.kernels import FIRST_TRAJECTORY, PROJECTED_MALT, Scheme, Tuning


def begin(geometry: Geometry, x: Numbers, steps: Count = 0) -> Adaptation:
    """Start chains at the rows of `x`, with the exact scheme, which cannot blow up."""
    step_size = _first_step(PROJECTED_MALT, x.shape[1])
    tuning = Tuning(PROJECTED_MALT, geometry, step_size, parameters=FIRST_TRAJECTORY)
    return Adaptation(tuning, Population.at(x, points_for(geometry), steps))


def start_chains(setup: Setup, geometry: Geometry, size: int) -> tuple[Adaptation, Findings]:
    """Start the chains as a cloud around a first fit, and check the target from there."""
    target = setup.target
    x, found = first_positions(setup.rng, target, geometry, size)
    if len(setup.starts) > 1:
        x = _with_good_starts(setup, x)
    of_tails, gamma = check_tails(setup.rng, target, geometry)
    found |= refuse(of_tails | check_support(setup.rng, target, geometry), target.layout)
    geometry = first_of_kind(geometry, setup.fixed.kind, size, target.cost.work)
    state = begin(setup.fixed.imposed_on(geometry), x)
    return with_gamma(setup, state, gamma), found


def with_gamma(setup: Setup, state: Adaptation, measured: Scalar) -> Adaptation:
    """Set γ, unless the user has, and so give the kernel its ball."""
    fixed = setup.fixed
    gamma = measured if fixed.gamma is None else fixed.gamma
    tuning = state.tuning.but(gamma=gamma, periods=setup.target.layout.periods)
    return state._replace(tuning=ball.around(tuning, state.chains.cloud, fixed.theta))


def with_scheme(setup: Setup, state: Adaptation, scheme: Scheme) -> Adaptation:
    """Start afresh from chains that have arrived, with a scheme and all that the user has fixed."""
    fixed = setup.fixed
    tuning = state.tuning
    curvature = state.curvature
    step_times_curvature = tuning.step_size * curvature.typical
    if fixed.geometry.scale is not None or fixed.geometry.centre is not None:
        fit = preconditioner.update(setup, tuning, state.chains.cloud)
        tuning = tuning.but(geometry=fit.geometry)
        curvature = fit.curvature
    if scheme is not tuning.scheme:
        step_times_curvature = _first_step(scheme, setup.target.layout.dim)
        parameters = FIRST_TRAJECTORY if scheme is PROJECTED_MALT else None
        tuning = tuning.but(scheme=scheme, parameters=parameters)

    step_size = fixed.step_size or step_times_curvature / curvature.felt_by(scheme)
    tuning = trajectory.applied(tuning.but(step_size=step_size), curvature)
    tuning = ball.around(tuning, state.chains.cloud, fixed.theta)
    schedule = Schedule(arrived=np.True_)
    return Adaptation(tuning, state.chains, curvature, schedule=schedule, step=step.init(scheme))


def with_hubs(setup: Setup, state: Adaptation) -> Adaptation:
    """Give chains that have arrived a coupling map, if one pays."""
    if setup.fixed.coupling is False:
        return state
    refitted = recoupled(setup, state.tuning, state.chains, search=True)
    return _remapped(setup, state, refitted.tuning, refitted.chains)


def uncoupled(setup: Setup, state: Adaptation) -> Adaptation:
    """Take the nonlinear maps away, since they would bend any other mode."""
    chains = state.chains.remapped(state.tuning.maps, Maps())
    return _remapped(setup, state, state.tuning.but(maps=Maps()), chains)


def moved_to(setup: Setup, state: Adaptation, tuning: Tuning, chains: Population) -> Adaptation:
    """Refit to other chains, and keep the step times the curvature."""
    fit = preconditioner.update(setup, tuning, chains.cloud)
    step_size = tuning.step_size * state.curvature.typical / fit.curvature.typical
    step_size = step.within_a_quarter_turn(step_size, tuning)
    tuning = tuning.but(geometry=fit.geometry, step_size=step_size)
    return state._replace(tuning=tuning, chains=chains, curvature=fit.curvature)


def _first_step(scheme: Scheme, dim: int) -> float:
    """Return a step for unit curvature."""
    return dim**-0.5 if scheme.adjusted else step.STABLE


def _with_good_starts(setup: Setup, cloud: Numbers) -> Numbers:
    """Replace points of the cloud by those of the user's starts that are no worse than it."""
    target = setup.target
    starts = setup.starts
    xp = target.xp
    good = target.where_valid(starts)[0] <= target(cloud)[0].max()
    shuffled = xp.argsort(xp.where(good, setup.rng.random(len(good)), 1))
    rows = np.arange(len(cloud))
    return xp.where((rows < good.sum())[:, None], starts[shuffled[rows % len(good)]], cloud)


def _remapped(setup: Setup, state: Adaptation, tuning: Tuning, chains: Population) -> Adaptation:
    """Refit in the variables of other maps, if they are others."""
    if list(map(id, tuning.maps.parts)) == list(map(id, state.tuning.maps.parts)):
        return state
    return moved_to(setup, state, tuning, chains)
