"""Where points end when they go downhill."""

import numpy as np

from jax_plmc._adapt import Adaptation, Descent, Objective, Setup, descend, descend_each
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES, STRIDE, trusted
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers


def minima(setup: Setup, state: Adaptation, x: Numbers, at_rest: bool = False) -> Numbers:
    """Descend, and return the distinct ends that could hold mass, the lowest first.

    A point that is still sliding along a ridge has found no mode. Unless they must be `at_rest`,
    those that are below the chains count all the same.
    """
    target = setup.target
    geometry = state.tuning.geometry
    if not len(x):
        return x

    starts = geometry.backward(x.astype(float))
    y, value, resting = descend_each(_objective(target, geometry), starts, target.epsilon)
    usual = np.median(target(state.chains.x)[0])
    # A wide mode can hold real mass at a greater height: ten times the width makes up 2.3 d.
    margin = 15 + 2.3 * x.shape[1]
    kept = list[int]()
    counts = (value < usual + margin) & (resting | ((value < usual) & (not at_rest)))
    for i in np.argsort(value):
        if counts[i] and np.all(np.linalg.norm(y[kept] - y[i], axis=1) > 2 * STRIDE):
            kept.append(i)
    if not kept:
        return x[:0]
    ends = geometry.forward(y[kept])
    value = value[kept]
    sound = trusted(target, ends, geometry.widths)
    return ends[sound & (value < value.min(where=sound, initial=np.inf) + x.shape[1] + margin)]


def passes(target: Evaluator, geometry: Geometry, here: Numbers, there: Numbers) -> np.ndarray:
    """Return the highest U on a low way between each pair of rows, which may be curved.

    The middle of the straight way goes downhill across it, and then so does that of each part.
    """
    path = geometry.backward(np.stack([here, there]))
    for _ in range(3):
        along = np.diff(path, axis=0).reshape(-1, path.shape[2])
        objective = _objective(target, geometry, along / np.linalg.norm(along, axis=1)[:, None])
        middles = path[:-1].reshape(along.shape) + along / 2
        descent = Descent.at(middles, *objective(middles))
        for _ in range(PROBES // 2):
            descent = descend(descent, objective, target.epsilon)
        path = np.insert(path, range(1, len(path)), descent.y.reshape(path[1:].shape), axis=0)
    shares = np.linspace(0, 1, PROBES // 8, endpoint=False)[:, None, None, None]
    value = target.where_valid(geometry.forward(path[:-1] + shares * np.diff(path, axis=0)))[0]
    return np.asarray(value.max(axis=(0, 1)))


def beyond(state: Adaptation, x: Numbers) -> np.ndarray:
    """Mark the points that lie farther out, in their own direction, than every recent draw."""
    if not len(x):
        return np.zeros(0, bool)
    geometry = state.tuning.geometry._replace(centre=state.chains.cloud.mean(axis=0, dtype=float))
    y = geometry.backward(x)
    return np.sum(y**2, axis=1) > (geometry.backward(state.chains.cloud) @ y.T).max(axis=0)


def _objective(target: Evaluator, geometry: Geometry, barred: Numbers | None = None) -> Objective:
    """Return U and its gradient in y, less any part along a unit vector for each row."""

    def objective(y: Numbers) -> tuple[Numbers, Numbers]:
        value, gradient = target.where_valid(geometry.forward(y))
        g = geometry.pull(gradient)
        return value, g if barred is None else g - barred * np.vecdot(barred, g)[:, None]

    return objective
