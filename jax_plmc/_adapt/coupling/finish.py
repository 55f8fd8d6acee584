"""The map that the chains will run on, once its hubs are chosen."""

import numpy as np

from jax_plmc._adapt.coupling.cloud import GAIN, Cloud
from jax_plmc._adapt.coupling.ends import with_ends
from jax_plmc._adapt.coupling.regression import fit_entries
from jax_plmc._adapt.coupling.walk import walk
from jax_plmc._engine import Evaluator
from jax_plmc._space import Coupling
from jax_plmc._types import Numbers

MAX_HUBS = 8
"""The map has room for half of them or for all, since each size is a compilation."""

_WALKS = 2  # The second has the weights that go with what the first one found.


def finished(target: Evaluator, cloud: Cloud, hubs: list[int]) -> Coupling:
    """Fit the draws, and then what a walk finds beyond them, if that does no harm among the draws.

    Among the draws, the likelihood's noise hides errors in the prior's mean. A neck magnifies them.
    """
    best = fit_entries(cloud, hubs)
    allowed = cloud.costs([best])[0] + GAIN
    necks = Cloud.empty(cloud.x.shape[1])
    for _ in range(_WALKS):
        walked = walk(target, best, cloud.x)
        bent = walked.bent
        necks = Cloud.joined(necks, walked.necks)  # A later walk may end sooner.
        levels = [bent] * bool(bent) + [best] * bool(len(walked.necks.x))
        fits = (fit_entries(cloud, hubs, necks, like) for like in levels)
        new = next((fit for fit in fits if cloud.costs([fit])[0] < allowed), None)
        best = new or best
        if not (new and (bent or walked.unfinished)):
            break
    return _with_spares(with_ends(target, best, cloud.x))


def finished_scaling(target: Evaluator, cloud: Cloud, scaling: Coupling) -> Coupling:
    """Give a map that only scales the levels that a walk finds."""
    walked = walk(target, scaling, cloud.x)
    return with_ends(target, walked.bent or scaling, cloud.x)


def _with_spares(coupling: Coupling) -> Coupling:
    """Fill a map up with hubs that do nothing, to one of the sizes that are compiled."""
    assert coupling.slopes is not None
    spares = -len(coupling.scores) % (MAX_HUBS // 2)

    def padded(rows: Numbers) -> np.ndarray:
        return np.pad(rows, [(0, spares), (0, 0)])

    def padded_weights(weights: Numbers) -> np.ndarray:
        linear, quadratic = np.split(weights[1:], 2)
        return np.concatenate([weights[:1], padded(linear), padded(quadratic)])

    return coupling._replace(
        scores=padded(coupling.scores),
        knots=padded(coupling.knots.T).T,
        slopes=padded(coupling.slopes.T).T,
        rates=padded(coupling.rates),
        prior=padded_weights(coupling.prior),
        likelihood=padded_weights(coupling.likelihood),
    )
