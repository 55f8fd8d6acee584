"""The choice of the hubs, and of the kind of map.

Like the linear preconditioner it seeks the least Fisher divergence from a Gaussian. Half of the
chains fit each choice of hubs, and the other half judge it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.coupling.cloud import Cloud, hubs_of
from jax_plmc._adapt.coupling.reach import down_the_neck, reined_in
from jax_plmc._adapt.coupling.regression import fit_entries
from jax_plmc._adapt.coupling.scaling import fit_scaling, scalers
from jax_plmc._adapt.population import Population
from jax_plmc._adapt.setup import Setup
from jax_plmc._engine import Evaluator
from jax_plmc._space import Coupling, Maps
from jax_plmc._types import Numbers
from jax_plmc.kernels import FIRST_TRAJECTORY, PROJECTED_MALT, Tuning

_MAX_HUBS = 8  # The map has room for half of them or for all, since each size is a compilation.
_GAIN = 0.1  # A hub must lower ln(2 + divergence) by this much.
_FIRST_GAIN = 0.3  # More for a first map, which costs a compilation and slows each step.
_FREED = 3.0  # A scaling must divide a hub's stiffness by this, or by its root to stay.


class Refitted(NamedTuple):
    """A tuning with another map, and the chains in its variables."""

    tuning: Tuning
    chains: Population
    much_better: bool = False


def recoupled(setup: Setup, tuning: Tuning, chains: Population, search: bool) -> Refitted:
    """Refit the map to the recent draws. New hubs start the trajectory afresh."""
    if not (search or tuning.coupling):
        return Refitted(tuning, chains)
    old = tuning.coupling
    outer = Maps(tuning.maps.parts[bool(old) :])
    x = old.forward(chains.cloud) if old else chains.cloud
    forced = bool(setup.fixed.coupling)
    new, much_better = refit_coupling(setup.target.through(outer), old, x, search, forced)
    if tuning.scheme is PROJECTED_MALT and set(hubs_of(new)) - set(tuning.hubs):
        tuning = tuning.but(parameters=FIRST_TRAJECTORY)
    maps = Maps((new, *outer.parts)) if new else outer
    return Refitted(tuning.but(maps=maps), chains.remapped(tuning.maps, maps), much_better)


def refit_coupling(
    target: Evaluator, old: Coupling | None, x: Numbers, search: bool, forced: bool
) -> tuple[Coupling | None, bool]:
    """Return a map for draws in order of chain, if any pays, and whether it is much the better.

    With `search`, hubs are added and exchanged for as long as that pays. A `forced` map keeps one.
    """
    cloud = Cloud.at(target, x)
    if 2 * len(cloud.x) < len(x):  # The old map has lost the chains to rounding.
        return None, old is not None
    unseen = cloud.halves()[1]
    hubs = hubs_of(old) + scalers(cloud) * search

    def frees(scaling: Coupling, other: Coupling | None) -> bool:
        ours, theirs = (unseen.through(m).stiffness[scaling.hubs].max() for m in (scaling, other))
        return bool(_FREED * ours < theirs)

    def scaled(scaling: Coupling) -> tuple[Coupling, bool]:
        return reined_in(target, scaling, cloud.x), frees(scaling, old)

    if old and old.only_scales and (scaling := fit_scaling(target, cloud, hubs, _FREED**0.5)):
        return scaled(scaling)
    coupling, better = _entry_by_entry(target, cloud, old, search, forced)
    stiff = unseen.through(coupling).stiffness > _FREED
    scaling = fit_scaling(target, cloud, [h for h in hubs + hubs_of(coupling) if stiff[h]], _FREED)
    if scaling and frees(scaling, coupling):
        ours, theirs = np.log(2 + np.array(unseen.divergences([scaling, coupling])))
        if ours < theirs + _GAIN:
            return scaled(scaling)
    return coupling, better


def _entry_by_entry(
    target: Evaluator, cloud: Cloud, old: Coupling | None, search: bool, forced: bool
) -> tuple[Coupling | None, bool]:
    seen, unseen = cloud.halves()
    best = old and fit_entries(seen, old.hubs)
    for _ in range(2 * _MAX_HUBS * search):
        hubs = hubs_of(best)
        needed = forced and not best
        if not needed and _costs(unseen, [best])[0] < np.log(2) + _GAIN * (len(hubs) + 1):
            break
        added = cloud.through(best).candidates(hubs, needed) if len(hubs) < _MAX_HUBS else []
        fits = [best] * (not needed) + [fit_entries(seen, [*hubs, hub]) for hub in added]
        if hubs and added:  # An entry that follows a hub closely may have been taken for it.
            newcomer = added[np.argmin(_costs(unseen, fits[1:]))]
            fits += [
                fit_entries(seen, [newcomer if h == hub else h for h in hubs]) for hub in hubs[1:]
            ]
        if (chosen := fits[np.argmin(_costs(unseen, fits))]) is best:
            break
        best = chosen
    if best is None:
        return None, False
    kept, refitted, plain = _costs(unseen, [old, best, None])
    if not (forced or min(kept, refitted) + _FIRST_GAIN * (old is None) < plain):
        return None, old is not None
    if old and kept + _GAIN < refitted:
        return old, False
    better = hubs_of(old) != best.hubs or refitted + _GAIN < kept
    return _with_spares(reined_in(target, _fitted(target, cloud, best.hubs), cloud.x)), better


def _fitted(target: Evaluator, cloud: Cloud, hubs: list[int]) -> Coupling:
    """Fit the draws, and points down the neck too if the first fit would be a wall there.

    Among the draws, the likelihood's noise hides errors in the prior's mean. A neck magnifies them.
    """
    first = fit_entries(cloud, hubs)
    if (deep := down_the_neck(target, first, cloud.x)) is None or not len(deep.x):
        return first

    def misfit(points: Cloud, coupling: Coupling) -> float:
        slopes = points.through(coupling).gradient * cloud.through(coupling).x.std(axis=0)
        return float(np.mean(np.delete(slopes, hubs, axis=1) ** 2))

    if not misfit(deep, first) > 2 * misfit(cloud, first):
        return first
    second = fit_entries(cloud, hubs, deep)
    before, after = _costs(cloud, [first, second])
    return (
        second if after < before + _GAIN and misfit(deep, second) < misfit(deep, first) else first
    )


def _costs(cloud: Cloud, maps: Sequence[Coupling | None]) -> np.ndarray:
    sizes = np.array([len(hubs_of(coupling)) for coupling in maps])
    return np.log(2 + np.array(cloud.divergences(maps))) + _GAIN * sizes


def _with_spares(coupling: Coupling) -> Coupling:
    spares = -len(coupling.scores) % (_MAX_HUBS // 2)

    def padded(rows: Numbers) -> np.ndarray:
        return np.pad(rows, [(0, spares), (0, 0)])

    a, b = (
        np.concatenate([w[:1], *map(padded, np.split(w[1:], 2))])
        for w in (coupling.prior, coupling.likelihood)
    )
    scores, reach, rates = map(padded, (coupling.scores, coupling.reach.T, coupling.rates))
    return Coupling(coupling.origin, scores, reach.T, coupling.floor, rates, a, b)
