"""A search for mass that the chains have missed: they cannot report a mode they never saw."""

import copy
from typing import Any, NamedTuple

import numpy as np

from jax_plmc._sample import scouts
from jax_plmc._sample.approach import approach
from jax_plmc._sample.basins import Basin, fit_basin, parted, shrunk, weighty
from jax_plmc._sample.centre import first_positions
from jax_plmc._sample.descent import descend
from jax_plmc._sample.state import State

_DESCENT = 120  # Evaluations for each scout.
_ROUNDS = 5  # Of scouting on, once modes have shown.
_MAX_BASINS = 64  # Each costs the reference a Gaussian in every step.
_MOVES = 3  # Of the chains, to a heavier basin.
_FAR_HEAVIER = 5.0  # In ln mass.
_PLAIN, _MAX_MISFIT = 0.7, 3.0  # Misfits: of a basin that is surely a mode, and of one that may be.
_OWN, _AMONG = 16, 64  # Chains that go downhill too: to mark their basin, and to look for others.
_STUCK = 0.7  # The chains' memory, as `Moments` has it.
_TRIED = 8  # Suspect basins in which chains are started.
_HOME, _RETURNED = 0.8, 0.4  # A quantile of the draws, and the share of chains that must reach it.
_SAME_END = 0.2  # The distance, in y, within which two descents have met.


class Basins(NamedTuple):
    """The modes found, the heaviest first, and whether there seem to be many more."""

    found: list[Basin]
    countless: bool = False


def look_for_modes(state: State) -> State:
    """Send scouts downhill from far and wide, and move to any basin that has nearly all the mass.

    Modes that are plain to see are to be tempered. Other basins with real mass become `suspects`:
    chains that have not settled cannot tell yet whether they would get there by themselves.
    """
    chains, landscape, suspects = state.chains, state.problem.landscape, list[Basin]()
    for _ in range(_MOVES):
        ends = _bottoms(state, scouts.around(state))
        if state.problem.settings.may_temper and len(found := _plainly_separate(state, ends)) > 1:
            return state._replace(basins=_search_on(state, found))
        ends = ends[_beyond(state, ends)]
        ends = ends[parted(landscape, chains.cloud.mean(axis=0, dtype=float), ends)]
        if not len(ends):
            break
        # The lowest point of the chains' own basin can be far from them, down a curved valley.
        own = _bottoms(state, chains.x[:_OWN].astype(float))
        home, rest = fit_basin(chains.rng, landscape, state.geometry), _bottoms(state, ends, True)
        others = _fitted(state, home, rest[_parted_from_all(state, own, rest)])
        lowest = _fitted(state, home, ends[:1])
        found = weighty([home, *others]) or [home]
        best = max([*found, *lowest], key=lambda basin: basin.log_mass)
        if not best.log_mass > home.log_mass + _FAR_HEAVIER:
            suspects = [basin for basin in found if any(basin is other for other in others)]
            break
        state = approach(moved_to(state, best))
        chains.strays = np.array([basin.geometry.centre for basin in (home, *found)])
    return state._replace(suspects=suspects)


def _plainly_separate(state: State, ends: np.ndarray) -> list[Basin]:
    """Return the basins with real mass, if they are close to Gaussian and barriers part them."""
    landscape, like = state.problem.landscape, Basin(state.geometry, 0)
    others = ends[1:][parted(landscape, ends[0], ends[1:])] if len(ends) > 1 else ends[:0]
    others = _bottoms(state, others, at_rest=True)
    if not len(others) or not (lowest := _fitted(state, like, ends[:1])[0]).misfit < _PLAIN:
        return []
    found = weighty([lowest, *_fitted(state, lowest, others)])
    centres = np.array([basin.geometry.centre for basin in found if basin.misfit < _PLAIN])
    return found if len(centres) > 1 and parted(landscape, centres[0], centres[1:]).any() else []


def look_among_chains(state: State) -> State:
    """If the chains have not settled, see whether they sit in separate modes."""
    if state.settled or state.doomed or (state.memory < _STUCK and not state.suspects):
        return state
    ends = _bottoms(state, _bottoms(state, state.chains.x[:_AMONG].astype(float)), at_rest=True)
    if len(ends) < 2:
        return state
    others = ends[1:][parted(state.problem.landscape, ends[0], ends[1:])]
    if not len(others):
        return state
    # Dips in a funnel's neck have no mass, and those along a curved ridge are far from Gaussian.
    home = fit_basin(state.chains.rng, state.problem.landscape, state.geometry)
    lowest = _fitted(state, home, ends[:1])[0]
    # Few importance weights understate a mass, by up to half the variance of their logarithm.
    log_mass = lowest.log_mass + lowest.misfit**2 / 2
    if not (lowest.misfit < _MAX_MISFIT and log_mass > home.log_mass - _FAR_HEAVIER):
        return state
    found = weighty([lowest, *_fitted(state, home, others), *state.suspects])
    return _separate(state, found, found[1].geometry.centre) if len(found) > 1 else state


