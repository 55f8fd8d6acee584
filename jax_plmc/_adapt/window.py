"""The adaptation: run a window of steps, and retune from what it showed.

Windows are short until the chains have arrived at the mass. Then the trajectory doubles while that
helps, and the window doubles until the chains forget their past within one.
"""

import functools

import numpy as np

from jax_plmc._adapt import step_size
from jax_plmc._adapt.coupling import outposts, recoupled
from jax_plmc._adapt.mixing import Mixing, mixing_in
from jax_plmc._adapt.population import Population, Window, mended, typical
from jax_plmc._adapt.preconditioner import points_for, refit
from jax_plmc._adapt.state import Adaptation, Schedule, Setup, imposed
from jax_plmc._adapt.step_size import Curvature
from jax_plmc._adapt.tuning import Tuning, with_ball
from jax_plmc._arrays import select, stand_ins, when
from jax_plmc._findings import MAX_ROUNDS, MIN_ACCEPTED, NEGLIGIBLE, check_bounded, hopeless, refuse
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Flag, Scalar
from jax_plmc.kernels import PROJECTED_MALT

_STEADY = 1.5  # A change of the scales or the step by less leaves a window's lessons valid.
_FEW = 4  # Windows. What has not come to rest after so many needs longer ones, or more leapfrogs.


def arrive(setup: Setup, state: Adaptation) -> Adaptation:
    """Run windows until the scales and the level of U hold still."""
    return setup.target.repeat(lambda s: ~s.schedule.arrived, lambda s: adapt(setup, s), state)


def settle(setup: Setup, state: Adaptation, patience: float = np.inf) -> Adaptation:
    """Run windows until the chains have settled, or the next would take `patience` gradients."""
    step = functools.partial(adapt, setup, patience=patience)
    return setup.target.repeat(lambda s: ~s.schedule.done, step, state)


def adapt(setup: Setup, state: Adaptation, patience: float = np.inf) -> Adaptation:
    """Run one window, and apply each rule in turn."""
    limits, (tuning, chains, _, _, schedule) = setup.limits, state
    # Under `vmap` a data set that is done waits for the others, and must not hold them up.
    length = schedule.length * ~schedule.done
    chains, window, mixing = run_window(setup, tuning, chains, length, schedule.arrived)
    step, cap, steady = _next_step(setup, state, window)

    judged = schedule.arrived & ~window.void
    trudging = ~schedule.arrived & (schedule.windows % _FEW == _FEW - 1) & ~window.void
    short = step_size.too_short(tuning, mixing, limits.run_steps, limits.effort)
    short &= ~step_size.blocked(tuning, state.curvature, window.accepted.mean(), chains.x.shape[1])
    longer = (judged | trudging) & steady & short
    work = 2 * length * tuning.gradients  # Of the next window.
    spent = (work > patience) | (chains.steps + work > limits.warm_up_steps)
    spent |= schedule.windows >= 2 * MAX_ROUNDS
    done = schedule.arrived & (spent | (steady & (window.void | (mixing.settled & ~longer))))

    if limits.coupling is not False and judged and not spent and (tuning.coupling or not done):
        moved, better = recoupled(setup, tuning, chains, search=bool(steady))
        if better:  # What the window showed of the target's slowness is void.
            done = longer = steady = np.False_
        tuning, chains = (tuning, chains) if done else moved

    # The settings of the last window stay, since its autocorrelation time is theirs.
    geometry, change, curvature = measure(setup, tuning, chains, refitting=~done)
    h = step_size.capped(step / curvature.felt_by(tuning.scheme), tuning)
    h = h if limits.step_size is None else limits.step_size
    retuned = step_size.with_step(tuning.but(geometry=geometry), h, curvature, longer)
    tuning = with_ball(select(done, tuning, retuned), chains.cloud, limits.theta)

    level, calm = _level(setup, schedule, window)
    lost = hopeless(refuse(check_bounded(geometry, setup.starts, level), setup.target.layout))
    late = (schedule.windows >= MAX_ROUNDS) | (chains.steps > limits.run_steps / 3)
    known = (change < _STEADY) | (schedule.windows >= _FEW) | tuning.scheme.adjusted  # The scales.
    grow = judged & steady & known & ~longer & ~done
    arrived = schedule.arrived | late | (calm & (change < _STEADY))
    schedule = Schedule(length * (1 + grow), schedule.windows + 1, level, cap, arrived, done | lost)
    mixing = mixing._replace(settled=mixing.settled & done)
    return Adaptation(tuning, chains, curvature, mixing, schedule)


