"""Where points end when they go downhill, and whether barriers part those ends."""

import numpy as np

from jax_plmc._adapt import Adaptation, Descent, Objective, Setup, descend, descend_each
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES, STRIDE, trusted
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

BARRIER = 4.0
"""A rise of U that chains seldom cross."""

_HALVINGS = 3  # Of the way over a pass.


def minima(setup: Setup, state: Adaptation, x: Numbers, at_rest: bool = False) -> Numbers:
    """Descend, and return the distinct ends that could hold mass, the lowest first.

    A point that is still sliding along a ridge has found no mode. Unless they must be `at_rest`,
    those that are below the chains count all the same.
    """
    if not len(x):
        return x
    target = setup.target
    geometry = state.tuning.geometry
    dim = x.shape[1]
    starts = geometry.backward(x.astype(float))
    y, value, resting = descend_each(_objective(target.unfolded, geometry), starts, target.epsilon)
    if target.fold:  # Its walls would stop a descent, so only the ends are folded.
        y = geometry.backward(target.nearest_images(geometry.forward(y)))

    usual = np.median(target(state.chains.x)[0])
    # A wide mode can hold real mass at a greater height: ten times the width makes up 2.3 d.
    margin = 15 + 2.3 * dim
    counts = resting & (value < usual + margin)
    if not at_rest:
        counts |= value < usual
    if periods := target.layout.periods:  # An end on another turn of a circle is the same end.
        y = geometry.backward(periods.unrolled(geometry.forward(y), geometry.centre))
    lowest_first = np.argsort(value)
    rows = _distinct(y, lowest_first[counts[lowest_first]])
    if not rows:
        return x[:0]

    ends = geometry.forward(y[rows])
    sound = trusted(target, ends, geometry.widths)
    lowest = value[rows].min(where=sound, initial=np.inf)
    return ends[sound & (value[rows] < lowest + dim + margin)]


def basin_levels(setup: Setup, state: Adaptation, x: Numbers) -> np.ndarray:
    """Return U where each point ends when it goes downhill."""
    geometry = state.tuning.geometry
    starts = geometry.backward(x.astype(float))
    return descend_each(_objective(setup.target, geometry), starts, setup.target.epsilon)[1]


def plain_ends(target: Evaluator, x: Numbers) -> Numbers:
    """Return where points end when they go downhill in the user's own units."""
    unit = Geometry(np.zeros(x.shape[1]), np.ones(x.shape[1]))
    return descend_each(_objective(target.unfolded, unit), x.astype(float), target.epsilon)[0]


def _distinct(y: Numbers, rows: np.ndarray) -> list[int]:
    """Keep those of the rows that are not next to an earlier one."""
    kept = list[int]()
    for row in rows:
        if np.all(np.linalg.norm(y[kept] - y[row], axis=1) > 2 * STRIDE):
            kept.append(row)
    return kept


def beyond(state: Adaptation, x: Numbers) -> np.ndarray:
    """Mark the points that lie farther out, in their own direction, than every recent draw."""
    if not len(x):
        return np.zeros(0, bool)
    cloud = state.chains.cloud
    geometry = state.tuning.geometry._replace(centre=cloud.mean(axis=0, dtype=float))
    y = geometry.backward(x)
    return np.sum(y**2, axis=1) > (geometry.backward(cloud) @ y.T).max(axis=0)


def parted(target: Evaluator, here: Numbers, there: Numbers) -> np.ndarray:
    """Mark the rows of `there` that a barrier parts from `here`, on the straight way."""
    shares = np.linspace(0, 1, PROBES)[:, None, None]
    value, _ = target.unfolded.where_valid(here + shares * (there - here))
    lowest_before = np.minimum.accumulate(value)
    lowest_after = np.minimum.accumulate(value[::-1])[::-1]
    rise = value - np.maximum(lowest_before, lowest_after)
    return np.asarray((rise > BARRIER).any(axis=0))


def passes(target: Evaluator, geometry: Geometry, here: Numbers, there: Numbers) -> np.ndarray:
    """Return the highest U on a low way between each pair of rows, which may be curved.

    The middle of the straight way goes downhill across it, and then so does that of each part.
    """
    path = geometry.backward(np.stack([here, there]))
    for _ in range(_HALVINGS):
        path = np.insert(path, range(1, len(path)), _low_middles(target, geometry, path), axis=0)
    shares = np.linspace(0, 1, PROBES // 8, endpoint=False)[:, None, None, None]
    points = path[:-1] + shares * np.diff(path, axis=0)
    value, _ = target.where_valid(geometry.forward(points))
    return np.asarray(value.max(axis=(0, 1)))


def _low_middles(target: Evaluator, geometry: Geometry, path: Numbers) -> Numbers:
    """Return a low point across the middle of each stretch of paths shaped (places, paths, d)."""
    stretches = np.diff(path, axis=0).reshape(-1, path.shape[2])
    middles = path[:-1].reshape(stretches.shape) + stretches / 2
    directions = stretches / np.linalg.norm(stretches, axis=1)[:, None]
    across = _objective(target, geometry, barred=directions)
    descent = Descent.at(middles, *across(middles))
    for _ in range(PROBES // 2):
        descent = descend(descent, across, target.epsilon)
    return descent.y.reshape(path[1:].shape)


def _objective(target: Evaluator, geometry: Geometry, barred: Numbers | None = None) -> Objective:
    """Return U and its gradient in y, less any part along a unit vector for each row."""

    def objective(y: Numbers) -> tuple[Numbers, Numbers]:
        value, gradient = target.where_valid(geometry.forward(y))
        g = geometry.pull(gradient)
        return value, g if barred is None else g - barred * np.vecdot(barred, g)[:, None]

    return objective
