"""The choice of the hubs, and of the kind of map.

Like the linear preconditioner it seeks the least Fisher divergence from a Gaussian. Half of the
chains fit each choice of hubs, and the other half judge it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.coupling.cloud import Cloud, hubs_of
from jax_plmc._adapt.coupling.reach import down_the_neck, with_safe_reach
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
_DEEP_FITS = 2  # The first is to points that a poor map has put far from the neck's floor.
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
    outer = Maps(tuning.maps.parts[1:]) if old else tuning.maps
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
    hubs = hubs_of(old) + (scalers(cloud) if search else [])
    if old and old.only_scales and (scaling := fit_scaling(target, cloud, hubs, _FREED**0.5)):
        return with_safe_reach(target, scaling, cloud.x), _frees(cloud, scaling, old)

    coupling, much_better = _entry_by_entry(target, cloud, old, search, forced)
    if scaling := _better_scaling(target, cloud, hubs, coupling):
        return with_safe_reach(target, scaling, cloud.x), _frees(cloud, scaling, old)
    return coupling, much_better


def _better_scaling(
    target: Evaluator, cloud: Cloud, hubs: list[int], coupling: Coupling | None
) -> Coupling | None:
    """Return a map that only scales, if it frees a hub that `coupling` leaves stiff at no loss."""
    _, unseen = cloud.halves()
    stiff = unseen.through(coupling).stiffness > _FREED
    stiff_hubs = [hub for hub in hubs + hubs_of(coupling) if stiff[hub]]
    scaling = fit_scaling(target, cloud, stiff_hubs, _FREED)
    if not (scaling and _frees(cloud, scaling, coupling)):
        return None
    ours, theirs = np.log(2 + np.array(unseen.divergences([scaling, coupling])))
    return scaling if ours < theirs + _GAIN else None


def _frees(cloud: Cloud, scaling: Coupling, other: Coupling | None) -> bool:
    """Whether a scaling leaves its hubs far less stiff than another map does."""
    _, unseen = cloud.halves()
    ours = unseen.through(scaling).stiffness[scaling.hubs].max()
    theirs = unseen.through(other).stiffness[scaling.hubs].max()
    return bool(_FREED * ours < theirs)


def _entry_by_entry(
    target: Evaluator, cloud: Cloud, old: Coupling | None, search: bool, forced: bool
) -> tuple[Coupling | None, bool]:
    """Return the best of no map, the old one and a new one, and whether it is much the better."""
    seen, unseen = cloud.halves()
    best = fit_entries(seen, old.hubs) if old else None
    if search:
        best = _with_best_hubs(cloud, best, forced)
    if best is None:
        return None, False

    kept, refitted, plain = _costs(unseen, [old, best, None])
    pays = min(kept, refitted) + (0 if old else _FIRST_GAIN) < plain
    if not (pays or forced):
        return None, old is not None
    if old and kept + _GAIN < refitted:
        return old, False
    much_better = hubs_of(old) != best.hubs or refitted + _GAIN < kept
    new = with_safe_reach(target, _fitted(target, cloud, best.hubs), cloud.x)
    return _with_spares(new), much_better


def _with_best_hubs(cloud: Cloud, best: Coupling | None, forced: bool) -> Coupling | None:
    """Add a hub or exchange one, for as long as that pays."""
    _, unseen = cloud.halves()
    for _ in range(2 * _MAX_HUBS):
        needs_a_hub = forced and not best
        perfect_with_one_more = np.log(2) + _GAIN * (len(hubs_of(best)) + 1)
        if not needs_a_hub and _costs(unseen, [best])[0] < perfect_with_one_more:
            break
        others = _neighbours(cloud, best, needs_a_hub)
        fits = others if needs_a_hub else [best, *others]
        chosen = fits[np.argmin(_costs(unseen, fits))]
        if chosen is best:
            break
        best = chosen
    return best


def _neighbours(cloud: Cloud, coupling: Coupling | None, needed: bool) -> list[Coupling | None]:
    """Return the maps with one more hub, and those with the best newcomer in an old one's place."""
    seen, unseen = cloud.halves()
    hubs = hubs_of(coupling)
    newcomers = cloud.through(coupling).candidates(hubs, needed) if len(hubs) < _MAX_HUBS else []
    fits: list[Coupling | None] = [fit_entries(seen, [*hubs, hub]) for hub in newcomers]
    if hubs and newcomers:  # An entry that follows a hub closely may have been taken for it.
        newcomer = newcomers[np.argmin(_costs(unseen, fits))]
        for leaving in hubs[1:]:
            fits.append(fit_entries(seen, [newcomer if hub == leaving else hub for hub in hubs]))
    return fits


def _fitted(target: Evaluator, cloud: Cloud, hubs: list[int]) -> Coupling:
    """Fit the draws, and then points down the neck too, while the map is worse there.

    Among the draws, the likelihood's noise hides errors in the prior's mean. A neck magnifies them.
    Each map is judged where it would put the chains: at the same points, their slopes are alike.
    """

    def misfit(points: Cloud | None, coupling: Coupling) -> float:
        """Return the mean square of the gradient in u, for all but the hubs."""
        if points is None or not len(points.x):
            return np.nan
        slopes = points.through(coupling).gradient * cloud.through(coupling).x.std(axis=0)
        return float(np.mean(np.delete(slopes, hubs, axis=1) ** 2))

    best = first = fit_entries(cloud, hubs)
    deep = down_the_neck(target, best, cloud.x)
    for _ in range(_DEEP_FITS):
        in_the_neck = misfit(deep, best)
        if deep is None or not in_the_neck > misfit(cloud, best):
            break
        new = fit_entries(cloud, hubs, deep)
        deep = down_the_neck(target, new, cloud.x)
        before, after = _costs(cloud, [first, new])
        if not (misfit(deep, new) < in_the_neck and after < before + _GAIN):
            break
        best = new
    return best


def _costs(cloud: Cloud, maps: Sequence[Coupling | None]) -> np.ndarray:
    """Return ln(2 + divergence) for each map, with a charge for each hub."""
    sizes = np.array([len(hubs_of(coupling)) for coupling in maps])
    return np.log(2 + np.array(cloud.divergences(maps))) + _GAIN * sizes


def _with_spares(coupling: Coupling) -> Coupling:
    """Fill a map up with hubs that do nothing, to one of the sizes that are compiled."""
    spares = -len(coupling.scores) % (_MAX_HUBS // 2)

    def padded(rows: Numbers) -> np.ndarray:
        return np.pad(rows, [(0, spares), (0, 0)])

    def padded_weights(weights: Numbers) -> np.ndarray:
        linear, quadratic = np.split(weights[1:], 2)
        return np.concatenate([weights[:1], padded(linear), padded(quadratic)])

    return coupling._replace(
        scores=padded(coupling.scores),
        reach=padded(coupling.reach.T).T,
        rates=padded(coupling.rates),
        prior=padded_weights(coupling.prior),
        likelihood=padded_weights(coupling.likelihood),
    )
