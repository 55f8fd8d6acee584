"""L-BFGS for rows of points at once, each with one evaluation a round.

A library's would take the points one by one, or compile the potential again, and either takes
longer than the rest of the warm-up.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jax_plmc._arrays import array_module, iterate
from jax_plmc._engine import Evaluator
from jax_plmc._types import Count, Flag, Numbers

Objective: TypeAlias = Callable[[Numbers], tuple[Numbers, Numbers]]
"""From rows of points to their values and gradients, in units in which U's own scale is 1."""

MAX_EVALUATIONS = 120
_HISTORY = 12
_FLAT = 0.02  # The length of a gradient at rest.


class Descent(NamedTuple):
    """The state of each row. The history is shaped (rows, pairs, ...), with the newest last."""

    y: Numbers
    value: Numbers
    gradient: Numbers
    scale: Numbers  # The inverse Hessian, apart from the history.
    reach: Numbers  # The longest step to try.
    steps: Numbers
    turns: Numbers  # Of the gradient, over those steps.
    weights: Numbers  # A pair of weight 0 is passed over.

    @classmethod
    def at(cls, y: Numbers, value: Numbers, gradient: Numbers) -> "Descent":
        """Start with no history."""
        blank = np.zeros((len(y), _HISTORY, y.shape[1]))
        scale = np.ones(len(y))
        reach = 1 + _length(y) / 4
        return cls(y, value, gradient, scale, reach, blank, blank, blank[..., 0])

    @property
    def resting(self) -> Numbers:
        return (_length(self.gradient) < _FLAT) | (self.reach < 1e-6)

    @property
    def going(self) -> Numbers:
        return (self.value < np.inf) & ~self.resting


def descend(state: Descent, objective: Objective, epsilon: float) -> Descent:
    """Try one step from each row."""
    xp = array_module(state)
    step = -_inverse_hessian_times(state)
    step *= xp.minimum(1, state.reach / _length(step))[:, None]
    value, gradient = objective(state.y + step)
    before = _dot(state.gradient, step)
    after = _dot(gradient, step)

    # Where rounding hides the change in value, the slope still shows the way down.
    level = value <= state.value + 4 * epsilon * xp.abs(state.value)
    better = (value < state.value) | (level & (after < -0.9 * before))
    bend = after - before
    curved = better & (bend > -1e-3 * before)  # Only such a step enters the history.
    turn = xp.where(curved[:, None], gradient - state.gradient, 0)

    def appended(history: Numbers, newest: Numbers) -> Numbers:
        return xp.concatenate([history[:, 1:], newest[:, None]], 1)

    return Descent(
        y=xp.where(better[:, None], state.y + step, state.y),
        value=xp.where(better, value, state.value),
        gradient=xp.where(better[:, None], gradient, state.gradient),
        scale=xp.where(curved, bend / _dot(turn, turn), state.scale * (1 + 3 * better)),
        reach=xp.where(better, xp.maximum(4 * _length(step), 1), _length(step) / 4),
        steps=appended(state.steps, xp.where(curved[:, None], step, 0)),
        turns=appended(state.turns, turn),
        weights=appended(state.weights, xp.where(curved, 1 / bend, 0)),
    )


def descend_together(
    target: Evaluator, objective: Objective, y: Numbers, move: Flag | bool = True
) -> Descent:
    """Descend until no row is going, in a loop that can be traced. Rows that stop stay put."""

    def evaluated(state: tuple[Count, Descent]) -> tuple[Count, Descent]:
        count, old = state
        going = old.going
        new = descend(old, objective, target.epsilon)
        fields = (target.xp.where(going, a.T, b.T).T for a, b in zip(new, old, strict=True))
        return count + 1, Descent(*fields)

    def going(state: tuple[Count, Descent]) -> Flag:
        count, descent = state
        return move & (count < MAX_EVALUATIONS) & descent.going.any()

    first: tuple[Count, Descent] = 0, Descent.at(y, *objective(y))
    _, last = target.repeat(going, evaluated, first)
    return last


def descend_each(objective: Objective, y: Numbers, epsilon: float) -> tuple[np.ndarray, ...]:
    """On the host, return where rows end, the value there, and whether each came to rest."""
    state = Descent.at(y, *objective(y))
    rows = np.arange(len(y))
    ends = np.array(y)
    heights = np.array(state.value)
    resting = np.array(state.resting)
    for _ in range(MAX_EVALUATIONS):
        if not (going := state.going).all():
            state = Descent(*(a[going] for a in state))
            rows = rows[going]
        if not len(rows):
            break
        state = descend(state, objective, epsilon)
        ends[rows] = state.y
        heights[rows] = state.value
        resting[rows] = state.resting
    return ends, heights, resting


def _inverse_hessian_times(state: Descent) -> Numbers:
    """Nocedal's two loops."""
    xp = array_module(state)
    steps = state.steps
    turns = state.turns
    weights = state.weights

    def back(i: Count, both: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        vector, shares = both
        k = _HISTORY - 1 - i
        share = (weights[:, k] * _dot(steps[:, k], vector))[:, None]
        return vector - share * turns[:, k], xp.where(k == np.arange(_HISTORY), share, shares)

    def forth(k: Count, vector: Numbers) -> Numbers:
        share = shares[:, k] - weights[:, k] * _dot(turns[:, k], vector)
        return vector + share[:, None] * steps[:, k]

    vector, shares = iterate(xp, _HISTORY, back, (state.gradient, weights))
    return iterate(xp, _HISTORY, forth, vector * state.scale[:, None])


def _dot(a: Numbers, b: Numbers) -> Numbers:
    return array_module(a, b).vecdot(a, b)


def _length(rows: Numbers) -> Numbers:
    return _dot(rows, rows) ** 0.5
