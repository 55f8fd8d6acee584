"""The adaptation: run a window of steps, and retune from what it showed.

Windows are short until the chains have arrived at the mass. Then the trajectory doubles while that
helps, and the window doubles until the chains forget their past within one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.mixing import Mixing, mixing_in
from jax_plmc._adapt.population import DRAWS, Population, Window, mended, typical
from jax_plmc._adapt.preconditioner import first_of_kind, points_for, refit, widened
from jax_plmc._adapt.start import first_positions
from jax_plmc._adapt.step_size import (
    STABLE,
    Curvature,
    longest_step,
    measure_curvature,
    needs_longer_trajectory,
    step_factor,
    with_step,
)
from jax_plmc._adapt.tuning import Tuning, with_ball
from jax_plmc._arrays import array_module, select, stand_ins, when
from jax_plmc._engine import Evaluator
from jax_plmc._findings import (
    MAX_ORDER,
    MAX_ROUNDS,
    MIN_ACCEPTED,
    NEGLIGIBLE,
    Findings,
    cast_rays,
    check_bounded,
    check_ends,
    check_lines,
    check_rays,
    check_tails,
    growth_order,
    hopeless,
    refuse,
)
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Flag, Numbers, Scalar
from jax_plmc.kernels import PROJECTED_MALT, Scheme, Trajectory

_STEADY = 1.5  # A change of the scales or the step by less leaves a window's lessons valid.
_CURVED = 16  # Leapfrogs. A Gaussian, once fitted, needs fewer.
_TRAJECTORY = Trajectory(num_leapfrogs=2, step_range=30.0)


class Limits(NamedTuple):
    """The budgets, in gradients for each chain, and what the user has fixed."""

    run_steps: int
    warm_up_steps: int
    kind: str | None = None
    geometry: Geometry = Geometry()
    step_size: Scalar | None = None
    theta: Scalar | None = None

    def freed(self) -> "Limits":
        """Return the budgets and the kind of preconditioner, with nothing else fixed."""
        return Limits(self.run_steps, self.warm_up_steps, self.kind)

    def imposed_on(self, fitted: Geometry) -> Geometry:
        """Return a geometry with the user's centre and preconditioner, where there are any."""
        given = self.geometry
        centre = fitted.centre if given.centre is None else given.centre
        return (fitted if given.scale is None else given)._replace(centre=centre)


class Setup(NamedTuple):
    """What stays the same from window to window. `run` takes so many steps of the chains."""

    target: Evaluator
    run: Callable[[Tuning, Population, Count], Window]
    rng: np.random.Generator  # For the directions of probes.
    starts: Numbers
    limits: Limits


class Schedule(NamedTuple):
    """Where the sequence of windows stands."""

    length: Count = DRAWS
    windows: Count = 0
    level: Scalar = np.inf  # The mean of U at the end of the last window.
    step_cap: Scalar = np.inf  # On the step times the curvature.
    arrived: Flag = np.False_
    done: Flag = np.False_


class Adaptation(NamedTuple):
    """The chains, their settings, and what was last measured of them."""

    tuning: Tuning
    chains: Population
    curvature: Curvature = Curvature()
    mixing: Mixing = Mixing()
    schedule: Schedule = Schedule()


def first_tuning(geometry: Geometry) -> Tuning:
    """Return the exact scheme, which cannot blow up."""
    return Tuning(PROJECTED_MALT, geometry, len(geometry.centre) ** -0.5, parameters=_TRAJECTORY)


def begin(geometry: Geometry, x: Numbers, steps: Count = 0) -> Adaptation:
    """Return the state before the first window."""
    return Adaptation(first_tuning(geometry), Population.at(x, points_for(geometry), steps))


