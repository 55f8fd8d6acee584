"""A search for mass that the chains have missed: they cannot report a mode they never saw.

Scouts go downhill from far and wide, and a Gaussian is fitted and weighed where each one ends.
Modes that are plainly separate are tempered at once. Any other mode with real mass is a candidate,
until the chains have settled and can show whether they cross to it by themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import (
    Adaptation,
    Setup,
    arrive,
    begin,
    descend_each,
    first_positions,
    uncoupled,
)
from jax_plmc._findings import NEGLIGIBLE, PROBES, STRIDE, trusted
from jax_plmc._modes import scouts
from jax_plmc._modes.gaussians import Mode, draws_in, fit_mode, parted, shrunk, weighty
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_ROUNDS = 4  # Of moving the chains to a heavier mode, and of scouting on once modes have shown.
_MAX_MODES = 64  # Each costs the reference a Gaussian in every step.
_FAR_HEAVIER = 5.0  # In ln mass.
_PLAIN, _MAX_MISFIT = 0.7, 3.0  # Misfits: of what is surely a mode, and of what may be one.
_STUCK = 0.7  # The share of the variance that lies between the chains.


class Modes(NamedTuple):
    """What the search has found, the heaviest first."""

    separate: Sequence[Mode] = ()  # The chains do not cross between these.
    candidates: Sequence[Mode] = ()  # They may yet reach these.


def look_for_modes(setup: Setup, state: Adaptation, may_temper: bool) -> tuple[Adaptation, Modes]:
    """Send out the scouts, and move the chains to any mode that has nearly all the mass."""
    for _ in range(_ROUNDS):
        geometry, chains = state.tuning.geometry, state.chains
        ends = _minima(setup, state, scouts.around(setup, state))
        if may_temper and (found := _plainly_separate(setup, state, ends)):
            return state, Modes(separate=found)
        ends = ends[_beyond(state, ends)]
        ends = ends[parted(setup.target, chains.cloud.mean(axis=0, dtype=float), ends)]
        if not len(ends):
            break
        home = fit_mode(setup, geometry)
        others = _fitted(setup, home.geometry, _apart_from_the_chains(setup, state, ends))
        found = weighty([home, *others]) or [home]
        best = max([*found, *_fitted(setup, home.geometry, ends[:1])], key=lambda m: m.log_mass)
        if not best.log_mass > home.log_mass + _FAR_HEAVIER:
            return state, Modes(candidates=[mode for mode in found if mode is not home])
        state = arrive(setup, _moved_to(setup, state, best))
        known = np.array([mode.geometry.centre for mode in (home, *found)])
        state = state._replace(chains=state.chains._replace(outliers=known))
    return state, Modes()


def look_among_chains(setup: Setup, state: Adaptation, modes: Modes) -> Modes:
    """If the chains have not settled, see whether they sit in separate modes."""
    if state.mixing.settled or (state.mixing.between < _STUCK and not modes.candidates):
        return modes
    state = uncoupled(setup, state)
    ends = _minima(setup, state, _minima(setup, state, state.chains.x[: 2 * PROBES]), at_rest=True)
    if not len(others := _apart_from_the_first(setup, ends)):
        return modes
    # Dips in a funnel's neck have no mass, and those along a curved ridge are far from Gaussian.
    home = fit_mode(setup, state.tuning.geometry)
    lowest = _fitted(setup, home.geometry, ends[:1])[0]
    # Few importance weights understate a mass, by up to half the variance of their logarithm.
    log_mass = lowest.log_mass + lowest.misfit**2 / 2
    if not (lowest.misfit < _MAX_MISFIT and log_mass > home.log_mass - _FAR_HEAVIER):
        return modes
    found = weighty([lowest, *_fitted(setup, home.geometry, others), *modes.candidates])
    return Modes(separate=found) if len(found) > 1 else modes


def try_candidates(setup: Setup, state: Adaptation, modes: Modes) -> Modes:
    """Start chains in the candidates, and see if they find their way to the settled ones."""
    tuning, candidates = state.tuning, _outside_necks(setup, state, modes.candidates)
    state = uncoupled(setup, state) if candidates else state
    geometry, chains = state.tuning.geometry, state.chains
    far = [m for m in candidates if _beyond(state, m.geometry.centre[None])[0]]
    if not (tried := far[: PROBES // 4]):
        return Modes()
    x = draws_in(setup, tried, len(chains.x) // len(tried))
    x = tuning.coupling.backward(x) if tuning.coupling else x
    window = setup.run(tuning, chains._replace(x=x), 2 * state.schedule.length)
    home, paths = geometry.backward(chains.cloud), geometry.backward(tuning.placed(window.draws))
    for mode, own in zip(tried, np.array_split(paths, len(tried)), strict=True):
        direction = geometry.backward(mode.geometry.centre) - home.mean(axis=0)
        returned = (own @ direction < np.quantile(home @ direction, 0.8)).any(axis=1)
        if not returned.mean() > 0.4:
            here, ends = fit_mode(setup, geometry), _minima(setup, state, chains.x[: PROBES // 2])
            found = weighty([here, *_fitted(setup, here.geometry, ends), *candidates])
            return Modes(separate=found if len(found) > 1 else ())
    return Modes()


def search_on(
    setup: Setup, state: Adaptation, found: Sequence[Mode]
) -> tuple[Sequence[Mode], bool]:
    """Scout among the modes for as long as that turns up new ones. Say if they seem countless."""
    for _ in range(_ROUNDS + 1):
        heaviest = found[0].geometry
        there = state._replace(tuning=state.tuning.but(geometry=heaviest))
        ends = _minima(setup, there, scouts.among(setup, found), at_rest=True)
        new = [end for end in ends if all(mode.distance(end) > 1 for mode in found)]
        before, found = len(found), weighty([*found, *_fitted(setup, heaviest, new)])
        if len(found) > _MAX_MODES or len(found) <= before:
            break
    return found, len(found) > min(_MAX_MODES, 1.1 * before)


def _outside_necks(setup: Setup, state: Adaptation, modes: Sequence[Mode]) -> Sequence[Mode]:
    """Drop the light dips where the coupling map narrows. They are bits of the chains' own tail."""
    if not (coupling := state.tuning.coupling) or not modes:
        return modes
    home = fit_mode(setup._replace(target=setup.target.through(coupling)), state.tuning.geometry)
    narrowest = coupling.log_jacobian(state.chains.cloud).min()
    return [
        mode
        for mode in modes
        if mode.log_mass > home.log_mass + np.log(NEGLIGIBLE)
        or coupling.log_jacobian(mode.geometry.centre) > narrowest
    ]


