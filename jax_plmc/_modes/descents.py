"""Where points end when they go downhill."""

import itertools

import numpy as np

from jax_plmc._adapt import Adaptation, Setup, descend_each
from jax_plmc._engine import Evaluator
from jax_plmc._findings import STRIDE, trusted
from jax_plmc._modes.gaussians import parted
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers


def minima(setup: Setup, state: Adaptation, x: Numbers, at_rest: bool = False) -> Numbers:
    """Descend, and return the distinct ends that could hold mass, the lowest first.

    A point that is still sliding along a ridge has found no mode. Unless they must be `at_rest`,
    those that are below the chains count all the same.
    """
    target, geometry = setup.target, state.tuning.geometry
    if not len(x):
        return x

    y, value, resting = _descended(target, geometry, x)
    usual = np.median(target(state.chains.x)[0])
    # A wide mode can hold real mass at a greater height: ten times the width makes up 2.3 d.
    margin, kept = 15 + 2.3 * x.shape[1], list[int]()
    counts = (value < usual + margin) & (resting | ((value < usual) & (not at_rest)))
    for i in np.argsort(value):
        if counts[i] and np.all(np.linalg.norm(y[kept] - y[i], axis=1) > 2 * STRIDE):
            kept.append(i)
    if not kept:
        return x[:0]
    ends, value = geometry.forward(y[kept]), value[kept]
    sound = trusted(target, ends, geometry.widths)
    return ends[sound & (value < value.min(where=sound, initial=np.inf) + x.shape[1] + margin)]


def linked(target: Evaluator, geometry: Geometry, here: Numbers, there: Numbers) -> np.ndarray:
    """Mark the pairs of rows that a valley joins, even a curved one.

    The middle of the straight way goes downhill, and then so does the middle of each half.
    """
    path = np.stack([here, there])
    for _ in range(2):
        middles = (path[:-1] + path[1:]) / 2
        y = _descended(target, geometry, middles.reshape(-1, path.shape[2]))[0]
        path = np.insert(path, range(1, len(path)), geometry.forward(y).reshape(middles.shape), 0)
    return ~np.any([parted(target, *pair) for pair in itertools.pairwise(path)], axis=0)


def beyond(state: Adaptation, x: Numbers) -> np.ndarray:
    """Mark the points that lie farther out, in their own direction, than every recent draw."""
    if not len(x):
        return np.zeros(0, bool)
    geometry = state.tuning.geometry._replace(centre=state.chains.cloud.mean(axis=0, dtype=float))
    y = geometry.backward(x)
    return np.sum(y**2, axis=1) > (geometry.backward(state.chains.cloud) @ y.T).max(axis=0)


def _descended(target: Evaluator, geometry: Geometry, x: Numbers) -> tuple[np.ndarray, ...]:
    def objective(y: Numbers) -> tuple[Numbers, Numbers]:
        value, gradient = target.where_valid(geometry.forward(y))
        return value, geometry.pull(gradient)

    return descend_each(objective, geometry.backward(x.astype(float)), target.epsilon)
