"""Points beyond the draws that a map was fitted to, at which to measure the curvature."""

import numpy as np

from jax_plmc._engine import Evaluator
from jax_plmc._types import Numbers

_OUT_OF_REACH = 50.0  # A rise of U. Some of it may be due to the map, and not to a lack of mass.


def beyond_the_draws(target: Evaluator, hubs: list[int], u: Numbers, value: Numbers) -> Numbers:
    """Return points whose hubs lie farther out than in any recent draw, as they will in the run.

    A map makes the curvature even where it was fitted, so only such points show where it fails.
    """
    if not hubs:
        return u[:0]
    extreme_rows = np.append(u[:, hubs].argmin(axis=0), u[:, hubs].argmax(axis=0))
    ends = np.asarray(u[extreme_rows], float)
    own_hub = np.tile(hubs, 2)[:, None] == np.arange(u.shape[1])
    pushes = np.linspace(0.1, 0.8, 8)[:, None, None] * own_hub * (ends - np.median(u, axis=0))
    far = (ends + pushes).reshape(-1, u.shape[1])
    return far[target.where_valid(far)[0] < np.quantile(value, 0.9) + _OUT_OF_REACH]
