"""The search for modes, on a target with angles.

A Gaussian does not describe a mode there: a turn of all spins, or a change of gauge, makes each
minimum a closed ridge. So chains are started at the minima, and show for themselves whether they
come among the others. What the symmetries keep, such as a winding number, shows in the level of U
at the bottom of a chain's basin.
"""

import math

import numpy as np

from jax_plmc._adapt import Adaptation, Setup, first_positions
from jax_plmc._findings import LARGE, NEGLIGIBLE, PROBES
from jax_plmc._modes.descents import basin_levels, minima
from jax_plmc._modes.gaussians import Mode
from jax_plmc._modes.multistart import Multistart
from jax_plmc._modes.search import CROSSING, TRIED, Modes
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_CHAINS = 8  # In each candidate.
_SAME_LEVEL = 0.1  # Of U, at two minima.
_ROUGH = 3.0  # The error of a mode's ln mass.


def look_on_circles(multistart: Multistart, state: Adaptation) -> Modes:
    """Descend from angles all round their circles. Keep the lowest levels and the farthest ends."""
    setup = multistart.setup
    geometry = state.tuning.geometry
    ends = minima(setup, state, multistart.around(state))
    if not len(ends) or (len(ends) == 1 and _distances(state, ends)[0] < math.sqrt(ends.size)):
        return Modes()
    value, _ = setup.target(ends)
    new_levels = np.flatnonzero(np.diff(value, prepend=-np.inf) > _SAME_LEVEL)
    farthest = np.argsort(-_distances(state, ends), stable=True)
    rows = list(dict.fromkeys([*new_levels[: TRIED // 2], *farthest]))[:TRIED]
    return Modes(candidates=[Mode(geometry._replace(centre=ends[row])) for row in rows])


def stuck_on_circles(setup: Setup, state: Adaptation, modes: Modes) -> Modes:
    """Take slow chains for a sign of separate modes, if a ladder can reach so many dimensions."""
    if state.mixing.settled or not modes.candidates or setup.target.layout.dim > LARGE:
        return modes
    return Modes(separate=[home_of(setup, state), *modes.candidates])


def try_on_circles(setup: Setup, state: Adaptation, modes: Modes) -> Modes:
    """Run chains from the candidates beside the settled ones, and keep those that stay apart."""
    if not modes.candidates:
        return Modes()
    geometry = state.tuning.geometry
    settled = np.resize(state.chains.x, (PROBES, len(geometry.centre)))
    around = (geometry._replace(centre=mode.geometry.centre) for mode in modes.candidates)
    starts = [first_positions(setup.rng, setup.target, there, _CHAINS)[0] for there in around]
    chains = state.chains._replace(x=np.concatenate([settled, *starts]))
    window = setup.run(state.tuning, chains, 2 * state.schedule.length)
    x = np.asarray(window.x)[: len(chains.x)]
    late = np.asarray(window.draws)[: len(x), window.draws.shape[1] // 2 :]

    distances = _distances(state, x)
    levels = basin_levels(setup, state, x)
    margin = _SAME_LEVEL + 32 * setup.target.epsilon * np.abs(levels[:PROBES]).max()
    low, high = np.quantile(levels[:PROBES], [0, 0.95])
    near = distances < distances[:PROBES].max() + 1
    among = near & (low - margin < levels) & (levels < high + margin)

    least = _log_mass(setup, late[:_CHAINS]) + math.log(NEGLIGIBLE) - _ROUGH
    apart = []
    for rows in np.arange(PROBES, len(x)).reshape(-1, _CHAINS):
        stuck = rows[~among[rows]]
        if among[rows].mean() < CROSSING and (mass := _log_mass(setup, late[stuck])) > least:
            apart.append(Mode(geometry._replace(centre=x[stuck[0]].astype(float)), mass))
    return Modes(separate=[home_of(setup, state), *apart]) if apart else Modes()


def home_of(setup: Setup, state: Adaptation) -> Mode:
    """Return the mode that the chains are in."""
    return Mode(state.tuning.geometry, _log_mass(setup, state.chains.cloud))


def _distances(state: Adaptation, x: Numbers) -> np.ndarray:
    """Return how far, in y and the short way round, each point is from the nearest recent draw."""
    periods = state.tuning.periods
    assert periods is not None
    widths = Geometry(scale=state.tuning.geometry.widths)
    gaps = (widths.backward(periods.shortest(state.chains.cloud - point)) for point in x)
    return np.array([np.linalg.norm(gap, axis=1).min() for gap in gaps])


def _log_mass(setup: Setup, draws: Numbers) -> float:
    """Weigh draws as a Gaussian whose independent entries have the same spread of the gradient."""
    layout = setup.target.layout
    assert layout.periods is not None
    value, gradient = setup.target.where_valid(draws.reshape(-1, layout.dim))
    valid = value < np.inf
    widths = math.sqrt(2 * math.pi * math.e) / gradient[valid].std(axis=0)
    widths = np.minimum(widths, layout.periods.of(widths, np.inf))
    return float(np.log(widths).sum() - value[valid].mean())
