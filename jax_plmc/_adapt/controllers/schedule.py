"""The sequence of windows: when the chains have arrived, when a window doubles, and when to stop.

Windows are short until the chains have arrived at the mass. Then the trajectory doubles while that
helps, and the window doubles until the chains forget their past within one.
"""

from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.budget import Budget
from jax_plmc._adapt.evidence import FEW_WINDOWS, STEADY, Evidence, Verdict
from jax_plmc._adapt.population import DRAWS, Window
from jax_plmc._arrays import array_module
from jax_plmc._findings import MAX_ROUNDS
from jax_plmc._types import Count, Flag, Scalar

_SOUND = 0.9  # The share of the chains that must be, before all count as arrived.


class Schedule(NamedTuple):
    """Where the sequence of windows stands."""

    length: Count = DRAWS  # Of the next, in steps.
    windows: Count = 0
    level: Scalar = np.inf  # The mean of U at the end of the last window.
    arrived: Flag = np.False_
    done: Flag = np.False_


def judge(seen: Evidence, steady: Flag, lengthen: Flag, budget: Budget, patience: float) -> Verdict:
    """Say whether a window was the last. None that follows may take over `patience` gradients."""
    next_window = 2 * seen.length * seen.tuning.gradients
    too_long = array_module(seen).greater(next_window, patience)
    too_costly = seen.gradients + next_window > budget.warm_up
    out_of_budget = too_long | too_costly | (seen.number >= 2 * MAX_ROUNDS)

    settled = seen.mixing.settled & ~lengthen
    nothing_to_gain = steady & (settled | seen.window.failed)  # A steady step would fail again.
    done = seen.arrived & (out_of_budget | nothing_to_gain)
    return Verdict(steady, lengthen, out_of_budget, done)


def update(
    state: Schedule, seen: Evidence, verdict: Verdict, scales_changed_by: Scalar, budget: Budget
) -> Schedule:
    """Note whether the chains have arrived, and double the window if nothing else will change."""
    window = seen.window
    level = array_module(seen).where(window.failed, state.level, window.value.mean())
    scales_steady = scales_changed_by < STEADY
    at_rest = scales_steady & _holds_its_level(window, level - state.level)
    overdue = (seen.number >= MAX_ROUNDS) | (seen.gradients > budget.to_arrive)

    # With no Metropolis test, a long window on poor scales may lose the chains.
    scales_will_do = scales_steady | (seen.number >= FEW_WINDOWS) | seen.tuning.scheme.adjusted
    only_too_short = verdict.steady & scales_will_do & ~verdict.lengthen & ~verdict.done
    return Schedule(
        length=seen.length * (1 + (seen.shows_mixing & only_too_short)),
        windows=seen.number + 1,
        level=level,
        arrived=seen.arrived | at_rest | overdue,
        done=verdict.done,
    )


def _holds_its_level(window: Window, change: Scalar) -> Flag:
    """Whether the mean of U over the chains is where it was, within its spread and its noise."""
    spread = 0.5 + window.value.std() * (0.5 + 4 / len(window.x) ** 0.5)
    return (abs(change) < spread) & (window.sound.mean() > _SOUND)