def try_suspects(state: State) -> State:
    """Start chains in the suspect basins, and see if they find their way to the settled ones."""
    far = [basin for basin in state.suspects if _beyond(state, basin.geometry.centre[None])[0]]
    if not far or state.doomed:
        return state
    chains, geometry, tried = copy.copy(state.chains), state.geometry, far[:_TRIED]
    size = len(chains.x) // len(tried)
    starts = [first_positions(chains.rng, chains.landscape, b.geometry, size) for b in tried]
    chains.move_to(np.concatenate(starts))
    draws = geometry.whiten(chains.run(state.tuning, 2 * state.length, mend=False).draws)
    home = geometry.whiten(state.chains.cloud)
    for basin, paths in zip(tried, np.array_split(draws, len(tried)), strict=True):
        direction = geometry.whiten(basin.geometry.centre) - home.mean(axis=0)
        returned = (paths @ direction < np.quantile(home @ direction, _HOME)).any(axis=1)
        if not returned.mean() > _RETURNED:
            ends = _bottoms(state, state.chains.x[:_OWN].astype(float))
            own = fit_basin(chains.rng, chains.landscape, geometry)
            found = weighty([own, *_fitted(state, own, ends), *state.suspects])
            return _separate(state, found, basin.geometry.centre) if len(found) > 1 else state
    return state


def _parted_from_all(state: State, own: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Mark the ends that a barrier parts from the nearest few of the chains' own."""
    y, marks = state.geometry.whiten(own) if len(own) else own, np.ones(len(ends), bool)
    for i, end in enumerate(ends if len(own) else ()):
        nearest = np.argsort(np.linalg.norm(y - state.geometry.whiten(end), axis=1))[:3]
        marks[i] = parted(state.problem.landscape, end, own[nearest]).all()
    return marks


def _fitted(state: State, like: Basin, ends: Any) -> list[Basin]:
    """Fit a Gaussian at each end, starting from a narrow one."""
    narrow, rng, landscape = shrunk(like.geometry, 8), state.chains.rng, state.problem.landscape
    starts = (narrow._replace(centre=end) for end in ends[: _MAX_BASINS + 8])
    basins = [fit_basin(rng, landscape, start) for start in starts]
    return [
        basin
        if landscape.trusted(basin.geometry.centre[None], basin.geometry.widths)[0]
        else Basin(basin.geometry, -np.inf, np.inf)
        for basin in basins
    ]


def moved_to(state: State, basin: Basin) -> State:
    """Start the chains afresh in a basin."""
    chains, geometry = state.chains, basin.geometry
    if not state.geometry.dense and geometry.dense:
        geometry = geometry._replace(scale=geometry.widths, inverse=None)
    chains.move_to(first_positions(chains.rng, chains.landscape, geometry, len(chains.x)))
    step_size = len(geometry.centre) ** -0.5
    return state._replace(tuning=state.tuning._replace(geometry=geometry, step_size=step_size))


def _separate(state: State, found: list[Basin], other: np.ndarray) -> State:
    if state.problem.settings.may_temper:
        return state._replace(basins=_search_on(state, weighty(found)))
    where = np.array2string(other, precision=3, threshold=6)
    return state._replace(basins=False).doubting(
        f"The target has another mode, near {where}, that the chains do not cross to, so the draws "
        "may miss much of its mass. Leave out method, step_size and tempering, to have it tempered."
    )


def _bottoms(state: State, x: np.ndarray, at_rest: bool = False) -> np.ndarray:
    """Descend, and return the distinct ends that could hold mass, the lowest first.

    A point that is still sliding along a ridge has found no basin. Unless they must be `at_rest`,
    those that are below the chains count all the same.
    """
    landscape, geometry = state.problem.landscape, state.geometry
    if not len(x):
        return x

    def objective(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = landscape.where_valid(geometry.colour(y))
        return value, geometry.pull(gradient)

    y, value, resting = descend(objective, geometry.whiten(x), _DESCENT, landscape.epsilon)
    usual = np.median(landscape(state.chains.x)[0])
    # A wide basin can hold real mass at a greater height: ten times the width makes up 2.3 d.
    margin, kept = 15 + 2.3 * x.shape[1], list[int]()
    counts = (value < usual + margin) & (resting | ((value < usual) & (not at_rest)))
    for i in np.argsort(value):
        if counts[i] and np.all(np.linalg.norm(y[kept] - y[i], axis=1) > _SAME_END):
            kept.append(i)
    if not kept:
        return x[:0]
    ends, value = geometry.colour(y[kept]), value[kept]
    trusted = landscape.trusted(ends, geometry.widths)
    return ends[trusted & (value < value.min(where=trusted, initial=np.inf) + x.shape[1] + margin)]


def _beyond(state: State, x: np.ndarray) -> np.ndarray:
    """Mark the points that lie farther out, in their own direction, than every recent draw."""
    if not len(x):
        return np.zeros(0, bool)
    geometry = state.geometry._replace(centre=state.chains.cloud.mean(axis=0, dtype=float))
    y = geometry.whiten(x)
    return np.sum(y**2, axis=1) > (geometry.whiten(state.chains.cloud) @ y.T).max(axis=0)


def _search_on(state: State, found: list[Basin]) -> Basins:
    """Scout between and around the modes found, for as long as that turns up new ones."""
    for _ in range(_ROUNDS):
        in_heaviest = state._replace(tuning=state.tuning._replace(geometry=found[0].geometry))
        ends = _bottoms(in_heaviest, scouts.among(state, found), at_rest=True)
        new = [end for end in ends if all(basin.distance(end) > 1 for basin in found)]
        before, found = len(found), weighty([*found, *_fitted(state, found[0], new)])
        if len(found) > _MAX_BASINS or len(found) <= before:
            break
    return Basins(found, countless=len(found) > min(_MAX_BASINS, 1.1 * before))
