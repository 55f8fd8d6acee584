"""Whether the chains have missed any mass: they cannot report a mode that they never saw.

Points go downhill from far and wide, and a Gaussian is fitted and weighed where each one ends.
Modes that are plainly separate are tempered at once. Any other mode with real mass is a candidate,
until the chains have settled and can show whether they cross to it by themselves.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import (
    DRAWS,
    Adaptation,
    Setup,
    arrive,
    begin,
    first_geometry,
    first_positions,
    uncoupled,
    with_hubs,
)
from jax_plmc._findings import NEGLIGIBLE, PROBES
from jax_plmc._modes.descents import beyond, minima, parted
from jax_plmc._modes.gaussians import (
    MAX_MISFIT,
    PLAIN,
    Mode,
    draws_in,
    fit_at,
    fit_mode,
    fit_modes,
    nested,
    sound_fit,
    unheld,
)
from jax_plmc._modes.merging import heaviest, weighty
from jax_plmc._modes.multistart import Multistart
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_MOVES = 4  # Of the chains, to a heavier mode.
_FAR_HEAVIER = 5.0  # In ln mass.
_STUCK = 0.7  # The share of the variance that lies between the chains.
TRIED = 8  # Candidates, at most.
CROSSING = 0.4  # The share of a candidate's chains that must find their way to the others.
_NEAREST = 3  # Of the chains' own minima, from each of which a barrier must part another mode.


class Modes(NamedTuple):
    """What the search has found, the heaviest first."""

    separate: Sequence[Mode] = ()  # The chains do not cross between these.
    candidates: Sequence[Mode] = ()  # They may yet reach these.
    unweighed: Sequence[Numbers] = ()  # Further minima, which only a ladder would need.
    still_moving: bool = False  # Whether the search ended on a move to a far heavier mode.


def look_for_modes(
    multistart: Multistart,
    state: Adaptation,
    may_temper: bool,
    known: Sequence[Mode] = (),
    moves: int = _MOVES,
) -> tuple[Adaptation, Modes]:
    """Descend from many points. If another mode has nearly all the mass, move there and look again.

    Unless the modes are plainly separate, the chains come back with a coupling map if one pays.
    If some modes are `known`, the descents start among those.
    """
    setup = multistart.setup
    starts = multistart.among(known) if known else multistart.around(state)
    ends = minima(setup, state, np.vstack([starts, *(mode.geometry.centre for mode in known)]))
    if may_temper and (separate := _plainly_separate(setup, state, ends)):
        return state, Modes(separate=separate)

    coupled = with_hubs(setup, state)
    geometry = state.tuning.geometry
    inside = nested(setup, geometry, [geometry.centre, *ends[:1]])
    outside = _outside_necks(setup, coupled, _behind_barriers(setup, state, ends))
    if not inside and not len(outside):
        return coupled, Modes()

    home = fit_mode(setup, geometry)
    found, unweighed = _with_rivals(setup, state, [home, *inside], outside)
    if _outweighs(heaviest(found), home):
        moved = _moved(setup, state, found)
        if not moves:
            return with_hubs(setup, moved), Modes(still_moving=True)
        return look_for_modes(multistart, moved, may_temper, moves=moves - 1)
    candidates = [mode for mode in found if mode is not home]
    return coupled, Modes(candidates=candidates, unweighed=unweighed)


def look_among_chains(setup: Setup, state: Adaptation, modes: Modes) -> Modes:
    """If the chains have not settled, see whether they sit in separate modes."""
    suspect = state.mixing.between >= _STUCK or modes.candidates
    if state.mixing.settled or not suspect:
        return modes
    state = uncoupled(setup, state)
    ends = minima(setup, state, state.chains.x[: 2 * PROBES])
    ends = minima(setup, state, ends, at_rest=True)
    others = _apart_from_the_first(setup, ends)
    if not len(others):
        return modes

    # Dips in a funnel's neck have no mass, and those along a curved ridge are far from Gaussian.
    home = fit_mode(setup, state.tuning.geometry)
    lowest = fit_at(setup, home.geometry, ends[0])
    is_a_mode = lowest.misfit < MAX_MISFIT and lowest.most_log_mass > home.log_mass - _FAR_HEAVIER
    if not is_a_mode:
        return modes
    found = _with_modes_at(
        setup, [lowest, *modes.candidates], np.array([*others, *modes.unweighed])
    )
    return Modes(separate=found) if len(found) > 1 else modes


def try_candidates(setup: Setup, state: Adaptation, modes: Modes) -> Modes:
    """Start chains in the candidates, and see if they find their way to the settled ones."""
    if not modes.candidates:
        return Modes()
    plain = uncoupled(setup, state)
    distant = [m for m in modes.candidates if m.nested or _is_beyond(plain, m)]
    unreached = _no_part_of_a_neck(setup, state, distant)[:TRIED]
    if not unreached:
        return Modes()

    if _all_cross(setup, state, plain, unreached):
        return Modes()

    home = fit_mode(setup, plain.tuning.geometry)
    ends = minima(setup, plain, plain.chains.x[: PROBES // 2])
    found = _with_modes_at(setup, [home, *modes.candidates], np.array([*ends, *modes.unweighed]))
    return Modes(separate=found) if len(found) > 1 else Modes()


def _no_part_of_a_neck(setup: Setup, state: Adaptation, modes: list[Mode]) -> list[Mode]:
    """Ask the settled map about the candidates, which were found with a poor map or with none.

    A Gaussian holds little of a funnel's mass, so only the map shows what is negligible beside it.
    """
    maps = state.tuning.maps
    if not (maps and modes):
        return modes
    mapped = setup._replace(target=setup.target.through(maps))
    least = fit_mode(mapped, state.tuning.geometry).log_mass + np.log(NEGLIGIBLE)
    return [
        mode
        for mode in modes
        if mode.most_log_mass > least
        and len(_outside_necks(setup, state, mode.geometry.centre[None]))
    ]


def _all_cross(setup: Setup, state: Adaptation, plain: Adaptation, modes: Sequence[Mode]) -> bool:
    """Run chains from the modes for up to two windows, until enough of each have crossed."""
    maps = state.tuning.maps
    each = len(state.chains.x) // len(modes)
    x = maps.backward(draws_in(setup, modes, each))
    length = max(state.schedule.length // 2, DRAWS)
    crossed = np.zeros(1, bool)
    for _ in range(2 * state.schedule.length // length):
        window = setup.run(state.tuning, plain.chains._replace(x=x), length)
        paths = np.array_split(maps.forward(np.asarray(window.draws)), len(modes))
        now = [_crossed(setup, plain, mode, own) for mode, own in zip(modes, paths, strict=True)]
        crossed = crossed | np.concatenate(now)
        if all(part.mean() > CROSSING for part in np.array_split(crossed, len(modes))):
            return True
        x = np.asarray(window.x)
    return False


def _with_modes_at(setup: Setup, known: Sequence[Mode], ends: Numbers) -> list[Mode]:
    """Fit and weigh a Gaussian at each end, and return those of old and new that matter."""
    return weighty([*known, *fit_modes(setup, known, ends)])


def _plainly_separate(setup: Setup, state: Adaptation, ends: Numbers) -> list[Mode]:
    """Return the modes with real mass, if they are close to Gaussian and barriers part them."""
    others = minima(setup, state, _apart_from_the_first(setup, ends), at_rest=True)
    if not len(others):
        return []
    lowest = fit_at(setup, state.tuning.geometry, ends[0])
    if not lowest.misfit < PLAIN:
        return []
    found = _with_modes_at(setup, [lowest], others)
    centres = np.array([mode.geometry.centre for mode in found if mode.misfit < PLAIN])
    return found if len(_apart_from_the_first(setup, centres)) else []


def _with_rivals(
    setup: Setup, state: Adaptation, known: list[Mode], ends: Numbers
) -> tuple[list[Mode], list[Numbers]]:
    """Add the modes at these ends to those of the chains, of which the first is their own.

    Once there are as many as can be tried, the rest of the ends come back unweighed. Each batch
    has ends of all heights, since a high mode may be a wide one.
    """
    home = known[0]
    if len(ends):
        lowest = _pursued(setup, home, ends[0])
        if _outweighs(lowest, home):
            return [*known, lowest], []
    ends = _apart_from_the_chains(setup, state, ends)
    found = weighty(known)
    while len(ends) and len(found) <= TRIED:
        batch = np.unique(np.geomspace(1, len(ends), 2 * TRIED).round().astype(int)) - 1
        found = weighty([*found, *fit_modes(setup, known, ends[batch])])
        ends = unheld(setup, found or known, np.delete(ends, batch, axis=0))
    return found or [home], list(ends)


def _outweighs(rival: Mode, home: Mode) -> bool:
    """Whether a mode has nearly all the mass, by more than a poor fit at home leaves in doubt."""
    return rival.log_mass > home.log_mass + _FAR_HEAVIER + min(home.misfit, _FAR_HEAVIER)


def _pursued(setup: Setup, home: Mode, end: Numbers) -> Mode:
    """Return the heaviest Gaussian that an end leads to, however far, if it can rival `home`."""
    mode = fit_at(setup, home.geometry, end, beside=home.log_mass)
    if not mode.settled and mode.log_mass > home.log_mass - 4 * _FAR_HEAVIER:
        with contextlib.suppress(ValueError):  # What U does so far out condemns no target.
            geometry, _ = first_geometry(setup.rng, setup.target, end[None])
            return heaviest([mode, sound_fit(setup, geometry)])
    return mode


def _is_beyond(state: Adaptation, mode: Mode) -> bool:
    return bool(beyond(state, mode.geometry.centre[None])[0])


def _crossed(setup: Setup, state: Adaptation, mode: Mode, paths: Numbers) -> np.ndarray:
    """Mark the paths from a mode that came among the settled chains."""
    geometry = state.tuning.geometry
    if _is_beyond(state, mode):
        home = geometry.backward(state.chains.cloud)
        direction = geometry.backward(mode.geometry.centre) - home.mean(axis=0)
        among = geometry.backward(paths) @ direction < np.quantile(home @ direction, 0.8)
    else:  # It differs in its level of U alone.
        low, high = np.quantile(setup.target(state.chains.cloud)[0], [0.2, 0.8])
        value, _ = setup.target(paths)
        among = (low < value) & (value < high)
    return np.asarray(among.any(axis=1))


def _behind_barriers(setup: Setup, state: Adaptation, ends: Numbers) -> Numbers:
    """Keep the ends that lie beyond the chains, behind a barrier."""
    ends = ends[beyond(state, ends)]
    middle = state.chains.cloud.mean(axis=0, dtype=float)
    return ends[parted(setup.target, middle, ends)]


def _outside_necks(setup: Setup, state: Adaptation, ends: Numbers) -> Numbers:
    """Drop the ends that the coupling map shows to lie in the chains' own neck."""
    maps = state.tuning.maps
    if not maps or not len(ends):
        return ends
    usual_volume = np.quantile(maps.log_jacobian(state.chains.cloud), 0.5)
    in_a_neck = np.asarray(maps.log_jacobian(ends) < usual_volume)
    mapped = setup._replace(target=setup.target.through(maps))
    descended_again = minima(mapped, state, maps.backward(ends[in_a_neck]))
    still_apart = _behind_barriers(mapped, state, descended_again)
    return np.concatenate([ends[~in_a_neck], maps.forward(still_apart)])


