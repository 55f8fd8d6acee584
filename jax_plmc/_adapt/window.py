"""The adaptation: run a window of steps, and retune from what it showed."""

import functools
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.controllers import ball, coupling, preconditioner, schedule, step, trajectory
from jax_plmc._adapt.controllers.schedule import Schedule
from jax_plmc._adapt.controllers.step import Step
from jax_plmc._adapt.curvature import Curvature
from jax_plmc._adapt.evidence import Evidence
from jax_plmc._adapt.fisher import points_for
from jax_plmc._adapt.mixing import Mixing, mixing_in
from jax_plmc._adapt.population import Population, Window, mended
from jax_plmc._adapt.setup import Setup
from jax_plmc._arrays import select, when
from jax_plmc._findings import check_bounded, hopeless, refuse
from jax_plmc._space import Geometry
from jax_plmc._types import Count
from jax_plmc.kernels import Tuning


class Adaptation(NamedTuple):
    """The chains, their settings, what was last measured of them, and the controllers' states."""

    tuning: Tuning
    chains: Population
    curvature: Curvature = Curvature()
    mixing: Mixing = Mixing()
    schedule: Schedule = Schedule()
    step: Step = Step()


def arrive(setup: Setup, state: Adaptation) -> Adaptation:
    """Run windows until the scales and the level of U hold still."""
    return setup.target.repeat(lambda s: ~s.schedule.arrived, lambda s: adapt(setup, s), state)


def settle(setup: Setup, state: Adaptation, patience: float = np.inf) -> Adaptation:
    """Run windows until the chains have settled, or the next would take `patience` gradients."""
    one_window = functools.partial(adapt, setup, patience=patience)
    return setup.target.repeat(lambda s: ~s.schedule.done, one_window, state)


def adapt(setup: Setup, state: Adaptation, patience: float = np.inf) -> Adaptation:
    """Run one window, judge it, and retune."""
    chains, seen = _observe(setup, state)

    new_step = step.update(state.step, seen, setup.fixed)
    lengthen = new_step.steady & trajectory.should_double(seen, setup.budget)
    verdict = schedule.judge(seen, new_step.steady, lengthen, setup.budget, patience)
    tuning, chains, verdict = coupling.update(setup, seen, chains, verdict)
    fit = preconditioner.update(setup, tuning, chains.cloud, refitting=~verdict.done)

    retuned = tuning.but(geometry=fit.geometry)
    retuned = step.applied(new_step, retuned, fit.curvature, setup.fixed)
    retuned = trajectory.applied(retuned, fit.curvature, verdict.lengthen)
    # The settings of the last window stay, since its autocorrelation time is theirs.
    tuning = select(verdict.done, tuning, retuned)
    tuning = ball.around(tuning, chains.cloud, setup.fixed.theta)

    new_schedule = schedule.update(state.schedule, seen, verdict, fit.change, setup.budget)
    new_schedule = _ended_if_improper(setup, new_schedule, fit.geometry)
    mixing = seen.mixing._replace(settled=seen.mixing.settled & verdict.done)
    return Adaptation(tuning, chains, fit.curvature, mixing, new_schedule, new_step)


def run_window(
    setup: Setup, tuning: Tuning, chains: Population, length: Count
) -> tuple[Population, Window]:
    """Take so many steps, and replace the chains that went astray. If most did, none moves."""
    window = _unrolled(setup.run(tuning, chains, length), tuning)
    moved, window = mended(chains.outliers, window, points_for(tuning.geometry))
    moved = select(window.failed, chains, moved._replace(steps=chains.steps, rungs=chains.rungs))
    return moved._replace(steps=chains.steps + length * tuning.gradients), window


def _unrolled(window: Window, tuning: Tuning) -> Window:
    """Cut each circle opposite the window's mean, so that all other rules can take it as a line."""
    periods = tuning.periods
    if periods is None:
        return window
    centre = periods.unrolled(periods.mean(window.draws), tuning.geometry.centre)
    draws = periods.unrolled(window.draws, centre)
    return window._replace(draws=draws, x=periods.unrolled(window.x, centre))


def _observe(setup: Setup, state: Adaptation) -> tuple[Population, Evidence]:
    # Under `vmap` a data set that is done waits for the others, and must not hold them up.
    length = state.schedule.length * ~state.schedule.done
    chains, window = run_window(setup, state.tuning, state.chains, length)
    seen = Evidence(
        tuning=state.tuning,
        curvature=state.curvature,
        window=window,
        mixing=Mixing(),
        length=length,
        number=state.schedule.windows,
        arrived=state.schedule.arrived,
        gradients=chains.steps,
    )
    measure = functools.partial(mixing_in, state.tuning.geometry, window.draws, length)
    return chains, seen._replace(mixing=when(seen.shows_mixing, measure, seen.mixing))


def _ended_if_improper(setup: Setup, state: Schedule, geometry: Geometry) -> Schedule:
    """Refuse a target on which the chains spread or sink without end. A trace can only stop."""
    found = refuse(check_bounded(geometry, setup.starts, state.level), setup.target.layout)
    return state._replace(done=state.done | hopeless(found))
