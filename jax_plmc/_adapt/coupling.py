"""The coupling map, fitted to a cloud of points and their gradients by regression.

Like the linear preconditioner it seeks the least Fisher divergence from a Gaussian. Half of the
chains fit each choice of hubs, and the other half judge it. It all runs on the host.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.population import Population
from jax_plmc._adapt.regression import regress
from jax_plmc._adapt.state import Setup
from jax_plmc._adapt.tuning import FIRST_TRAJECTORY, Tuning
from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES
from jax_plmc._space import Coupling
from jax_plmc._types import Numbers
from jax_plmc.kernels import PROJECTED_MALT

_MAX_HUBS = 8  # The map has room for half of them or for all, since each size is a compilation.
_GAIN = 0.1  # A hub must lower ln(2 + divergence) by this much.
_FIRST_GAIN = 0.3  # More for a first map, which costs a compilation and slows each step.
_OUT_OF_REACH = 50.0  # A rise of U. Some of it may be due to the map, and not to a lack of mass.
_BEYOND = 0.4  # Of the farthest draw's distance. The run's many chains go about so much farther.
_REACH = 12.0  # Standard deviations of a hub, for a map that holds beyond the draws.
_LINKED = 10  # Standard deviations of a score that chance alone would give.


class _Cloud(NamedTuple):
    """Points, and the gradient at each."""

    x: np.ndarray
    gradient: np.ndarray

    @classmethod
    def at(cls, target: Evaluator, x: Numbers) -> "_Cloud":
        """Keep the points at which the target is finite."""
        x = np.asarray(x, target.layout.dtype).astype(float)
        value, gradient = target.where_valid(x)
        return cls(x[value < np.inf], np.asarray(gradient[value < np.inf]))

    def halves(self) -> tuple["_Cloud", "_Cloud"]:
        first, second = zip(*(np.array_split(a, 2) for a in self), strict=True)
        return _Cloud(*first), _Cloud(*second)

    def through(self, coupling: Coupling | None) -> "_Cloud":
        """Return the same in the variables u of a map."""
        if coupling is None:
            return self
        u = coupling.backward(self.x)
        return _Cloud(u, coupling.pull(u, self.gradient))


def recoupled(
    setup: Setup, tuning: Tuning, chains: Population, search: bool
) -> tuple[tuple[Tuning, Population], bool]:
    """Refit the map to the recent draws, and say whether the new one is much the better."""
    if not (search or tuning.coupling):
        return (tuning, chains), False
    target, x = setup.target.through(None), tuning.placed(chains.cloud)
    coupling, better = refit_coupling(
        target, tuning.coupling, x, search, bool(setup.limits.coupling)
    )
    if tuning.scheme is PROJECTED_MALT and set(_hubs(coupling)) - set(tuning.hubs):
        tuning = tuning.but(parameters=FIRST_TRAJECTORY)
    return through(coupling, tuning, chains), better


def through(
    coupling: Coupling | None, tuning: Tuning, chains: Population
) -> tuple[Tuning, Population]:
    """Take on another map, and put the chains into its variables."""

    def moved(u: Numbers) -> Numbers:
        return coupling.backward(tuning.placed(u)) if coupling else tuning.placed(u)

    x, cloud, outliers = map(moved, (chains.x, chains.cloud, chains.outliers))
    return tuning.but(coupling=coupling), chains._replace(x=x, cloud=cloud, outliers=outliers)


def outposts(target: Evaluator, hubs: list[int], u: Numbers, value: Numbers) -> np.ndarray:
    """Return points whose hubs lie farther out than in any recent draw, as they will in the run.

    A map makes the curvature even where it was fitted, so only such points show where it fails.
    """
    ends = np.asarray(u[np.append(u[:, hubs].argmin(axis=0), u[:, hubs].argmax(axis=0))], float)
    own = np.tile(hubs, 2)[:, None] == np.arange(u.shape[1])
    pushes = np.linspace(0.1, 0.8, 8)[:, None, None] * own * (ends - np.median(u, axis=0))
    far = (ends + pushes).reshape(-1, u.shape[1])
    return far[target.where_valid(far)[0] < np.quantile(value, 0.9) + _OUT_OF_REACH]


def refit_coupling(
    target: Evaluator, old: Coupling | None, x: Numbers, search: bool, forced: bool
) -> tuple[Coupling | None, bool]:
    """Return a map for draws in order of chain, if any pays, and whether it is much the better.

    With `search`, hubs are added and exchanged for as long as that pays. A `forced` map keeps one.
    """
    cloud = _Cloud.at(target, x)
    seen, unseen = cloud.halves()
    best = old and _fit(seen, old.hubs)
    for _ in range(2 * _MAX_HUBS * search):
        hubs, needed = _hubs(best), forced and not best
        if not needed and _costs(unseen, [best])[0] < np.log(2) + _GAIN * (len(hubs) + 1):
            break
        added = _candidates(cloud.through(best), hubs, needed) if len(hubs) < _MAX_HUBS else []
        fits = [best] * (not needed) + [_fit(seen, [*hubs, hub]) for hub in added]
        if hubs and added:  # An entry that follows a hub closely may have been taken for it.
            newcomer = added[np.argmin(_costs(unseen, fits[1:]))]
            fits += [_fit(seen, [newcomer if h == hub else h for h in hubs]) for hub in hubs[1:]]
        if (chosen := fits[np.argmin(_costs(unseen, fits))]) is best:
            break
        best = chosen
    if best is None:
        return None, False
    kept, refitted, plain = _costs(unseen, [old, best, None])
    if plain < min(kept, refitted) + _FIRST_GAIN * (old is None) and not forced:
        return None, old is not None
    if old and kept + _GAIN < refitted:
        return old, False
    better = _hubs(old) != best.hubs or refitted + _GAIN < kept
    return _with_spares(_reined_in(target, _fit(cloud, best.hubs), cloud.x)), better


def _hubs(coupling: Coupling | None) -> list[int]:
    return coupling.hubs if coupling else []


def _candidates(cloud: _Cloud, hubs: Sequence[int], needed: bool) -> list[int]:
    """Return the entries that best foretell the scale of others, their bend, or their location.

    A location alone is no reason for a map, since the linear preconditioner sees to that.
    """
    u, g = (a - a.mean(axis=0) for a in cloud)
    worst = np.argsort(-u.var(axis=0) * g.var(axis=0))[: 4 * PROBES]
    others, found = worst[:, None] != np.arange(u.shape[1]), set[int]()
    sizes = np.log(g[:, worst] ** 2 + 1e-6 * g[:, worst].var(axis=0))
    for pair in [(sizes, u), (u[:, worst], u**2), (u[:, worst], u)][: 3 if hubs else 2]:
        a, b = (((v - v.mean(axis=0)) / v.std(axis=0)).astype(np.float32) for v in pair)
        score = np.nansum(others * (a.T @ b) ** 2, axis=0) / len(u) / (2 * len(worst)) ** 0.5
        linked = needed | (score > np.quantile(score, 0.25) + _LINKED)
        found |= set([int(i) for i in np.argsort(-score) if linked[i] and i not in hubs][:2])
    return sorted(found)


def _costs(cloud: _Cloud, maps: Sequence[Coupling | None]) -> np.ndarray:
    sizes = np.array([len(_hubs(coupling)) for coupling in maps])
    return np.log(2 + np.array(_divergences(cloud, maps))) + _GAIN * sizes


def _divergences(cloud: _Cloud, maps: Sequence[Coupling | None]) -> list[float]:
    """Return the Fisher divergence that each map leaves to the best dense preconditioner.

    To keep the cost linear in d, it is that of the hubs and of the entries that fit worst.
    """
    clouds = [cloud.through(coupling) for coupling in maps]
    misfit = np.max([u.var(axis=0) * g.var(axis=0) for u, g in clouds], axis=0)
    misfit[[hub for coupling in maps for hub in _hubs(coupling)]] = np.inf
    block = np.argsort(-misfit)[: 2 * PROBES]

    def divergence(u: np.ndarray, g: np.ndarray) -> float:
        scale = (u.std(axis=0) / g.std(axis=0)) ** 0.5
        if not np.isfinite(u / scale + g * scale).all():
            return np.inf
        a, b = (np.linalg.qr(v - v.mean(axis=0)).R for v in (u / scale, g * scale))
        # Once the chains have settled, this is 1 for each entry and point.
        cross = np.sum((u - u.mean(axis=0)) * g)
        return float(np.linalg.norm(a @ b.T, "nuc") - cross) / len(u)

    return [divergence(u[:, block], g[:, block]) for u, g in clouds]


def _fit(cloud: _Cloud, hubs: Sequence[int]) -> Coupling:
    """Fit every other entry to the hubs."""
    origin, sd, size = cloud.x.mean(axis=0), cloud.x.std(axis=0), len(hubs)
    sd = np.where(sd > 0, sd, 1)
    x, g = (cloud.x - origin) / sd, cloud.gradient * sd
    free = np.setdiff1d(np.arange(len(sd)), hubs)
    weights = np.zeros((len(sd), 4 + 5 * size))
    for part in np.array_split(free, len(free) // (2 * PROBES) + 1):  # They stay in the cache.
        weights[part] = regress(x[:, hubs], x.T[part], g.T[part])
    alpha, beta, rates, means = np.split(weights.T, [1, 2, 2 + size])
    precision = np.where(alpha + beta > 0, alpha + beta, 1)[0]
    scores = (np.array(hubs)[:, None] == np.arange(len(sd))) / sd
    floor, reach = 1 - alpha[0] / precision, np.outer([-_REACH, _REACH], np.ones(size))
    return Coupling(origin, scores, reach, floor, rates, *np.split(means / precision * sd, 2))


def _reined_in(target: Evaluator, coupling: Coupling, x: np.ndarray) -> Coupling:
    """End the map's reach among the draws, on each side of a hub where it fails beyond them.

    A scale that levels off does so: the map would bend that tail until no chain could enter it.
    With one hub moved out, u's potential shows a map's Kullback–Leibler divergence there, up to a
    constant.
    """
    hubs, z = coupling.hubs, (x - coupling.origin) @ coupling.scores.T
    ends = np.array([x[:, hubs].min(axis=0), x[:, hubs].max(axis=0)])
    far = ends + _BEYOND * (ends - coupling.origin[hubs])
    own = np.array(hubs)[:, None, None] == np.arange(x.shape[1])
    u = np.where(own, far[:, :, None, None], coupling.backward(spaced(x, PROBES // 4)))

    def divergence(reach: Numbers) -> np.ndarray:
        mapped = target.through(coupling._replace(reach=reach))
        return np.median(mapped.where_valid(u.reshape(-1, x.shape[1]))[0].reshape(u.shape[:3]), 2)

    near = np.quantile(z, [0.02, 0.98], axis=0)
    fails = divergence(near) + 1 < divergence(coupling.reach)
    return coupling._replace(reach=np.where(fails, near, coupling.reach))


def _with_spares(coupling: Coupling) -> Coupling:
    spares = -len(coupling.scores) % (_MAX_HUBS // 2)

    def padded(rows: Numbers) -> np.ndarray:
        return np.pad(rows, [(0, spares), (0, 0)])

    a, b = (np.concatenate([w[:1], *map(padded, np.split(w[1:], 2))]) for w in coupling[-2:])
    scores, reach, rates = map(padded, (coupling.scores, coupling.reach.T, coupling.rates))
    return Coupling(coupling.origin, scores, reach.T, coupling.floor, rates, a, b)
