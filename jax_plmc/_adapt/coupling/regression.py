"""The weights of a coupling map, by a regression for each entry on the hubs.

They minimise the squares of g / √p − u, which is the entry's Fisher divergence. If the entry is
Gaussian given the hubs there is no residual, and any few points give the exact answer. The mean's
weights enter linearly, so Gauss and Newton's method moves only the precision's, as in Golub and
Pereyra's variable projection.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.coupling.cloud import Cloud
from jax_plmc._adapt.coupling.walk import full_reach
from jax_plmc._findings import MAX_ROUNDS, PROBES
from jax_plmc._space import Coupling, features_of, growth

_PENALTY = 3.0  # It removes a weight that is within 2 √3 standard errors of zero.
_RIDGES = 3  # Rounds of reweighting.
_EXACT = 1e-10  # A divergence that is all rounding.
_STEEPEST = 1e4  # Times an entry's median gradient. The square must leave digits to the others.
_MEDIAN_SQUARE = 0.455  # Of a standard normal number.
_OFF_CENTRE = 10.0  # Standard deviations, from an entry's draws to the mean that was fitted.


def fit_entries(
    cloud: Cloud,
    hubs: Sequence[int],
    more: Cloud | None = None,
    like: Coupling | None = None,
    patience: float = np.inf,
) -> Coupling:
    """Fit every other entry to the hubs, at draws and at any `more` points.

    The hubs' levels are their standard scores, or else `like` those of a map for the same draws,
    from whose weights the fit then starts.
    An entry's fit ends after `patience` rounds with no gain. That will do to try a hub, but it can
    leave a map too poor for the end of a neck.

    Where a wall holds an entry on a slope, its gradients fit a Gaussian whose mean is far beyond
    the wall. Measured from there the draws would round to one value, so the entry is left as it is.
    """
    origin = cloud.x.mean(axis=0)
    sd = cloud.x.std(axis=0)
    size = len(hubs)
    sd = np.where(sd > 0, sd, 1)
    points = Cloud.joined(cloud, more) if more else cloud
    x = (points.x - origin) / sd
    g = points.gradient * sd
    free = np.setdiff1d(np.arange(len(sd)), hubs)
    weights = np.zeros((len(sd), 4 + 5 * size))
    levels = like.levels(points.x) if like else x[:, hubs]
    for part in np.array_split(free, len(free) // (2 * PROBES) + 1):  # They stay in the cache.
        own = g.T[part]
        start = _known_guess(levels, own, like, part) if like else _first_guess(levels, own)
        weights[part] = _regress(start, levels, x.T[part], own, patience)

    def fitted() -> Coupling:
        straight = _coupling_of(weights, hubs, origin, sd)
        return straight._replace(knots=like.knots, slopes=like.slopes) if like else straight

    u = fitted().backward(cloud.x)
    weights[abs(u.mean(axis=0) - origin) > _OFF_CENTRE * u.std(axis=0)] = 0
    return fitted()


def _coupling_of(
    weights: np.ndarray, hubs: Sequence[int], origin: np.ndarray, sd: np.ndarray
) -> Coupling:
    """Return the map with a row of `_regress` for each entry. A row of zeros leaves it as it is."""
    alpha, beta, rates, means = np.split(weights.T, [1, 2, 2 + len(hubs)])
    precision = np.where(alpha + beta > 0, alpha + beta, 1)[0]
    scores = (np.array(hubs)[:, None] == np.arange(len(sd))) / sd
    floor = 1 - alpha[0] / precision
    reach = full_reach(len(hubs))
    return Coupling(origin, scores, reach, floor, rates, *np.split(means / precision * sd, 2))


def _regress(
    trial: np.ndarray, z: np.ndarray, x: np.ndarray, g: np.ndarray, patience: float
) -> np.ndarray:
    """Return α and β of p = α q + β, and the weights of ln q, a and b, for each row of x and g."""
    trust = _trust(g)
    size = trial.shape[1]
    best = np.zeros((len(x), size + 2 * features_of(z).shape[1]))
    least = np.full(len(x), np.inf)
    idle = np.zeros(len(x), int)
    rows = np.arange(len(x))  # Those that are still going.
    for _ in range(MAX_ROUNDS // 2):
        tried = _tried(trial, z, x[rows], g[rows], trust[rows])
        loss = tried.loss
        may_gain = tried.hoped < 0.9 * loss
        overshot = loss > 1.1 * least[rows]
        idle[rows] = np.where(loss < 0.99 * least[rows], 0, idle[rows] + 1)
        going = (loss > _EXACT) & (may_gain | overshot) & (idle[rows] < patience)

        better = loss < least[rows]
        best[rows[better]] = tried.weights[better]
        least[rows[better]] = loss[better]
        if not going.any():
            break
        near = loss < 4 * least[rows]  # A step from a worse point often leads to a better one.
        halfway_back = (trial + best[rows, :size]) / 2
        trial = np.where(near[:, None], trial + tried.step, halfway_back)[going]
        rows = rows[going]
    return best


def _first_guess(z: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Return the precision's weights from a regression of ln g², since E g² = p.

    The constant part comes from the points where p is least.
    """
    log_squares = np.log(g**2 + np.finfo(float).tiny)
    rates, *_ = np.linalg.lstsq(z - z.mean(axis=0), log_squares.T)
    exponents = rates.T @ z.T
    widest = np.exp(exponents.min(axis=1, keepdims=True) - exponents)
    log_alpha = np.mean(log_squares - exponents, axis=1)
    log_beta = np.average(log_squares, axis=1, weights=widest)
    return np.column_stack([2 * np.exp(log_alpha), 2 * np.exp(log_beta), rates.T])


