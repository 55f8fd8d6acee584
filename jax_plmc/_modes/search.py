"""A search for mass that the chains have missed: they cannot report a mode they never saw.

Scouts go downhill from far and wide, and a Gaussian is fitted and weighed where each one ends.
Modes that are plainly separate are tempered at once. Any other mode with real mass is a candidate,
until the chains have settled and can show whether they cross to it by themselves.
"""

import contextlib
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import (
    Adaptation,
    Setup,
    arrive,
    begin,
    first_geometry,
    first_positions,
    uncoupled,
    with_hubs,
)
from jax_plmc._findings import PROBES
from jax_plmc._modes.descents import beyond, minima
from jax_plmc._modes.gaussians import (
    MAX_MISFIT,
    PLAIN,
    Mode,
    draws_in,
    fit_mode,
    fit_modes,
    nested,
    parted,
    sound_fit,
    weighty,
)
from jax_plmc._modes.scouts import Scouts
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_ROUNDS = 4  # Of moving the chains to a heavier mode.
_FAR_HEAVIER = 5.0  # In ln mass.
_STUCK = 0.7  # The share of the variance that lies between the chains.
_mass = operator.attrgetter("log_mass")


class Modes(NamedTuple):
    """What the search has found, the heaviest first."""

    separate: Sequence[Mode] = ()  # The chains do not cross between these.
    candidates: Sequence[Mode] = ()  # They may yet reach these.


def look_for_modes(scouts: Scouts, state: Adaptation, may_temper: bool) -> tuple[Adaptation, Modes]:
    """Send out the scouts, and move the chains to any mode that has nearly all the mass.

    Unless the modes are plainly separate, the chains come back with a coupling map if one pays.
    """
    setup = scouts.setup
    for _ in range(_ROUNDS):
        geometry = state.tuning.geometry
        ends = minima(setup, state, scouts.around(state))
        if may_temper and (found := _plainly_separate(setup, state, ends)):
            return state, Modes(separate=found)
        coupled = with_hubs(setup, state)
        inside = nested(setup, geometry, [geometry.centre, *ends[:1]])
        ends = _outside_necks(setup, coupled, _parted_from(setup, state, ends))
        if not len(ends) and not inside:
            return coupled, Modes()
        home = fit_mode(setup, geometry)
        found = [home, *inside, *(_pursued(setup, home, end) for end in ends[:1])]
        if not (best := max(found, key=_mass)).log_mass > home.log_mass + _FAR_HEAVIER:
            others = fit_modes(
                setup,
                home.geometry,
                _apart_from_the_chains(setup, state, ends),
                beside=home.log_mass,
            )
            found = weighty([home, *inside, *others]) or [home]
            if not (best := max(found, key=_mass)).log_mass > home.log_mass + _FAR_HEAVIER:
                return coupled, Modes(candidates=[mode for mode in found if mode is not home])
        state = arrive(setup, _moved_to(setup, state, best))
        known = np.array([mode.geometry.centre for mode in found])
        state = state._replace(chains=state.chains._replace(outliers=known))
    return with_hubs(setup, state), Modes()


def look_among_chains(setup: Setup, state: Adaptation, modes: Modes) -> Modes:
    """If the chains have not settled, see whether they sit in separate modes."""
    if state.mixing.settled or (state.mixing.between < _STUCK and not modes.candidates):
        return modes
    state = uncoupled(setup, state)
    ends = minima(setup, state, minima(setup, state, state.chains.x[: 2 * PROBES]), at_rest=True)
    if not len(others := _apart_from_the_first(setup, ends)):
        return modes
    # Dips in a funnel's neck have no mass, and those along a curved ridge are far from Gaussian.
    home = fit_mode(setup, state.tuning.geometry)
    lowest = fit_modes(setup, home.geometry, ends[:1])[0]
    # Few importance weights understate a mass, by up to half the variance of their logarithm.
    log_mass = lowest.log_mass + lowest.misfit**2 / 2
    if not (lowest.misfit < MAX_MISFIT and log_mass > home.log_mass - _FAR_HEAVIER):
        return modes
    found = weighty([lowest, *fit_modes(setup, home.geometry, others), *modes.candidates])
    return Modes(separate=found) if len(found) > 1 else modes


