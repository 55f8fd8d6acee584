"""L-BFGS for many points at once, each with one evaluation a round.

The centre and the scouts share it. A library's would take the points one by one, or compile the
potential again, and either takes longer than the rest of the warm-up.
"""

from collections.abc import Callable

import numpy as np

_HISTORY = 12
_FLAT, _STALLED = 0.02, 1e-6  # Lengths of a gradient and of a step, where U's own scale is 1.


def descend(
    objective: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    y: np.ndarray,
    rounds: int,
    epsilon: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where rows of points end, the value there, and whether each came to rest."""
    y, (value, gradient) = y.copy(), objective(y)
    ends, heights, resting = y.copy(), value.copy(), np.zeros(len(y), bool)
    rows, history = np.arange(len(y)), list[tuple[np.ndarray, ...]]()
    scale, reach = np.ones(len(y)), 1 + _length(y) / 4
    for _ in range(rounds):
        resting[rows] = (_length(gradient) < _FLAT) | (reach < _STALLED)
        going = np.isfinite(value) & ~resting[rows]
        if not going.all():
            kept = [a[going] for a in (rows, y, value, gradient, scale, reach)]
            rows, y, value, gradient, scale, reach = kept
            history = [tuple(a[going] for a in pair) for pair in history]
        if not len(rows):
            break
        step = -_inverse_hessian_times(gradient, history, scale)
        step *= np.minimum(1, reach / _length(step))[:, None]
        new_value, new_gradient = objective(y + step)
        before, after = _dot(gradient, step), _dot(new_gradient, step)
        # Where rounding hides the change in value, the slope still shows the way down.
        level = (new_value <= value + 4 * epsilon * np.abs(value)) & (after < -0.9 * before)
        better = (new_value < value) | level
        curved = better & (after - before > -1e-3 * before)
        turn = np.where(curved[:, None], new_gradient - gradient, 0)
        pair = np.where(curved[:, None], step, 0), turn, np.where(curved, 1 / (after - before), 0)
        history = [*history, pair][-_HISTORY:]
        scale = np.where(curved, (after - before) / _dot(turn, turn), scale * (1 + 3 * better))
        reach = _length(step) * np.where(better, 4, 0.25)
        reach[better] = np.maximum(reach[better], 1)
        y[better], value[better] = (y + step)[better], new_value[better]
        gradient[better], ends[rows], heights[rows] = new_gradient[better], y, value
    return ends, heights, resting


def _inverse_hessian_times(
    gradient: np.ndarray, history: list[tuple[np.ndarray, ...]], scale: np.ndarray
) -> np.ndarray:
    """Nocedal's two loops. A pair of weight 0 is passed over."""
    vector, shares = gradient.copy(), []
    for step, turn, weight in reversed(history):
        shares.append(weight * _dot(step, vector))
        vector -= shares[-1][:, None] * turn
    vector *= scale[:, None]
    for (step, turn, weight), share in zip(history, reversed(shares), strict=True):
        vector += (share - weight * _dot(turn, vector))[:, None] * step
    return vector


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def _length(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(rows, rows))
