"""Tune a ladder: its reference, the number and places of its rungs, and each rung's step."""

from collections.abc import Sequence

import numpy as np

from jax_plmc._adapt import (
    CHEAPLY_DENSE,
    DRAWS,
    EXACT_BALL,
    Adaptation,
    Mixing,
    Setup,
    mixing_in,
    run_window,
    step_factor,
    uncoupled,
    with_ball,
)
from jax_plmc._findings import MAX_ROUNDS, PROBES, Findings, finding
from jax_plmc._modes import reference
from jax_plmc._modes.gaussians import Mode, draws_in, fit_mode
from jax_plmc._modes.search import search_on
from jax_plmc._results import log_ratios
from jax_plmc._space import projection_radius
from jax_plmc._types import Numbers
from jax_plmc.kernels import NO_TRAFFIC, TEMPERED, Ladder, Rungs, Traffic, Trajectory

_PAIRS, _MAX_PAIRS = 3, 96  # Of rungs. A good reference needs few.
_MAX_REFUSAL = 0.6  # Round trips come cheapest where about half of the swaps are refused.
_ROUGH_ROUNDS, _SHORT_ROUNDS = 2, 5  # The first only mend steps and places.
_LEAPFROGS, _RANGE = 4, 10.0  # Swaps do the travelling, so moves can be short.
_MIN_TRIPS = 2  # For each ladder, in a window.
_POINTS = 4096  # To which the broad Gaussian is fitted.