def _known_guess(z: np.ndarray, g: np.ndarray, like: Coupling, entries: np.ndarray) -> np.ndarray:
    """Return the weights of some entries of a map, which has lost only their common factor."""
    floor = np.asarray(like.floor)[entries]
    rates = np.asarray(like.rates)[:, entries]
    squares = g**2 / like._replace(floor=floor, rates=rates).precision(z).T
    factor = np.median(squares, axis=1) / _MEDIAN_SQUARE
    return np.column_stack([factor * (1 - floor), factor * floor, rates.T])


def _trust(g: np.ndarray) -> np.ndarray:
    """Return the factor on each point's residual, which is below 1 only far down a neck.

    A point there pins the mean so tightly that the normal equations would lose all the others.
    """
    most = _STEEPEST * np.median(abs(g), axis=1, keepdims=True)
    return np.divide(most, abs(g), out=np.ones_like(g), where=(abs(g) > most) & (most > 0))


class _Tried(NamedTuple):
    """What came of some weights of the precision."""

    weights: np.ndarray  # Those, and the mean's best.
    loss: np.ndarray
    step: np.ndarray  # Of the precision's weights,
    hoped: np.ndarray  # and the loss that it promises.


def _tried(
    trial: np.ndarray, z: np.ndarray, x: np.ndarray, g: np.ndarray, trust: np.ndarray
) -> _Tried:
    """Solve for the mean's weights, and then linearise the residual (g − p x + q a + b) / √p."""
    features = features_of(z).T
    size = trial.shape[1]
    alpha, beta, rates = np.split(trial, [1, 2], axis=1)
    q = growth(rates @ z.T)
    p = alpha * q + beta
    scale = trust / np.sqrt(p)  # Of each residual.
    shift = np.maximum(alpha + beta, 1)  # A weight that moves the mean by a standard deviation.

    # The residual's derivatives, and then itself, are filled in place to save copies.
    slopes = np.empty((len(x), size + 2 * len(features) + 1, len(z)))
    ends = [1, 2, size, size + len(features), -1]
    by_alpha, by_beta, by_rates, by_a, by_b, residual = np.split(slopes, ends, axis=1)
    np.multiply((q * scale)[:, None], features, out=by_a)
    np.multiply(scale[:, None], features, out=by_b)
    residual[:, 0] = (g - p * x) * scale
    means, _ = _sparse_step(slopes[:, size:], np.zeros((len(x), 2 * len(features))), shift)
    qa = q * (means[:, : len(features)] @ features)
    b = means[:, len(features) :] @ features
    residual[:, 0] += (qa + b) * scale
    weights = np.hstack([trial, means])
    loss = np.mean(residual[:, 0] ** 2, axis=1)

    by_p = -((g + qa + b) / p + x) * scale / 2
    by_alpha[:, 0] = q * by_p
    by_beta[:, 0] = by_p
    np.multiply((alpha * q * by_p + qa * scale)[:, None], z.T, out=by_rates)
    large = np.where(np.arange(weights.shape[1]) < size, 1, shift)
    moved, hoped = _sparse_step(slopes, weights, large, kept=2)
    return _Tried(weights, loss, _damped(moved[:, :size] - trial, trial, loss), hoped)


def _damped(step: np.ndarray, trial: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """Shorten a step, so that no rate changes by more than 1, and α and β stay positive."""
    # A large residual bends the objective up to twice as much as the slopes show.
    step = step * ((loss + 4) / (2 * loss + 4))[:, None]
    step /= np.maximum(np.abs(step[:, 2:]).max(axis=1, keepdims=True), 1)
    step[:, :2] = np.maximum(step[:, :2], -0.99 * trial[:, :2])
    return step


def _sparse_step(
    slopes: np.ndarray, weights: np.ndarray, large: np.ndarray, kept: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights at which a linear residual is least, and its mean square there.

    The noise in a weight stiffens its hub, once for each entry. So an adaptive ridge (Frommlet and
    Nuel) keeps only the weights that the points call for, and holds back those beyond `large`. The
    first are `kept` in any case.
    """
    products = slopes @ slopes.mT
    products[~np.isfinite(products).all(axis=(1, 2))] = 0
    gram = products[:, :-1, :-1]
    slope = products[:, :-1, -1]
    total = products[:, -1:, -1]
    sizes = np.diagonal(gram, axis1=1, axis2=2)
    unit = np.eye(weights.shape[1])
    damping = 1e-10 * sizes + (sizes == 0)

    def solved(ridge: np.ndarray) -> np.ndarray:
        matrix = gram + (damping + ridge)[..., None] * unit
        return weights - np.linalg.solve(matrix, (slope + ridge * weights)[..., None])[..., 0]

    new = solved(np.zeros_like(weights))
    points = slopes.shape[2]
    noise = np.maximum(total + np.sum((new - weights) * slope, axis=1, keepdims=True), 0)
    for _ in range(_RIDGES):
        ridge = _PENALTY * noise / points / (np.minimum(new**2, large**2) + 1e-30)
        ridge[:, :kept] = 0
        new = solved(ridge)
    return new, noise[:, 0] / points