def _plainly_separate(setup: Setup, state: Adaptation, ends: Numbers) -> list[Mode]:
    """Return the modes with real mass, if they are close to Gaussian and barriers part them."""
    others = _minima(setup, state, _apart_from_the_first(setup, ends), at_rest=True)
    if not len(others):
        return []
    lowest = _fitted(setup, state.tuning.geometry, ends[:1])[0]
    if not lowest.misfit < _PLAIN:
        return []
    found = weighty([lowest, *_fitted(setup, lowest.geometry, others)])
    centres = np.array([mode.geometry.centre for mode in found if mode.misfit < _PLAIN])
    return found if len(_apart_from_the_first(setup, centres)) else []


def _apart_from_the_first(setup: Setup, x: Numbers) -> Numbers:
    return x[1:][parted(setup.target, x[0], x[1:])] if len(x) > 1 else x[:0]


def _apart_from_the_chains(setup: Setup, state: Adaptation, x: Numbers) -> list[Numbers]:
    """Descend further, and keep what a barrier parts from the nearest of the chains' own minima.

    Those can be far from the chains themselves, down a curved valley.
    """
    geometry, own = state.tuning.geometry, _minima(setup, state, state.chains.x[: PROBES // 2])

    def apart(end: Numbers) -> bool:
        distances = np.linalg.norm(geometry.backward(own) - geometry.backward(end), axis=1)
        return bool(parted(setup.target, end, own[np.argsort(distances)[:3]]).all())

    return [end for end in _minima(setup, state, x, at_rest=True) if not len(own) or apart(end)]


def _fitted(setup: Setup, like: Geometry, ends: Sequence[Numbers] | Numbers) -> list[Mode]:
    """Fit a Gaussian at each end, starting from a narrow one."""
    narrow = shrunk(like, 8)

    def fitted(end: Numbers) -> Mode:
        geometry, *_ = mode = fit_mode(setup, narrow._replace(centre=end))
        sound = trusted(setup.target, geometry.centre[None], geometry.widths)[0]
        return mode if sound else Mode(geometry)

    return [fitted(end) for end in ends[: _MAX_MODES + 8]]


def _moved_to(setup: Setup, state: Adaptation, mode: Mode) -> Adaptation:
    """Start the chains afresh in a mode."""
    geometry, chains = mode.geometry, state.chains
    if not state.tuning.geometry.dense:
        geometry = Geometry(geometry.centre, geometry.widths)
    x = first_positions(setup.rng, setup.target, geometry, len(chains.x))[0]
    return begin(geometry, x, chains.steps)


def _minima(setup: Setup, state: Adaptation, x: Numbers, at_rest: bool = False) -> Numbers:
    """Descend, and return the distinct ends that could hold mass, the lowest first.

    A point that is still sliding along a ridge has found no mode. Unless they must be `at_rest`,
    those that are below the chains count all the same.
    """
    target, geometry = setup.target, state.tuning.geometry
    if not len(x):
        return x

    def objective(y: Numbers) -> tuple[Numbers, Numbers]:
        value, gradient = target.where_valid(geometry.forward(y))
        return value, geometry.pull(gradient)

    y, value, resting = descend_each(objective, geometry.backward(x.astype(float)), target.epsilon)
    usual = np.median(target(state.chains.x)[0])
    # A wide mode can hold real mass at a greater height: ten times the width makes up 2.3 d.
    margin, kept = 15 + 2.3 * x.shape[1], list[int]()
    counts = (value < usual + margin) & (resting | ((value < usual) & (not at_rest)))
    for i in np.argsort(value):
        if counts[i] and np.all(np.linalg.norm(y[kept] - y[i], axis=1) > 2 * STRIDE):
            kept.append(i)
    if not kept:
        return x[:0]
    ends, value = geometry.forward(y[kept]), value[kept]
    sound = trusted(target, ends, geometry.widths)
    return ends[sound & (value < value.min(where=sound, initial=np.inf) + x.shape[1] + margin)]


def _beyond(state: Adaptation, x: Numbers) -> np.ndarray:
    """Mark the points that lie farther out, in their own direction, than every recent draw."""
    if not len(x):
        return np.zeros(0, bool)
    geometry = state.tuning.geometry._replace(centre=state.chains.cloud.mean(axis=0, dtype=float))
    y = geometry.backward(x)
    return np.sum(y**2, axis=1) > (geometry.backward(state.chains.cloud) @ y.T).max(axis=0)
