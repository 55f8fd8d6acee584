"""Whether the coupling map takes the user's own entries, or those of another basis."""

from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.coupling.basis import find_scales, fit_basis
from jax_plmc._adapt.coupling.choice import FIRST_GAIN, Scope, refit_coupling
from jax_plmc._adapt.coupling.cloud import GAIN, Cloud, hubs_of
from jax_plmc._adapt.coupling.finish import MAX_HUBS, finished
from jax_plmc._adapt.coupling.regression import fit_entries
from jax_plmc._adapt.population import Population
from jax_plmc._adapt.setup import Setup
from jax_plmc._engine import Evaluator
from jax_plmc._findings import LARGE
from jax_plmc._space import Basis, Coupling, Maps
from jax_plmc._types import Numbers
from jax_plmc.kernels import FIRST_TRAJECTORY, PROJECTED_MALT, Trajectory, Tuning

_SHORTER = 4  # A trajectory, with a new map that only scales.
_MAX_TURNED = 2 * LARGE  # Entries. A basis takes 4d gradients to fit, and 2d² products in a step.


class Refitted(NamedTuple):
    """A tuning with another map, and the chains in its variables."""

    tuning: Tuning
    chains: Population
    much_better: bool = False


def recoupled(
    setup: Setup, tuning: Tuning, chains: Population, search: bool, last: bool = False
) -> Refitted:
    """Refit the map to the recent draws. New hubs or a basis shorten the trajectory.

    After the `last` window, only a much better map is of any use.
    """
    if not (search or tuning.maps):
        return Refitted(tuning, chains)
    scope = Scope(search, forced=bool(setup.fixed.coupling), last=last)
    x = tuning.maps.forward(chains.cloud)
    maps, much_better = refit_maps(setup.target, tuning.maps, x, scope)
    retuned = tuning.but(maps=maps)
    changed = set(retuned.hubs) - set(tuning.hubs) or len(maps.parts) > len(tuning.maps.parts)
    if tuning.scheme is PROJECTED_MALT and changed:
        retuned = retuned.but(parameters=_shortened(retuned))
    return Refitted(retuned, chains.remapped(tuning.maps, maps), much_better)


def _shortened(tuning: Tuning) -> Trajectory:
    """Start afresh. But a map that only scales leaves entries that hang together slow."""
    if not tuning.maps.parts[0].only_scales:
        return FIRST_TRAJECTORY
    return FIRST_TRAJECTORY._replace(num_leapfrogs=max(int(tuning.gradients) // _SHORTER, 2))


def refit_maps(target: Evaluator, old: Maps, x: Numbers, scope: Scope) -> tuple[Maps, bool]:
    """Return the maps for draws in order of chain, and whether they are much the better."""
    coupling, basis = _parts_of(old)
    frame = Maps(old.parts[1:])
    inner = scope._replace(search=scope.search and not basis)  # Only the user's entries are hubs.
    new, much_better = refit_coupling(target.through(frame), coupling, frame.backward(x), inner)
    maps = Maps((new, *frame.parts)) if new else Maps()
    if scope.search and x.shape[1] <= _MAX_TURNED and (turned := _turned(target, maps, x)):
        return turned, True
    return maps, much_better


def _turned(target: Evaluator, rival: Maps, x: Numbers) -> Maps | None:
    """Return a map in a new basis, if it does much better than its rival on held-out chains."""
    cloud = Cloud.at(target, x)
    if 2 * len(cloud.x) < len(x):
        return None
    seen, unseen = cloud.halves()
    coupling, basis = _parts_of(rival)
    to_beat = unseen.through(basis).costs([coupling])[0] - FIRST_GAIN
    if not to_beat > np.log(2) + GAIN * max(len(hubs_of(coupling)), 1):
        return None

    rates = find_scales(target, cloud, MAX_HUBS)
    hubs = list(rates)
    if not (0 < len(hubs) < x.shape[1] - 1 and (basis := fit_basis(target, cloud, rates))):
        return None
    trial = fit_entries(seen.through(basis), hubs)
    if not unseen.through(basis).costs([trial])[0] < to_beat:
        return None
    return Maps((finished(target.within(basis), cloud.through(basis), hubs), basis))


def _parts_of(maps: Maps) -> tuple[Coupling | None, Basis | None]:
    coupling, basis, *_ = *maps.parts, None, None
    return coupling, basis
