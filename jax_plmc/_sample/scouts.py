"""Points from which a descent may find a mode that is not yet known."""

import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._sample.basins import Basin
from jax_plmc._sample.state import State

_SCOUTS = 96
_FEW_ABOVE = 256  # Dimensions. Chance finds little there, and each scout costs more.
_CANDIDATES, _PICKED = 4096, 16  # A candidate costs one gradient, and a scout a hundred.
_SCREENED_UP_TO, _SCREENED_MODES = 64, 16  # Dimensions, and modes found.
_HOMEWARD = 0.98  # The cosine between the way downhill and the way to a known mode.


def around(state: State) -> np.ndarray:
    """Return points around the chains, around the start, and on the line through both."""
    rng, geometry, starts = state.chains.rng, state.geometry, state.problem.distinct_starts
    dim = len(geometry.centre)
    size = _SCOUTS // (6 if dim <= _FEW_ABOVE else 24)
    noise = rng.standard_normal((4 * size, dim))
    around_chains = geometry.colour(noise[size:] * np.geomspace(2, 200, 3 * size)[:, None])
    around_start = rng.choice(starts, size) + noise[:size] * np.geomspace(0.1, 30, size)[:, None]
    # In many dimensions chance finds little. But a start often lies between modes.
    away = np.geomspace(0.5, 8, size)[:, None] * (starts.mean(axis=0) - geometry.centre)
    line = [starts.mean(axis=0) + away, geometry.centre - away[::2]]
    given = [rng.permutation(starts)[: 2 * size], state.chains.strays]
    return np.concatenate(
        [around_chains, around_start, *line, *given, _screened(state, [geometry])]
    )


def among(state: State, found: list[Basin]) -> np.ndarray:
    """Return points between and around the modes found, and crossbreeds of their entries."""
    rng, known = state.chains.rng, [basin.geometry for basin in found]
    centres = np.array([geometry.centre for geometry in known])
    spread = np.hypot(centres.std(axis=0), known[0].widths)
    x = centres.mean(axis=0) + 1.5 * spread * rng.standard_normal((2 * _SCOUTS, len(spread)))
    # The modes found may span few directions, and the next may lie as far out in any other.
    y = known[0].whiten(centres)
    widest = np.hypot(np.linalg.norm(y - y.mean(axis=0), 2) / np.sqrt(len(y)), 1)
    x[_SCOUTS:] = known[0].colour(y.mean(axis=0) + widest * rng.standard_normal(x[_SCOUTS:].shape))
    x[: _SCOUTS // 4] = rng.permuted(rng.choice(centres, _SCOUTS // 4), axis=0)
    return np.concatenate([x, _screened(state, known)])


def _screened(state: State, known: list[Geometry]) -> np.ndarray:
    """Return the few of many candidates at which downhill is least like the way to a known mode.

    A narrow mode beside a wide one has a small basin, which a hundred scouts would miss.
    """
    rng, home = state.chains.rng, known[0]
    dim = len(home.centre)
    if dim > _SCREENED_UP_TO or len(known) > _SCREENED_MODES:
        return np.empty((0, dim))
    # The likeliest place is as far from the start as the known modes are, on its other side.
    start = home.whiten(state.problem.distinct_starts.mean(axis=0))
    centres = home.whiten(np.array([geometry.centre for geometry in known]))
    reach = max(np.linalg.norm(centres - start, axis=1).max() / np.sqrt(dim), 2)
    beyond, aside = rng.uniform([0, 0.4], [1, 1.5], (_CANDIDATES, 2)).T[..., None]
    aside[::4] *= np.geomspace(1, 10, _CANDIDATES // 4)[:, None]
    y = start + beyond * (start - centres.mean(axis=0))
    x = home.colour(y + reach * aside * rng.standard_normal(y.shape))
    value, gradient = state.problem.landscape.where_valid(x)
    homeward = np.max([_cosine(g.whiten(x), g.pull(gradient)) for g in known], axis=0)
    picked = np.argsort(np.where(np.isfinite(value), homeward, np.nan))[:_PICKED]
    return x[picked[homeward[picked] < _HOMEWARD]]


def _cosine(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