def temper(
    setup: Setup, state: Adaptation, modes: Sequence[Mode]
) -> tuple[Adaptation, str, Findings]:
    """Run windows of growing length, and mend the ladder between them, until it connects.

    Also return why it was built, and the checks of the last window.
    """
    state = uncoupled(setup, state) if modes else state
    setup = setup._replace(target=setup.target.through(state.tuning.coupling))
    state, local, landmarks, reason = _first_ladder(setup, state, modes)
    geometry, length = state.tuning.geometry, DRAWS
    for round_ in range(MAX_ROUNDS):
        ladder, work = state.tuning.parameters, length * state.tuning.gradients
        chains, window = run_window(setup, state.tuning, state.chains, length)
        chains, traffic = chains._replace(rungs=window.memory), window.statistics
        ratios = log_ratios(ladder, traffic)
        ladder = ladder._replace(offsets=np.where(np.isfinite(ratios), ratios, ladder.offsets))
        mixing, trips = mixing_in(geometry, window.draws, length), traffic.round_trips * length
        # The first pair refuses draws of the reference that are beyond a wall, however close it is.
        even = traffic.swapped[1:].min() > (1 - _MAX_REFUSAL) * traffic.swapped.mean()
        enough = _pairs_for(traffic) == len(ladder.offsets) and round_ >= _SHORT_ROUNDS
        settled = even & mixing.settled & (trips >= _MIN_TRIPS) & enough
        time = max(mixing.time, length / max(trips, 0.01) / 2)
        state = state._replace(chains=chains, mixing=Mixing(settled, time=time))
        if settled or chains.steps + 2 * work > setup.limits.warm_up_steps:
            break
        informed = round_ >= _ROUGH_ROUNDS
        if informed and len(local) <= 1:  # The broad Gaussian is then the main one.
            draws = window.draws.reshape(-1, landmarks.shape[1])
            # The landmarks keep it from forgetting a mode that the chains happen to be out of.
            points = np.concatenate([draws, landmarks[: len(draws) // 3]])
            dense = ladder.reference.roots.ndim == 3
            mixture = reference.reference_for(geometry, local, points, dense)
            ladder = ladder._replace(reference=mixture)
        ladder, rungs = _respaced(ladder, window.memory, traffic, informed)
        state = _with_ladder(setup, state._replace(chains=chains._replace(rungs=rungs)), ladder)
        length *= 1 + enough
    connects = trips >= _MIN_TRIPS
    quoted = {"steps": length, "trips": trips, "swaps": traffic.swapped.min()}
    findings = {
        "ladder_unsettled": finding(~settled & connects),
        "ladder_broken": finding(~connects, **quoted),
    }
    return _with_ladder(setup, state, ladder), reason, findings


def _first_ladder(
    setup: Setup, state: Adaptation, modes: Sequence[Mode]
) -> tuple[Adaptation, Sequence[Mode], np.ndarray, str]:
    """Return a state with ladders, the local Gaussians, points in all modes, and the reason."""
    (tuning, chains, *_), rng, dim = state, setup.rng, setup.target.layout.dim
    if modes:
        modes, countless = search_on(setup, state, modes)
        landmarks = reference.draws_from(rng, modes, _POINTS)
        geometry = setup.limits.imposed_on(reference.plain(modes[0].geometry))
        x = draws_in(setup, modes, PROBES)
        chances = np.repeat(reference.weights_of(modes), PROBES) / PROBES
        x = x[rng.choice(len(x), len(chains.x), p=chances)]
        chains = chains._replace(x=x, cloud=x)
        # The shortest step must suit the narrowest mode.
        roots = (reference.root_in(geometry, m) for m in modes if dim <= CHEAPLY_DENSE)
        narrowest = min([1.0, *(np.linalg.svd(root, compute_uv=False)[-1] for root in roots)])
        trajectory = Trajectory(_LEAPFROGS, _RANGE / narrowest**2)
        tuning = tuning.but(geometry=geometry, step_size=dim**-0.25)
        reason = f"the target has {'countless' if countless else len(modes)} separate modes"
    else:
        mass = fit_mode(setup, tuning.geometry).log_mass
        modes, countless, reason = [Mode(tuning.geometry, mass)], False, "asked"
        landmarks = np.concatenate([chains.cloud, reference.draws_from(rng, modes, _POINTS // 4)])
        leapfrogs = min(max(int(tuning.gradients), _LEAPFROGS), 4 * _LEAPFROGS)
        trajectory = Trajectory(leapfrogs, max(tuning.parameters.step_range, _RANGE))
    local, pairs = ([], 4 * _PAIRS) if countless else (modes, _PAIRS)
    betas = np.linspace(0, 1, pairs + 1) ** 2
    log_z = np.nan_to_num(np.logaddexp.reduce([mode.log_mass for mode in modes]), neginf=0)
    mixture = reference.reference_for(tuning.geometry, local, landmarks, None)
    ladder = Ladder(betas, np.ones(pairs), np.diff(betas) * log_z, mixture, trajectory)

    y, zeros = tuning.geometry.backward(chains.x), np.zeros((len(chains.x), pairs))
    rungs = Rungs(y[rng.integers(len(y), size=(len(y), pairs - 1))], zeros, zeros[:, 0], NO_TRAFFIC)
    state = Adaptation(tuning, chains._replace(rungs=rungs))
    return _with_ladder(setup, state, ladder), local, landmarks, reason


def _with_ladder(setup: Setup, state: Adaptation, ladder: Ladder) -> Adaptation:
    """Take on a ladder, with a ball that holds the reference too."""
    tuning, mixture = state.tuning.but(scheme=TEMPERED, parameters=ladder), ladder.reference
    sizes = np.linalg.norm(mixture.roots.reshape(len(mixture.means), -1), axis=1)
    radius = EXACT_BALL * np.max(np.linalg.norm(mixture.means, axis=1) + sizes)
    least = radius / projection_radius(setup.target.layout.dim, tuning.step_size, tuning.gamma)
    theta = max(with_ball(tuning, state.chains.cloud, None).theta, least)
    return state._replace(tuning=tuning.but(theta=setup.limits.theta or theta))


def _pairs_for(traffic: Traffic) -> int:
    """Return the number of pairs, doubled if too many swaps are refused."""
    pairs = len(traffic.swapped)
    return 2 * pairs if 1 - traffic.swapped.mean() > _MAX_REFUSAL and pairs < _MAX_PAIRS else pairs


def _respaced(ladder: Ladder, rungs: Rungs, traffic: Traffic, grow: bool) -> tuple[Ladder, Rungs]:
    """Move the rungs so that all pairs refuse swaps equally often, and adapt each rung's step."""
    pairs = _pairs_for(traffic) if grow else len(traffic.swapped)
    # Unlike the rate of refusal, this keeps growing with the gap, so a wide gap is cut up at once.
    refusal = -np.log(np.clip(traffic.swapped, 1e-6, 0.99))
    distance = np.sqrt(refusal) * (1.01 - traffic.swapped) ** 0.5
    along = np.append(0, np.cumsum(distance))
    places = np.interp(np.linspace(0, along[-1], pairs + 1), along, np.arange(len(along)))
    places = (places + np.linspace(0, places[-1], pairs + 1) * 0.25) / 1.25  # Damped.

    def at(values: Numbers) -> np.ndarray:
        return np.interp(places, np.arange(len(values)), values)

    log_steps = np.log(ladder.step_factors * step_factor(traffic.accepted))
    # At a wall the first pair refuses however close it is, so a gap must not vanish.
    betas = at(ladder.betas) + 1e-5 * np.arange(pairs + 1)
    ladder = ladder._replace(
        betas=betas / betas[-1],
        step_factors=np.exp(at(np.append(log_steps[0], log_steps))[1:]),
        offsets=np.diff(at(np.append(0, np.cumsum(ladder.offsets)))),
    )
    if pairs > len(traffic.swapped):
        nearest = np.clip(places[1:].round().astype(int) - 1, 0, rungs.y.shape[1] - 1)
        y, rising = rungs.y[:, nearest[:-1]], 0 * rungs.rising[:, nearest]
        rungs = Rungs(y, rising, rungs.parity, NO_TRAFFIC)
    return ladder, rungs