def run_window(
    setup: Setup, tuning: Tuning, chains: Population, length: Count, judge: Flag = np.False_
) -> tuple[Population, Window, Mixing]:
    """Take so many steps, replace the chains that went astray, and perhaps judge their mixing.

    After a void window, none has moved.
    """
    window = setup.run(tuning, chains, length)
    moved, window = mended(chains.outliers, window, points_for(tuning.geometry))
    mixing = when(
        judge & ~window.void, lambda: mixing_in(tuning.geometry, window.draws, length), Mixing()
    )
    moved = select(window.void, chains, moved._replace(steps=chains.steps, rungs=chains.rungs))
    return moved._replace(steps=chains.steps + length * tuning.gradients), window, mixing


def measure(
    setup: Setup, tuning: Tuning, chains: Population, refitting: Flag
) -> tuple[Geometry, Scalar, Curvature]:
    """Return the geometry of the recent draws, by what factor it changed, and its curvature."""
    target = setup.target.through(tuning.coupling)
    old = tuning.geometry
    given = setup.limits.geometry
    cloud = chains.cloud
    value, gradient = target.where_valid(cloud)
    unchanged: tuple[Geometry, Scalar] = old, 1.0

    def fitted() -> tuple[Geometry, Scalar]:
        if given.scale is not None:
            return old._replace(centre=cloud.mean(axis=0, dtype=float)), 1.0
        rows = stand_ins(typical(value))
        geometry, change = refit(old, cloud[rows], gradient[rows], setup.limits.kind)
        # Chains that sit on one float would shrink the fit to nothing.
        resolved = (geometry.widths > target.epsilon * abs(geometry.centre) / 4).all()
        return select(resolved, (geometry, change), unchanged)

    geometry, change = when(refitting & (value < np.inf).any(), fitted, unchanged)
    geometry = imposed(given, geometry)
    far = outposts(target, np.array(tuning.hubs), cloud, value) if tuning.hubs else cloud[:0]
    return geometry, change, step_size.curvature(setup.rng, target, geometry, cloud, gradient, far)


def _next_step(setup: Setup, state: Adaptation, window: Window) -> tuple[Scalar, Scalar, Flag]:
    """Return the next step times the curvature, its cap, and whether the last step was near it."""
    xp, limits, tuning, cap = setup.target.xp, setup.limits, state.tuning, state.schedule.step_cap
    step = tuning.step_size * state.curvature.felt_by(tuning.scheme)
    if limits.step_size is not None:
        return step, cap, np.True_
    if tuning.scheme.adjusted:  # Chains that hardly move are where a single step is too long.
        too_long = (window.accepted < MIN_ACCEPTED).any() & (tuning.scheme is not PROJECTED_MALT)
    else:
        cut = (window.projected.mean() > NEGLIGIBLE) & (limits.theta is None)
        too_long = cut | ~window.sound.all()
    cap = xp.where(too_long, step / xp.where(window.sound.mean() < 0.95, 4, _STEADY), cap)
    factor = xp.minimum(step_size.step_factor(window.accepted.mean()), cap / step)
    growth = step_size.capped(tuning.step_size * factor, tuning) / tuning.step_size
    return step * factor, cap, (factor > 1 / _STEADY) & (growth < _STEADY) & ~too_long


def _level(setup: Setup, schedule: Schedule, window: Window) -> tuple[Scalar, Flag]:
    """Return the mean of U over the chains, and whether it is where it was, within its spread."""
    level = setup.target.xp.where(window.void, schedule.level, window.value.mean())
    spread = 0.5 + window.value.std() * (0.5 + 4 / len(window.x) ** 0.5)
    return level, (abs(level - schedule.level) < spread) & (window.sound.mean() > 0.9)