def start_chains(
    setup: Setup, geometry: Geometry, size: int, gamma: Scalar | None = 1.0
) -> tuple[Adaptation, Findings]:
    """Check the target from a first fit, and start the chains as a cloud there."""
    xp, target, starts = setup.target.xp, setup.target, setup.starts
    x, found = first_positions(setup.rng, target, geometry, size)
    if len(starts) > 1:  # Starts that are as good as the cloud are kept.
        good = target.where_valid(starts)[0] <= target(x)[0].max()
        rows = xp.argsort(xp.where(good, setup.rng.random(len(good)), 1))[
            np.arange(size) % len(good)
        ]
        x = xp.where((np.arange(size) < good.sum())[:, None], starts[rows], x)
    geometry = first_of_kind(geometry, setup.limits.kind, size * DRAWS * 3 // 4)
    state, of_tails = look_at_tails(setup, begin(geometry, x), gamma, thorough=True)
    return state._replace(
        tuning=state.tuning.but(geometry=setup.limits.imposed_on(geometry))
    ), found | of_tails


def look_at_tails(
    setup: Setup, state: Adaptation, gamma: Scalar | None, thorough: bool = False
) -> tuple[Adaptation, Findings]:
    """Refuse an improper target, look for heavy tails, and set γ unless it is given."""
    target, tuning = setup.target, state.tuning
    rays = cast_rays(setup.rng, target, tuning.geometry)
    found = check_rays(target, tuning.geometry, rays)
    if thorough:
        found |= check_ends(target, tuning.geometry) | check_lines(
            setup.rng, target, tuning.geometry
        )
    # A large order stands in for exponential growth; ϑ then sets the radius anyway.
    gamma = target.xp.minimum(growth_order(rays), MAX_ORDER) if gamma is None else gamma
    tuning = with_ball(tuning.but(gamma=gamma), state.chains.cloud, setup.limits.theta)
    return state._replace(tuning=tuning), refuse(found, target.layout) | check_tails(rays)


def arrive(setup: Setup, state: Adaptation) -> Adaptation:
    """Run windows until the scales and the level of U hold still."""
    return setup.target.repeat(
        lambda s: ~s.schedule.arrived, lambda s: adapt(setup, s, np.inf), state
    )


def settle(
    setup: Setup, state: Adaptation, patience: float = np.inf, go: Flag = np.True_
) -> Adaptation:
    """Run windows until the chains have settled, or the next would take `patience` gradients."""
    state = state._replace(schedule=state.schedule._replace(done=~go))
    return setup.target.repeat(
        lambda s: ~s.schedule.done, lambda s: adapt(setup, s, patience), state
    )


def adapt(setup: Setup, state: Adaptation, patience: float) -> Adaptation:
    """Run one window, and apply each rule in turn."""
    xp, limits, (tuning, chains, _, _, schedule) = setup.target.xp, setup.limits, state
    # Under `vmap` a data set that is done waits for the others, and must not hold them up.
    window = setup.run(tuning, chains, schedule.length * ~schedule.done)
    sound = typical(window.value) & (window.projected < 0.5)
    chains, window = mended(chains, window, sound, points_for(tuning.geometry))
    work, void = schedule.length * tuning.gradients, sound.mean() < 0.5
    chains = chains._replace(steps=chains.steps + work)

    step, cap, steady = _next_step(state, window, sound, limits)
    judged = schedule.arrived & ~void
    mixing = when(
        judged, lambda: mixing_in(tuning.geometry, window.draws, schedule.length), Mixing()
    )
    longer = judged & steady & needs_longer_trajectory(tuning, mixing, limits.run_steps)
    spent = (2 * work > patience) | (chains.steps + 2 * work > limits.warm_up_steps)
    spent |= schedule.windows >= 2 * MAX_ROUNDS
    done = schedule.arrived & (spent | (steady & (void | (mixing.settled & ~longer))))
    mixing = mixing._replace(settled=mixing.settled & done)

    # The settings of the last window stay, since its autocorrelation time is theirs.
    geometry, change, curvature = _measure(setup, tuning, chains, refitting=~done)
    step_size = xp.minimum(step / curvature.felt_by(tuning.scheme), longest_step(tuning))
    step_size = step_size if limits.step_size is None else limits.step_size
    retuned = with_step(tuning.but(geometry=geometry), step_size, curvature)
    if tuning.scheme is PROJECTED_MALT:
        leapfrogs = tuning.gradients * (1 + longer)
        retuned = retuned.but(parameters=retuned.parameters._replace(num_leapfrogs=leapfrogs))
    tuning = with_ball(select(done, tuning, retuned), chains.cloud, limits.theta)

    level = xp.where(void, schedule.level, window.value.mean())
    lost = hopeless(refuse(check_bounded(geometry, setup.starts, level), setup.target.layout))
    noise = window.value.std() * (0.5 + 4 / len(sound) ** 0.5)
    calm = (abs(level - schedule.level) < 0.5 + noise) & (change < _STEADY) & (sound.mean() > 0.9)
    late = (schedule.windows >= MAX_ROUNDS) | (chains.steps > limits.run_steps / 3)
    grow = judged & steady & ~longer & ~done & ((change < _STEADY) | tuning.scheme.adjusted)
    schedule = Schedule(
        length=schedule.length * (1 + grow),
        windows=schedule.windows + 1,
        level=level,
        step_cap=cap,
        arrived=schedule.arrived | calm | late,
        done=done | lost,
    )
    return Adaptation(tuning, chains, curvature, mixing, schedule)


def _next_step(
    state: Adaptation, window: Window, sound: Numbers, limits: Limits
) -> tuple[Scalar, Scalar, Flag]:
    """Return the next step times the curvature, its cap, and whether the last step was near it."""
    xp, tuning, cap = array_module(window), state.tuning, state.schedule.step_cap
    step = tuning.step_size * state.curvature.felt_by(tuning.scheme)
    if limits.step_size is not None:
        return step, cap, np.True_
    if tuning.scheme.adjusted:  # Chains that hardly move are where a single step is too long.
        too_long = (window.accepted < MIN_ACCEPTED).any() & (tuning.scheme is not PROJECTED_MALT)
    else:
        too_long = ~sound.all() | ((window.projected.mean() > NEGLIGIBLE) & (limits.theta is None))
    cap = xp.where(too_long, step / xp.where(sound.mean() < 0.95, 4, _STEADY), cap)
    factor = xp.minimum(step_factor(window.accepted.mean()), cap / step)
    near = (factor > 1 / _STEADY) & (
        xp.minimum(factor, longest_step(tuning) / tuning.step_size) < _STEADY
    )
    return step * factor, cap, near & ~too_long


def _measure(
    setup: Setup, tuning: Tuning, chains: Population, refitting: Flag
) -> tuple[Geometry, Scalar, Curvature]:
    """Return the geometry of the recent draws, by what factor it changed, and the curvature in it."""
    target, given, cloud, old = setup.target, setup.limits.geometry, chains.cloud, tuning.geometry
    value, gradient = target.where_valid(cloud)
    unchanged: tuple[Geometry, Scalar] = old, 1.0

    def fitted() -> tuple[Geometry, Scalar]:
        if given.scale is not None:
            return old._replace(centre=cloud.mean(axis=0, dtype=float)), 1.0
        rows = stand_ins(typical(value))
        geometry, change = refit(old, cloud[rows], gradient[rows], setup.limits.kind)
        geometry = when(tuning.gradients >= _CURVED, lambda: widened(geometry, cloud), geometry)
        # Chains that sit on one float would shrink the fit to nothing.
        resolved = (geometry.widths > target.epsilon * abs(geometry.centre) / 4).all()
        return select(resolved, (geometry, change), unchanged)

    geometry, change = when(refitting & (value < np.inf).any(), fitted, unchanged)
    geometry = setup.limits.imposed_on(geometry)
    return geometry, change, measure_curvature(setup.rng, target, geometry, cloud, gradient)


def with_scheme(setup: Setup, state: Adaptation, scheme: Scheme) -> Adaptation:
    """Start afresh from chains that have arrived, with a scheme and with what the user has fixed."""
    tuning, chains, limits = state.tuning, state.chains, setup.limits
    curvature, step = state.curvature, tuning.step_size * state.curvature.typical
    if limits.geometry.scale is not None or limits.geometry.centre is not None:
        geometry, _, curvature = _measure(setup, tuning, chains, np.True_)
        tuning = tuning.but(geometry=geometry)
    if scheme is not tuning.scheme:
        step = chains.x.shape[1] ** -0.5 if scheme.adjusted else STABLE
    tuning = tuning.but(scheme=scheme, parameters=_TRAJECTORY if scheme is PROJECTED_MALT else None)
    tuning = with_step(tuning, limits.step_size or step / curvature.felt_by(scheme), curvature)
    schedule = Schedule(step_cap=np.inf if scheme.adjusted else STABLE, arrived=np.True_)
    return Adaptation(
        with_ball(tuning, chains.cloud, limits.theta), chains, curvature, schedule=schedule
    )
