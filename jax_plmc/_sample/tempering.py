"""Tune a ladder: its reference, the number and places of its rungs, and each rung's step."""

import math

import numpy as np

from jax_plmc._results import log_ratios
from jax_plmc._sample import reference
from jax_plmc._sample.basins import MAX_DENSE, Basin, fit_basin
from jax_plmc._sample.centre import first_positions
from jax_plmc._sample.mixing import mixing_in
from jax_plmc._sample.state import State
from jax_plmc._sample.steps import step_factor
from jax_plmc.kernels import TEMPERED, Ladder, Rungs, Traffic, Trajectory

_PAIRS, _PAIRS_IF_COUNTLESS, _MAX_PAIRS = 3, 12, 96  # Of rungs. A good reference needs few.
_MAX_REFUSAL = 0.6  # Round trips come cheapest where about half of the swaps are refused.
_EVEN = 0.4  # The least that a pair may swap, over the mean of all pairs.
_ROUGH_ROUNDS, _SHORT_ROUNDS, _MAX_ROUNDS = 2, 5, 30  # The first only mend steps and places.
_LEAPFROGS, _MAX_LEAPFROGS, _RANGE = 4, 16, 10.0  # Swaps do the travelling, so moves can be short.
_MIN_TRIPS = 2  # For each ladder, in a window.
_POINTS = 4096  # To which the broad Gaussian is fitted.
_STARTS = 16  # In each basin.
_BALL_SDS = 8  # Of the reference's Gaussians.
_NO_TRAFFIC = Traffic(0, 0, 0, 0, 0)