def _apart_from_the_first(setup: Setup, x: Numbers) -> Numbers:
    if len(x) < 2:
        return x[:0]
    others = x[1:]
    return others[parted(setup.target, x[0], others)]


def _apart_from_the_chains(setup: Setup, state: Adaptation, x: Numbers) -> Numbers:
    """Descend further, and keep what a barrier parts from the nearest of the chains' own minima.

    Those can be far from the chains themselves, down a curved valley.
    """
    geometry = state.tuning.geometry
    own = minima(setup, state, state.chains.x[: PROBES // 2])
    ends = minima(setup, state, x, at_rest=True)
    if not len(own):
        return ends

    def apart(end: Numbers) -> bool:
        distances = np.linalg.norm(geometry.backward(own) - geometry.backward(end), axis=1)
        nearest = own[np.argsort(distances)[:_NEAREST]]
        return bool(parted(setup.target, end, nearest).all())

    return ends[np.array([apart(end) for end in ends], bool)]


def _moved(setup: Setup, state: Adaptation, found: Sequence[Mode]) -> Adaptation:
    """Start the chains afresh in the heaviest mode. The next search starts from the others too."""
    geometry = heaviest(found).geometry
    if not state.tuning.geometry.dense:
        geometry = Geometry(geometry.centre, geometry.widths)
    x, _ = first_positions(setup.rng, setup.target, geometry, len(state.chains.x))
    state = begin(geometry, x, state.chains.steps)
    state = arrive(setup, state._replace(tuning=state.tuning.but(fold=setup.target.fold)))
    centres = np.array([mode.geometry.centre for mode in found])
    return state._replace(chains=state.chains._replace(outliers=centres))
