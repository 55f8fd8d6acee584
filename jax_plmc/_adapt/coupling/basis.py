"""A basis in which the entries are independent given the hubs, whatever values those take.

In nested levels or a random walk, a hub scales the differences between entries. Given the scales,
such a model is close to a Gaussian whose precision is a sum of terms, each with a scale of its own.
Two matrices are always diagonal in one basis, that of their generalised eigenvectors. If they are
the precisions at two places far down the necks, it parts each prior's term from the others too.
"""

import numpy as np

from jax_plmc._adapt.coupling.cloud import Cloud
from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES
from jax_plmc._space import Basis
from jax_plmc._types import Numbers

_NUDGE = 0.25  # Of a draw's distance from the mean.
_A_SCALE = 0.3  # The least change of ln det of the precision, over an entry's conditional sd.
_SLOWEST = 0.1  # The rate of a scale that is worth a hub.
_DEPTH = 3.0  # Standard deviations of a hub,
_STEEP = 0.8  # unless its rate is above this,
_GROWTH = 8.0  # when its log precision grows by so much.
_GAPS = 0.2, 1.7  # Between the further growths of any two hubs, and of two steep ones.


def find_scales(target: Evaluator, cloud: Cloud, most: int) -> dict[int, float]:
    """Return the entries that are scales, and the rate of each log precision in their sd.

    The second difference of ∂ⱼU along a vector is the change with xⱼ of the curvature along that
    vector. So three gradients test all entries at once. A scale's has one sign for all vectors.
    """
    x = spaced(cloud.x, PROBES)
    vectors = _NUDGE * (np.roll(x, len(x) // 2, axis=0) - cloud.x.mean(axis=0))
    conditional_sd = 1 / cloud.gradient.std(axis=0)
    sd = cloud.x.std(axis=0)

    def bends(x: Numbers, vectors: Numbers) -> np.ndarray:
        _, (below, middle, above) = target(x + np.multiply.outer([-1, 0, 1], vectors))
        return np.asarray(below + above - 2 * middle) / _NUDGE**2

    rates: dict[int, float] = {}
    tried: list[int] = []
    here = bends(x, vectors)
    while len(rates) < most and len(tried) < 2 * most:
        scores = np.nan_to_num(np.median(here, axis=0) * conditional_sd, posinf=0, neginf=0)
        scores[tried] = 0
        best = int(abs(scores).argmax())
        if abs(scores[best]) < _A_SCALE:
            break
        tried.append(best)
        # Its own curvature makes no entry a scale, and those that it scales would seem to scale it.
        others = vectors * (np.arange(len(sd)) != best)
        of_others = bends(x, others)
        score = np.median(of_others[:, best]) * conditional_sd[best]
        if not abs(score) >= _A_SCALE:
            continue
        nudged = bends(x + _NUDGE * sd * (np.arange(len(sd)) == best), others)
        rate = np.log(np.median(nudged[:, best] / of_others[:, best])) / _NUDGE
        if _SLOWEST < rate * np.sign(score) < np.inf:  # Its term grows ever faster.
            rates[best] = float(rate)
            vectors = others
            here = of_others
    return rates


def fit_basis(target: Evaluator, cloud: Cloud, rates: dict[int, float]) -> Basis | None:
    """Return the basis for hubs that narrow at these rates, if U is convex in the other entries."""
    hubs = list(rates)
    centre = cloud.x.mean(axis=0)
    sd = cloud.x.std(axis=0)
    free = np.setdiff1d(np.arange(len(sd)), hubs)
    widths = np.fmin(1 / cloud.gradient.std(axis=0), sd)[free]

    def precision(depths: np.ndarray) -> np.ndarray:
        place = centre.copy()
        place[hubs] += depths * sd[hubs]
        steps = np.eye(len(sd))[free] * widths[:, None]
        _, (below, above) = target(place + np.multiply.outer([-1, 1], steps))
        matrix = (above - below)[:, free] * widths / 2
        return np.asarray(matrix + matrix.T) / 2

    deep, deeper = _places(np.array(list(rates.values())))
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(precision(deep)))
        second = precision(deeper)
        _, axes = np.linalg.eigh(whitening @ second @ whitening.T)
    except np.linalg.LinAlgError:
        return None

    block = axes.T @ whitening * widths
    if not np.isfinite(block).all():
        return None
    vectors = np.eye(len(sd))
    vectors[np.ix_(free, free)] = block / np.exp(np.linalg.slogdet(block)[1] / len(free))
    centre[hubs] = 0
    return Basis(centre, vectors, np.linalg.inv(vectors))


def _places(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two places in the hubs' sds, between which each term grows by a factor of its own.

    The chains go far down a steep hub's neck. Its prior must then far outweigh the data, and its
    factor stand clear of the rest, or the basis mixes crossed effects and its map fails just beyond
    the draws. The other hubs stay near the draws, where the basis must serve too.
    """
    is_steep = abs(rates) > _STEEP
    first = np.where(is_steep, _GROWTH / rates, _DEPTH * np.sign(rates))
    ranks = 1 + abs(rates).argsort().argsort()
    return first, first + ranks * np.where(is_steep, _GAPS[1], _GAPS[0]) / rates
