"""The choice of the hubs, and of the kind of map.

Like the linear preconditioner it seeks the least Fisher divergence from a Gaussian. Half of the
chains fit each choice of hubs, and the other half judge it.
"""

import functools
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.coupling.cloud import GAIN, Cloud, hubs_of
from jax_plmc._adapt.coupling.finish import MAX_HUBS, finished, finished_scaling
from jax_plmc._adapt.coupling.locations import with_locations
from jax_plmc._adapt.coupling.regression import fit_entries
from jax_plmc._adapt.coupling.scaling import fit_scaling, scalers
from jax_plmc._engine import Evaluator
from jax_plmc._space import Coupling
from jax_plmc._types import Numbers

FIRST_GAIN = 0.3
"""More than `GAIN`, for a first map, which costs a compilation and slows each step."""

_PATIENCE = 4  # Rounds with no gain, after which the fit that tries a hub ends.
_FREED = 3.0  # A scaling must divide a hub's stiffness by this, or by its root to stay.


class Scope(NamedTuple):
    """What a refit may change."""

    search: bool = True  # Whether hubs are added and exchanged, for as long as that pays.
    forced: bool = False  # Whether one is kept, even if it does not.
    last: bool = False  # Whether no window follows, so that only a much better map is of use.


def refit_coupling(
    target: Evaluator, old: Coupling | None, x: Numbers, scope: Scope
) -> tuple[Coupling | None, bool]:
    """Return a map for draws in order of chain, if any pays, and whether it is much the better."""
    cloud = Cloud.at(target, x)
    if 2 * len(cloud.x) < len(x):  # The old map has lost the chains to rounding.
        return None, old is not None
    hubs = hubs_of(old) + (scalers(cloud) if scope.search else [])
    if old and old.only_scales and (scaling := fit_scaling(target, cloud, hubs, _FREED**0.5)):
        much_better = _frees(cloud, scaling, old)
        stays = scope.last and not much_better
        return old if stays else finished_scaling(target, cloud, scaling), much_better

    coupling, much_better = _entry_by_entry(target, cloud, old, scope)
    if scaling := _better_scaling(target, cloud, hubs, coupling):
        return finished_scaling(target, cloud, scaling), _frees(cloud, scaling, old)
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
    return scaling if ours < theirs + GAIN else None


def _frees(cloud: Cloud, scaling: Coupling, other: Coupling | None) -> bool:
    """Whether a scaling leaves its hubs far less stiff than another map does."""
    _, unseen = cloud.halves()
    ours = unseen.through(scaling).stiffness[scaling.hubs].max()
    theirs = unseen.through(other).stiffness[scaling.hubs].max()
    return bool(_FREED * ours < theirs)


def _entry_by_entry(
    target: Evaluator, cloud: Cloud, old: Coupling | None, scope: Scope
) -> tuple[Coupling | None, bool]:
    """Return the best of no map, the old one and a new one, and whether it is much the better."""
    seen, unseen = cloud.halves()
    best = fit_entries(seen, old.hubs) if old else None
    if scope.search:
        best = _with_best_hubs(cloud, best, scope.forced)
    if best is None:
        return None, False

    kept, refitted, plain = unseen.costs([old, best, None])
    pays = min(kept, refitted) + (0 if old else FIRST_GAIN) < plain
    if not (pays or scope.forced):
        return None, old is not None
    much_better = hubs_of(old) != best.hubs or refitted + GAIN < kept
    if scope.last and not much_better:
        return old, False
    new = finished(target, cloud, best.hubs)
    if scope.search and (wider := with_locations(target, cloud, new)) is not new:
        return wider, True
    if old and kept + GAIN < min(refitted, *unseen.costs([new])):
        return old, False
    return new, much_better


def _with_best_hubs(cloud: Cloud, best: Coupling | None, forced: bool) -> Coupling | None:
    """Add a hub or exchange one, for as long as that pays."""
    _, unseen = cloud.halves()
    for _ in range(2 * MAX_HUBS):
        needs_a_hub = forced and not best
        perfect_with_one_more = np.log(2) + GAIN * (len(hubs_of(best)) + 1)
        if not needs_a_hub and unseen.costs([best])[0] < perfect_with_one_more:
            break
        others = _neighbours(cloud, best, needs_a_hub)
        fits = others if needs_a_hub else [best, *others]
        chosen = fits[np.argmin(unseen.costs(fits))]
        if chosen is best:
            break
        best = chosen
    return best


def _neighbours(cloud: Cloud, coupling: Coupling | None, needed: bool) -> list[Coupling | None]:
    """Return the maps with one more hub, and those with the best newcomer in an old one's place."""
    seen, unseen = cloud.halves()
    hubs = hubs_of(coupling)
    newcomers = cloud.through(coupling).candidates(hubs, needed) if len(hubs) < MAX_HUBS else []
    tried = functools.partial(fit_entries, seen, patience=_PATIENCE)
    fits: list[Coupling | None] = [tried([*hubs, hub]) for hub in newcomers]
    if hubs and newcomers:  # An entry that follows a hub closely may have been taken for it.
        newcomer = newcomers[np.argmin(unseen.costs(fits))]
        for leaving in hubs[1:]:
            fits.append(tried([newcomer if hub == leaving else hub for hub in hubs]))
    return fits
