"""Points from which a descent may find a mode that is not yet known."""

from collections.abc import Sequence

import numpy as np

from jax_plmc._adapt import Adaptation, Setup
from jax_plmc._findings import LARGE, PROBES
from jax_plmc._modes.gaussians import Mode
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_SCOUTS = 96
_CANDIDATES = 4096  # A candidate costs one gradient, and a scout a hundred.
_HOMEWARD = 0.98  # The cosine between the way downhill and the way to a known mode.


def around(setup: Setup, state: Adaptation) -> np.ndarray:
    """Return points around the chains, around the start, and on the line through both."""
    rng, geometry, starts = setup.rng, state.tuning.geometry, setup.starts
    dim = len(geometry.centre)
    size = _SCOUTS // (6 if dim <= LARGE else 24)  # Chance finds little among many dimensions.
    noise = rng.standard_normal((4 * size, dim))
    around_chains = geometry.forward(noise[size:] * np.geomspace(2, 200, 3 * size)[:, None])
    around_start = rng.choice(starts, size) + noise[:size] * np.geomspace(0.1, 30, size)[:, None]
    # A start often lies between modes.
    away = np.geomspace(0.5, 8, size)[:, None] * (starts.mean(axis=0) - geometry.centre)
    line = [starts.mean(axis=0) + away, geometry.centre - away[::2]]
    outliers = state.chains.outliers[np.isfinite(state.chains.outliers).all(axis=1)]
    given = [rng.permutation(starts)[: 2 * size], outliers[:PROBES]]
    screened = _screened(setup, [geometry])
    return np.concatenate([around_chains, around_start, *line, *given, screened])


def among(setup: Setup, found: Sequence[Mode]) -> np.ndarray:
    """Return points between and around the modes found, and crossbreeds of their entries."""
    rng, known = setup.rng, [mode.geometry for mode in found]
    centres = np.array([geometry.centre for geometry in known])
    spread = np.hypot(centres.std(axis=0), known[0].widths)
    x = centres.mean(axis=0) + 1.5 * spread * rng.standard_normal((2 * _SCOUTS, len(spread)))
    # The modes found may span few directions, and the next may lie as far out in any other.
    y = known[0].backward(centres)
    widest = np.hypot(np.linalg.norm(y - y.mean(axis=0), 2) / np.sqrt(len(y)), 1)
    x[_SCOUTS:] = known[0].forward(y.mean(axis=0) + widest * rng.standard_normal(x[_SCOUTS:].shape))
    x[: _SCOUTS // 4] = rng.permuted(rng.choice(centres, _SCOUTS // 4), axis=0)
    return np.concatenate([x, _screened(setup, known)])


def _screened(setup: Setup, known: list[Geometry]) -> np.ndarray:
    """Return the few of many candidates at which downhill is least like the way to a known mode.

    A narrow mode beside a wide one has a small mode, which a hundred scouts would miss.
    """
    rng, home = setup.rng, known[0]
    dim = len(home.centre)
    if dim > LARGE // 4 or len(known) > PROBES // 2:
        return np.empty((0, dim))
    # The likeliest place is as far from the start as the known modes are, on its other side.
    start = home.backward(setup.starts.mean(axis=0))
    centres = home.backward(np.array([geometry.centre for geometry in known]))
    reach = max(np.linalg.norm(centres - start, axis=1).max() / np.sqrt(dim), 2)
    beyond, aside = rng.uniform([0, 0.4], [1, 1.5], (_CANDIDATES, 2)).T[..., None]
    aside[::4] *= np.geomspace(1, 10, _CANDIDATES // 4)[:, None]
    y = start + beyond * (start - centres.mean(axis=0))
    x = home.forward(y + reach * aside * rng.standard_normal(y.shape))
    value, gradient = setup.target.where_valid(x)
    homeward = np.max([_cosine(g.backward(x), g.pull(gradient)) for g in known], axis=0)
    picked = np.argsort(np.where(np.isfinite(value), homeward, np.nan))[: PROBES // 2]
    return x[picked[homeward[picked] < _HOMEWARD]]


def _cosine(a: Numbers, b: Numbers) -> np.ndarray:
    return np.sum(a * b, axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