def temper(state: State) -> State:
    """Run rounds of growing length, and mend the ladder between them, until it connects."""
    state, local, anchors = _first_ladder(state)
    chains, budget = state.chains, state.warm_up_steps
    for round_ in range(_MAX_ROUNDS):
        ladder = state.tuning.parameters
        window = chains.run(state.tuning, state.length)
        traffic = window.statistics
        ratios = log_ratios(ladder, traffic)
        ladder = ladder._replace(offsets=np.where(np.isfinite(ratios), ratios, ladder.offsets))
        mixing = mixing_in(state.geometry, window.draws, state.length)
        trip = 1 / max(traffic.round_trips, 0.01 / state.length)
        # The first pair refuses draws of the reference that are beyond a wall, however close it is.
        even = traffic.swapped[1:].min() > _EVEN * traffic.swapped.mean()
        enough = _pairs_for(traffic) == len(ladder.offsets) and round_ >= _SHORT_ROUNDS
        settled = enough and even and mixing.settled and _MIN_TRIPS * trip <= state.length
        state = state._replace(time=max(mixing.time, trip / 2), settled=bool(settled))
        if settled or chains.steps + 2 * state.length * state.tuning.gradients > budget:
            break
        informed = round_ >= _ROUGH_ROUNDS
        if informed and len(local) <= 1:  # The broad Gaussian is then the main one.
            draws = window.draws.reshape(-1, anchors.shape[1])
            # The anchors keep it from forgetting a mode that the chains happen to be out of.
            points = np.concatenate([draws, anchors[: len(draws) // 3]])
            dense = ladder.reference.roots.ndim == 3
            mixture = reference.reference_for(state.geometry, local, points, dense)
            ladder = ladder._replace(reference=mixture)
        ladder, chains.rungs = _respaced(ladder, chains.rungs, traffic, chains.ceiling, informed)
        state = _tuned(state, ladder)._replace(length=state.length * (1 + enough))
    return _with_verdict(_tuned(state, ladder), traffic)


def _first_ladder(state: State) -> tuple[State, list[Basin], np.ndarray]:
    """Return a state with ladders, the local Gaussians, and points that mark all modes found."""
    chains, rng, landscape = state.chains, state.chains.rng, state.problem.landscape
    dim = state.problem.layout.dim
    if state.basins:
        basins, countless = state.basins
        anchors = reference.draws_from(rng, basins, _POINTS)
        state = state.retuned(geometry=reference.plain(basins[0].geometry))
        x = np.concatenate([first_positions(rng, landscape, b.geometry, _STARTS) for b in basins])
        chances = np.repeat(reference.weights_of(basins), _STARTS) / _STARTS
        chains.move_to(x[rng.choice(len(x), len(chains.x), p=chances)])
        # The shortest step must suit the narrowest mode.
        roots = (reference.root_in(state.geometry, b) for b in basins if dim <= MAX_DENSE)
        narrowest = min([1.0, *(np.linalg.svd(root, compute_uv=False)[-1] for root in roots)])
        trajectory, step_size = Trajectory(_LEAPFROGS, _RANGE / narrowest**2), dim**-0.25
        reason = f"the target has {'countless' if countless else len(basins)} separate modes"
    else:
        mass = fit_basin(rng, landscape, state.geometry).log_mass
        basins, countless = [Basin(state.geometry, mass)], False
        anchors = np.concatenate([chains.cloud, reference.draws_from(rng, basins, _POINTS // 4)])
        leapfrogs, span, _ = state.tuning.parameters
        trajectory = Trajectory(min(max(leapfrogs, _LEAPFROGS), _MAX_LEAPFROGS), max(span, _RANGE))
        step_size, reason = state.tuning.step_size, "asked"
    local, pairs = ([], _PAIRS_IF_COUNTLESS) if countless else (basins, _PAIRS)
    betas = np.linspace(0, 1, pairs + 1) ** 2
    log_z = np.nan_to_num(np.logaddexp.reduce([basin.log_mass for basin in basins]), neginf=0)
    mixture = reference.reference_for(state.geometry, local, anchors, None)
    ladder = Ladder(betas, np.ones(pairs), np.diff(betas) * log_z, mixture, trajectory)

    y, zeros = state.geometry.whiten(chains.x), np.zeros((len(chains.x), pairs))
    between = y[rng.integers(len(y), size=(len(y), pairs - 1))]
    chains.rungs = Rungs(between, zeros, zeros[:, 0], _NO_TRAFFIC)
    state = state._replace(length=32, bias=0.0, notes=(f"method: {TEMPERED.name}, as {reason}",))
    return _tuned(state.retuned(step_size=step_size), ladder), local, anchors


def _tuned(state: State, ladder: Ladder) -> State:
    """Take on a ladder, with a ball that holds the reference too."""
    state = state.retuned(scheme=TEMPERED, parameters=ladder)
    mixture, tuning, dim = ladder.reference, state.tuning, state.problem.layout.dim
    sizes = np.linalg.norm(mixture.roots.reshape(len(mixture.means), -1), axis=1)
    radius = _BALL_SDS * np.max(np.linalg.norm(mixture.means, axis=1) + sizes)
    theta = max(tuning.theta, radius * (tuning.step_size / dim) ** (0.5 / tuning.gamma))
    return state._replace(tuning=tuning._replace(theta=state.problem.settings.theta or theta))


def _pairs_for(traffic: Traffic) -> int:
    """Return the number of pairs, doubled if too many swaps are refused."""
    pairs = len(traffic.swapped)
    return 2 * pairs if 1 - traffic.swapped.mean() > _MAX_REFUSAL and pairs < _MAX_PAIRS else pairs


def _respaced(
    ladder: Ladder, rungs: Rungs, traffic: Traffic, ceiling: float, grow: bool
) -> tuple[Ladder, Rungs]:
    """Move the rungs so that all pairs refuse swaps equally often, and adapt each rung's step."""
    pairs = _pairs_for(traffic) if grow else len(traffic.swapped)
    # Unlike the rate of refusal, this keeps growing with the gap, so a wide gap is cut up at once.
    refusal = -np.log(np.clip(traffic.swapped, 1e-6, 0.99))
    distance = np.sqrt(refusal) * (1.01 - traffic.swapped) ** 0.5
    along = np.append(0, np.cumsum(distance))
    places = np.interp(np.linspace(0, along[-1], pairs + 1), along, np.arange(len(along)))
    places = (places + np.linspace(0, places[-1], pairs + 1) * 0.25) / 1.25  # Damped.

    def at(values: np.ndarray) -> np.ndarray:
        return np.interp(places, np.arange(len(values)), values)

    factors = [step_factor(rate) for rate in traffic.accepted / ceiling]
    log_steps = np.log(ladder.step_factors * factors)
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
        rungs = Rungs(y, rising, rungs.parity, _NO_TRAFFIC)
    return ladder, rungs


def _with_verdict(state: State, traffic: Traffic) -> State:
    if state.settled:
        return state
    trips, worst = traffic.round_trips * state.length, traffic.swapped.min()
    if math.isfinite(trips) and trips >= _MIN_TRIPS:
        problem = "The budget ended before the tempered chains settled"
    else:
        problem = (
            f"The tempering ladder does not connect: in its last {state.length:,} steps a ladder "
            f"made {trips:.2g} round trips, and its worst pair swaps {worst:.0%} of the time"
        )
    return state.doubting(
        f"{problem}, so the weights of the modes and log Z may be wrong. Raise max_steps, start "
        "chains in each mode with Chains, or reparameterise the target."
    )
