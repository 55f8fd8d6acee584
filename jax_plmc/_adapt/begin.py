"""The state before the first window, and at a change of scheme."""

import numpy as np

from jax_plmc._adapt.coupling import recoupled, through
from jax_plmc._adapt.population import Population
from jax_plmc._adapt.preconditioner import first_of_kind, points_for
from jax_plmc._adapt.start import first_positions
from jax_plmc._adapt.state import Adaptation, Schedule, Setup, imposed
from jax_plmc._adapt.step_size import STABLE, capped, with_step
from jax_plmc._adapt.tuning import FIRST_TRAJECTORY, Tuning, with_ball
from jax_plmc._adapt.window import measure
from jax_plmc._findings import Findings, check_support, check_tails, refuse
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Numbers, Scalar
from jax_plmc.kernels import PROJECTED_MALT, Scheme


def begin(geometry: Geometry, x: Numbers, steps: Count = 0) -> Adaptation:
    """Start chains at the rows of `x`, with the exact scheme, which cannot blow up."""
    tuning = Tuning(PROJECTED_MALT, geometry, x.shape[1] ** -0.5, parameters=FIRST_TRAJECTORY)
    return Adaptation(tuning, Population.at(x, points_for(geometry), steps))


def start_chains(setup: Setup, geometry: Geometry, size: int) -> tuple[Adaptation, Findings]:
    """Start the chains as a cloud around a first fit, and check the target from there."""
    xp, target, starts, rows = setup.target.xp, setup.target, setup.starts, np.arange(size)
    x, found = first_positions(setup.rng, target, geometry, size)
    if len(starts) > 1:  # Starts that are as good as the cloud are kept.
        good = target.where_valid(starts)[0] <= target(x)[0].max()
        shuffled = xp.argsort(xp.where(good, setup.rng.random(len(good)), 1))
        x = xp.where((rows < good.sum())[:, None], starts[shuffled[rows % len(good)]], x)
    of_tails, gamma = check_tails(setup.rng, target, geometry)
    found |= refuse(of_tails | check_support(setup.rng, target, geometry), target.layout)
    geometry = first_of_kind(geometry, setup.limits.kind, size, target.cost.work)
    state = begin(imposed(setup.limits.geometry, geometry), x)
    return with_gamma(setup, state, gamma), found


def with_gamma(setup: Setup, state: Adaptation, measured: Scalar) -> Adaptation:
    """Set γ, unless the user has, and so give the kernel its ball."""
    limits = setup.limits
    tuning = state.tuning.but(gamma=measured if limits.gamma is None else limits.gamma)
    return state._replace(tuning=with_ball(tuning, state.chains.cloud, limits.theta))


def with_scheme(setup: Setup, state: Adaptation, scheme: Scheme) -> Adaptation:
    """Start afresh from chains that have arrived, with a scheme and all that the user has fixed."""
    (tuning, chains, curvature, *_), limits = state, setup.limits
    step = tuning.step_size * curvature.typical
    if scheme is not tuning.scheme:
        step = chains.x.shape[1] ** -0.5 if scheme.adjusted else STABLE
    if limits.geometry.scale is not None or limits.geometry.centre is not None:
        geometry, _, curvature = measure(setup, tuning, chains, refitting=np.True_)
        tuning = tuning.but(geometry=geometry)
    if scheme is not tuning.scheme:
        parameters = FIRST_TRAJECTORY if scheme is PROJECTED_MALT else None
        tuning = tuning.but(scheme=scheme, parameters=parameters)
    tuning = with_step(tuning, limits.step_size or step / curvature.felt_by(scheme), curvature)
    tuning = with_ball(tuning, chains.cloud, limits.theta)
    schedule = Schedule(step_cap=np.inf if scheme.adjusted else STABLE, arrived=np.True_)
    return Adaptation(tuning, chains, curvature, schedule=schedule)


def with_hubs(setup: Setup, state: Adaptation) -> Adaptation:
    """Give chains that have arrived a coupling map, if one pays."""
    if setup.limits.coupling is False:
        return state
    return _remapped(setup, state, *recoupled(setup, state.tuning, state.chains, search=True)[0])


def uncoupled(setup: Setup, state: Adaptation) -> Adaptation:
    """Take the coupling map away, since it would bend any other mode."""
    return _remapped(setup, state, *through(None, state.tuning, state.chains))


def _remapped(setup: Setup, state: Adaptation, tuning: Tuning, chains: Population) -> Adaptation:
    if tuning.coupling is state.tuning.coupling:
        return state
    geometry, _, curvature = measure(setup, tuning, chains, refitting=np.True_)
    h = tuning.step_size * state.curvature.typical / curvature.typical
    tuning = tuning.but(geometry=geometry, step_size=capped(h, tuning))
    return state._replace(tuning=tuning, chains=chains, curvature=curvature)