def try_candidates(setup: Setup, state: Adaptation, modes: Modes) -> Modes:
    """Start chains in the candidates, and see if they find their way to the settled ones."""
    tuning = state.tuning
    candidates = modes.candidates
    state = uncoupled(setup, state) if candidates else state
    geometry = state.tuning.geometry
    chains = state.chains
    far = [bool(beyond(state, mode.geometry.centre[None])[0]) for mode in candidates]
    tried = [(mode, out) for mode, out in zip(candidates, far, strict=True) if out or mode.nested]
    if not (tried := tried[: PROBES // 4]):
        return Modes()
    x = draws_in(setup, [mode for mode, _ in tried], len(chains.x) // len(tried))
    x = tuning.maps.backward(x)
    window = setup.run(tuning, chains._replace(x=x), 2 * state.schedule.length)
    paths = tuning.maps.forward(np.asarray(window.draws))
    home = geometry.backward(chains.cloud)
    for (mode, out), own in zip(tried, np.array_split(paths, len(tried)), strict=True):
        if out:
            direction = geometry.backward(mode.geometry.centre) - home.mean(axis=0)
            back = geometry.backward(own) @ direction < np.quantile(home @ direction, 0.8)
        else:  # It differs in its level of U alone.
            low, high = np.quantile(setup.target(chains.cloud)[0], [0.2, 0.8])
            back = abs(setup.target(own)[0] - (low + high) / 2) < (high - low) / 2
        if not back.any(axis=1).mean() > 0.4:
            here = fit_mode(setup, geometry)
            ends = minima(setup, state, chains.x[: PROBES // 2])
            found = weighty([here, *fit_modes(setup, here.geometry, ends), *candidates])
            return Modes(separate=found if len(found) > 1 else ())
    return Modes()


def _outside_necks(setup: Setup, state: Adaptation, ends: Numbers) -> Numbers:
    """Drop the ends that the coupling map shows to lie in the chains' own neck."""
    maps = state.tuning.maps
    if not maps or not len(ends):
        return ends
    usual_volume = np.quantile(maps.log_jacobian(state.chains.cloud), 0.5)
    necks = np.asarray(maps.log_jacobian(ends) < usual_volume)
    setup = setup._replace(target=setup.target.through(maps))
    others = _parted_from(setup, state, minima(setup, state, maps.backward(ends[necks])))
    return np.concatenate([ends[~necks], maps.forward(others)])


def _parted_from(setup: Setup, state: Adaptation, ends: Numbers) -> Numbers:
    """Keep the ends that lie beyond the chains, behind a barrier."""
    ends = ends[beyond(state, ends)]
    return ends[parted(setup.target, state.chains.cloud.mean(axis=0, dtype=float), ends)]


def _pursued(setup: Setup, home: Mode, end: Numbers) -> Mode:
    """Return the heaviest Gaussian that an end leads to, however far, if it can rival `home`."""
    mode = fit_modes(setup, home.geometry, end[None], beside=home.log_mass)[0]
    if not mode.settled and mode.log_mass > home.log_mass - 4 * _FAR_HEAVIER:
        with contextlib.suppress(ValueError):  # What U does so far out condemns no target.
            geometry = first_geometry(setup.rng, setup.target, end[None])[0]
            mode = max(mode, sound_fit(setup, geometry), key=_mass)
    return mode


def _plainly_separate(setup: Setup, state: Adaptation, ends: Numbers) -> list[Mode]:
    """Return the modes with real mass, if they are close to Gaussian and barriers part them."""
    others = minima(setup, state, _apart_from_the_first(setup, ends), at_rest=True)
    if not len(others):
        return []
    lowest = fit_modes(setup, state.tuning.geometry, ends[:1])[0]
    if not lowest.misfit < PLAIN:
        return []
    found = weighty([lowest, *fit_modes(setup, lowest.geometry, others)])
    centres = np.array([mode.geometry.centre for mode in found if mode.misfit < PLAIN])
    return found if len(_apart_from_the_first(setup, centres)) else []


def _apart_from_the_first(setup: Setup, x: Numbers) -> Numbers:
    return x[1:][parted(setup.target, x[0], x[1:])] if len(x) > 1 else x[:0]


def _apart_from_the_chains(setup: Setup, state: Adaptation, x: Numbers) -> list[Numbers]:
    """Descend further, and keep what a barrier parts from the nearest of the chains' own minima.

    Those can be far from the chains themselves, down a curved valley.
    """
    geometry = state.tuning.geometry
    own = minima(setup, state, state.chains.x[: PROBES // 2])

    def apart(end: Numbers) -> bool:
        distances = np.linalg.norm(geometry.backward(own) - geometry.backward(end), axis=1)
        return bool(parted(setup.target, end, own[np.argsort(distances)[:3]]).all())

    return [end for end in minima(setup, state, x, at_rest=True) if not len(own) or apart(end)]


def _moved_to(setup: Setup, state: Adaptation, mode: Mode) -> Adaptation:
    """Start the chains afresh in a mode."""
    geometry = mode.geometry
    chains = state.chains
    if not state.tuning.geometry.dense:
        geometry = Geometry(geometry.centre, geometry.widths)
    x = first_positions(setup.rng, setup.target, geometry, len(chains.x))[0]
    return begin(geometry, x, chains.steps)
