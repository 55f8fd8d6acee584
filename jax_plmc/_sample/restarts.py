"""The faults that more steps would not mend, and how to start over from each."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jax_plmc._findings import NEGLIGIBLE, Review, failed
from jax_plmc._sample import method
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.rounds import Rounds
from jax_plmc._sample.saved import Tuned

_TAIL = 2.0  # Standard deviations, over which a tail that reaches the ball may fall by e.
_WIDER = 3.0  # The ball that then holds it.


class Restart(NamedTuple):
    """The problem to start over with, and its settings unless they need a new warm-up."""

    problem: Problem
    tuned: Tuned | None = None


def for_a_wrong_answer(problem: Problem, run: Rounds, found: Review) -> Restart | None:
    """Widen the ball, add a Metropolis test, or trade the map for a ladder."""
    ran_away = _ran_away(run, found)
    is_free = problem.settings.theta is None and not run.tuned.keeps_its_ball
    is_cut = is_free and _has_a_cut_tail(run)
    if is_cut and not (ran_away or run.wasted):
        wider = run.tuned.tuning.but(theta=_WIDER * run.tuned.tuning.theta)
        return Restart(problem, run.tuned._replace(tuning=wider, gradients=0))
    if problem.settings.scheme is None and (ran_away or is_cut):
        why = "some chains of projected_lm ran away"
        return Restart(dataclasses.replace(problem, needs_exact=why))
    has_another_way = run.tuned.tuning.maps and method.may_follow_a_ridge(problem)
    if has_another_way and failed(run.in_the_necks | run.of_the_chains, "short_of_a_neck", "stuck"):
        return Restart(dataclasses.replace(problem, failed_by_a_map=True))
    return None


def for_pits(problem: Problem, run: Rounds) -> Restart | None:
    """Cut each leapfrog in two, once. It is those that are too long which throw a chain far out."""
    if run.wasted or problem.settings.step_size:
        return None
    tuning = run.tuned.tuning
    trajectory = tuning.parameters._replace(num_leapfrogs=2 * tuning.gradients)
    gentler = tuning.but(step_size=tuning.step_size / 4, parameters=trajectory)
    return Restart(problem, run.tuned._replace(tuning=gentler, gradients=0))


def _ran_away(run: Rounds, found: Review) -> bool:
    """Whether a scheme with no Metropolis test has shown itself to be unstable."""
    if run.job.stepper.scheme.adjusted:
        return False
    lost = run.outcome.diverged.any() or failed(found.findings, "runaways")
    return bool(lost or run.projected > NEGLIGIBLE)


def _has_a_cut_tail(run: Rounds) -> bool:
    """Whether the ball keeps such a scheme from some mass, though it projects few steps.

    A step crosses the ball from within about √(h / π) of it, and a tail goes on for far longer.
    """
    tuning = run.tuned.tuning
    beyond = run.projected * _TAIL / np.sqrt(tuning.step_size / np.pi)
    return not tuning.scheme.adjusted and bool(beyond > NEGLIGIBLE)
