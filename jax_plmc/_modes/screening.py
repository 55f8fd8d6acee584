"""Starts in small basins, picked from many random points by one gradient each.

A descent costs some forty. So only those points descend where downhill is least like the way to a
known mode.
"""

import numpy as np

from jax_plmc._adapt import Setup
from jax_plmc._engine import prices
from jax_plmc._findings import LARGE, PROBES
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_BATCH = 4096
_HOMEWARD = 0.98  # The cosine between the way downhill and the way to a known mode.


def screened_starts(setup: Setup, known: list[Geometry], most: int, thorough: bool) -> np.ndarray:
    """Return at most so many points whose gradient leads to no known mode."""
    target = setup.target
    dim = target.layout.dim
    if dim > LARGE // 4 or len(known) > PROBES // 2:
        return np.empty((0, dim))
    price = prices.of_screening(target.cost, target.platform, len(known))
    batches = setup.budget.for_the_search(price, thorough) // _BATCH

    points = []
    cosines = []
    for _ in range(np.clip(batches, 1, dim**2)):  # Few dimensions leave little room to hide.
        x = _random_points(setup, known)
        homeward = _homeward(setup, known, x)
        best = np.argsort(homeward)[: PROBES // 2]
        points.append(x[best])
        cosines.append(homeward[best])

    homeward = np.concatenate(cosines)
    best = np.argsort(homeward)[:most]
    return np.concatenate(points)[best[homeward[best] < _HOMEWARD]]


def _random_points(setup: Setup, known: list[Geometry]) -> Numbers:
    """The likeliest place is as far from the start as the known modes are, on its other side."""
    home = known[0]
    start = home.backward(setup.starts.mean(axis=0))
    centres = home.backward(np.array([geometry.centre for geometry in known]))
    reach = max(np.linalg.norm(centres - start, axis=1).max() / np.sqrt(len(start)), 2)

    beyond, aside = setup.rng.uniform([0, 0.4], [1, 1.5], (_BATCH, 2)).T[..., None]
    aside[::4] *= np.geomspace(1, 10, _BATCH // 4)[:, None]
    y = start + beyond * (start - centres.mean(axis=0))
    return home.forward(y + reach * aside * setup.rng.standard_normal(y.shape, np.float32))


def _homeward(setup: Setup, known: list[Geometry], x: Numbers) -> np.ndarray:
    """Return each point's cosine to the known mode that it heads for most, or NaN outside."""
    home, *others = known
    value, gradient = setup.target.unfolded.where_valid(x)
    cosines = np.where(np.isfinite(value), _cosine(home, x, gradient), np.nan)
    for other in others:
        rows = cosines < _HOMEWARD
        cosines[rows] = np.maximum(cosines[rows], _cosine(other, x[rows], gradient[rows]))
    return cosines


def _cosine(mode: Geometry, x: Numbers, gradient: Numbers) -> np.ndarray:
    y = mode.backward(x)
    g = mode.pull(gradient)
    return np.asarray(np.vecdot(y, g) / np.sqrt(np.vecdot(y, y) * np.vecdot(g, g)))
