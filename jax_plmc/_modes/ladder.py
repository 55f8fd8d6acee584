"""Tune a ladder: its reference, the number and places of its rungs, and each rung's step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import (
    CHEAPLY_DENSE,
    DRAWS,
    Adaptation,
    Mixing,
    Setup,
    ball,
    mixing_in,
    run_window,
    step_factor,
    uncoupled,
)
from jax_plmc._findings import MAX_ROUNDS, PROBES, Findings, finding
from jax_plmc._modes import reference
from jax_plmc._modes.census import Census, check_census, described, outline, take_census
from jax_plmc._modes.gaussians import PLAIN, Mode, draws_in, fit_mode, weights_of
from jax_plmc._modes.reference import Reference
from jax_plmc._modes.scouts import Scouts
from jax_plmc._results import log_ratios
from jax_plmc._space import Geometry, projection_radius
from jax_plmc._types import Flag, Numbers, PyTree, Scalar
from jax_plmc.kernels import NO_TRAFFIC, TEMPERED, Ladder, Rungs, Traffic, Trajectory

_PAIRS = 3  # Of rungs. A good reference needs few.
_MAX_PAIRS = 96
_MAX_REFUSAL = 0.6  # Round trips come cheapest where about half of the swaps are refused.
_POOR = 1.0  # A reference may get more parts if the pairs' refusals sum to more,
_STICKY = 3  # or if the chains take so many round trips to forget their past.
_ROUGH_ROUNDS = 2  # These only mend steps and places.
_SHORT_ROUNDS = 5
_LEAPFROGS = 4  # Swaps do the travelling, so moves can be short.
_RANGE = 10.0  # Of a trajectory's steps.
_MIN_TRIPS = 2  # For each ladder, in a window.
_UNDERFLOW = 80  # An offset is wrong by this at least, if a side of its bridge is zero.
_POINTS = 4096  # To which the broad part is fitted.


class _Round(NamedTuple):
    """What one window of the ladders showed."""

    number: int
    length: int
    draws: Numbers
    rungs: Rungs
    traffic: Traffic
    mixing: Mixing

    @property
    def trips(self) -> Scalar:
        """The round trips of each ladder."""
        return self.traffic.round_trips * self.length

    @property
    def connects(self) -> Flag:
        return np.greater_equal(self.trips, _MIN_TRIPS)

    @property
    def has_enough_rungs(self) -> bool:
        pairs = len(self.traffic.swapped)
        return self.number >= _SHORT_ROUNDS and _pairs_for(self.traffic) == pairs

    @property
    def settled(self) -> Flag:
        # The first pair refuses draws of the reference that are beyond a wall, however close it is.
        swapped = self.traffic.swapped
        even = swapped[1:].min() > (1 - _MAX_REFUSAL) * swapped.mean()
        return even & self.mixing.settled & self.connects & self.has_enough_rungs

    @property
    def time(self) -> float:
        """The autocorrelation time, which is at least half of a round trip's."""
        return max(float(self.mixing.time), self.length / max(float(self.trips), 0.01) / 2)

    @property
    def shows_a_poor_reference(self) -> bool:
        sticky = self.mixing.time * self.traffic.round_trips > _STICKY
        return bool(np.sum(1 - self.traffic.swapped) > _POOR or sticky)


def temper(
    scouts: Scouts, state: Adaptation, modes: Sequence[Mode]
) -> tuple[Adaptation, str, Findings]:
    """Build a ladder over these modes or, with none, over the one that the chains are in.

    Also return a description of the modes, and the checks of the last window.
    """
    setup = scouts.setup
    state = uncoupled(setup, state) if modes else state
    setup = setup._replace(target=setup.target.through(state.tuning.maps))
    census = take_census(scouts, state, modes) if modes else Census([_only_mode(setup, state)])
    state, last = _tuned_ladder(setup, scouts, state, census, separate=bool(modes))

    quoted: PyTree = {
        "steps": last.length,
        "trips": last.trips,
        "swaps": last.traffic.swapped.min(),
    }
    findings = {
        "ladder_unsettled": finding(~state.mixing.settled & last.connects),
        "ladder_broken": finding(~last.connects, **quoted),
    }
    if not modes:
        return state, "modes: 1 found", findings
    draws = last.draws.reshape(-1, setup.target.layout.dim)
    log_z = state.tuning.parameters.offsets.sum() + state.tuning.geometry.log_jacobian()
    return state, described(census, draws), findings | check_census(setup, census, draws, log_z)


def _tuned_ladder(
    setup: Setup, scouts: Scouts, state: Adaptation, census: Census, separate: bool
) -> tuple[Adaptation, _Round]:
    """Run windows of growing length, and mend the ladder between them, until it connects."""
    state, mixture, landmarks = _first_ladder(setup, scouts, state, census, separate)
    geometry = state.tuning.geometry
    length = DRAWS
    for number in range(MAX_ROUNDS):
        chains, window = run_window(setup, state.tuning, state.chains, length)
        mixing = mixing_in(geometry, window.draws, length)
        seen = _Round(number, length, window.draws, window.memory, window.statistics, mixing)
        ladder, bridged = _with_new_offsets(state.tuning.parameters, seen.traffic)
        mixing = Mixing(seen.settled & bridged, time=seen.time)
        state = state._replace(chains=chains._replace(rungs=seen.rungs), mixing=mixing)
        next_window = 2 * length * state.tuning.gradients
        if mixing.settled or chains.steps + next_window > setup.budget.warm_up:
            break

        may_grow = False
        if number >= _ROUGH_ROUNDS:
            refitted = _refitted(setup, scouts, geometry, census, landmarks, mixture, seen)
            may_grow = refitted.free == mixture.free  # New parts may make more rungs needless.
            mixture = refitted
            ladder = _with_reference(ladder, mixture)
        ladder, rungs = _respaced(ladder, seen.rungs, seen.traffic, may_grow)
        state = _with_ladder(setup, state._replace(chains=chains._replace(rungs=rungs)), ladder)
        length *= 1 + seen.has_enough_rungs
    return _with_ladder(setup, state, ladder), seen


def _with_new_offsets(ladder: Ladder, traffic: Traffic) -> tuple[Ladder, Flag]:
    """Move each offset to its bridge's estimate, and say whether all of those are finite."""
    shifts = log_ratios(ladder, traffic) - ladder.offsets
    finite = np.nan_to_num(shifts, posinf=_UNDERFLOW, neginf=-_UNDERFLOW)
    return ladder._replace(offsets=ladder.offsets + finite), np.isfinite(shifts).all()


def _refitted(
    setup: Setup,
    scouts: Scouts,
    geometry: Geometry,
    census: Census,
    landmarks: np.ndarray,
    mixture: Reference,
    seen: _Round,
) -> Reference:
    """Fit the reference to a window's draws. A poor one gets free parts, once."""
    y = geometry.backward(np.array(seen.draws, float).reshape(-1, landmarks.shape[1]))
    if len(census.gaussians) == 1 or census.countless:
        # The landmarks keep the broad one from forgetting a mode that the chains have left.
        mixture = mixture.with_broad(np.concatenate([y, landmarks[: len(y) // 3]]))
    if not mixture.free and seen.number > _ROUGH_ROUNDS and seen.shows_a_poor_reference:
        mixture = mixture.grown(setup.rng, y)
    else:
        mixture = mixture.refitted(y)
    # The draws are scarcest just where the reference lacks mass.
    return _matched(setup, scouts, geometry, mixture, [Mode(geometry)] * mixture.free)


def _with_reference(ladder: Ladder, mixture: Reference) -> Ladder:
    """Free parts follow the target closely, so that short moves will do."""
    trajectory = ladder.trajectory
    if mixture.free:
        trajectory = trajectory._replace(num_leapfrogs=_LEAPFROGS)
    return ladder._replace(reference=mixture.mixture, trajectory=trajectory)


def _only_mode(setup: Setup, state: Adaptation) -> Mode:
    return Mode(state.tuning.geometry, fit_mode(setup, state.tuning.geometry).log_mass)


def _first_ladder(
    setup: Setup, scouts: Scouts, state: Adaptation, census: Census, separate: bool
) -> tuple[Adaptation, Reference, np.ndarray]:
    """Return a state with ladders, their reference, and points in all modes, in y."""
    tuning = state.tuning
    chains = state.chains
    rng = setup.rng
    dim = setup.target.layout.dim
    modes = outline(setup, census)
    product = None
    exact = False  # Whether the Gaussians are so good that the shortest ladder will do.
    if separate:
        landmarks = reference.draws_from(rng, modes, _POINTS)
        home = modes[0].geometry
        plain = setup.fixed.imposed_on(reference.plain(home))
        product, geometry = census.product or (None, plain)
        picks = rng.multinomial(len(chains.x), weights_of(modes))
        own = [draws_in(setup, [m], PROBES + n)[:n] for m, n in zip(modes, picks, strict=True) if n]
        x = rng.permutation(np.concatenate(own))
        chains = chains._replace(x=x, cloud=x)
        # The shortest step must suit the narrowest mode.
        roots = (reference.root_in(geometry, m) for m in modes if dim <= CHEAPLY_DENSE)
        narrowest = min([1.0, *(np.linalg.svd(root, compute_uv=False)[-1] for root in roots)])
        exact = weights_of(modes) @ [mode.misfit < PLAIN for mode in modes] > 0.9 and not product
        trajectory = Trajectory(_LEAPFROGS // (1 + exact), _RANGE / narrowest**2)
        tuning = tuning.but(geometry=geometry, step_size=dim**-0.25)
    else:
        landmarks = np.concatenate([chains.cloud, reference.draws_from(rng, modes, _POINTS // 4)])
        leapfrogs = min(max(int(tuning.gradients), _LEAPFROGS), 4 * _LEAPFROGS)
        trajectory = Trajectory(leapfrogs, max(tuning.parameters.step_range, _RANGE))
    local = [] if census.countless else modes
    prior = scouts.prior(_POINTS // 4, tuning.geometry)
    prior = tuning.maps.backward(prior) if len(prior) else prior
    mixture = Reference.of(tuning.geometry, local, product, landmarks, prior)
    mixture = _matched(setup, scouts, tuning.geometry, mixture, local)
    pairs = _PAIRS - exact if local or product else 4 * _PAIRS
    betas = np.linspace(0, 1, pairs + 1) ** 2
    log_z = np.nan_to_num(census.log_mass - tuning.geometry.log_jacobian(), neginf=0)  # In y.
    ladder = Ladder(betas, np.ones(pairs), np.diff(betas) * log_z, mixture.mixture, trajectory)

    y = tuning.geometry.backward(chains.x)
    zeros = np.zeros((len(chains.x), pairs))
    rungs = Rungs(y[rng.integers(len(y), size=(len(y), pairs - 1))], zeros, zeros[:, 0], NO_TRAFFIC)
    state = Adaptation(tuning, chains._replace(rungs=rungs))
    return _with_ladder(setup, state, ladder), mixture, tuning.geometry.backward(landmarks)


def _matched(
    setup: Setup, scouts: Scouts, geometry: Geometry, mixture: Reference, last: Sequence[Mode]
) -> Reference:
    """Match the reference's last parts to the target."""

    def potential(y: np.ndarray) -> Numbers:
        return setup.target.where_valid(geometry.forward(y))[0]

    return mixture.matched(setup.rng, potential, last, scouts.evaluations(per_entry=150))


def _with_ladder(setup: Setup, state: Adaptation, ladder: Ladder) -> Adaptation:
    """Take on a ladder, with a ball that holds the reference too."""
    tuning = state.tuning.but(scheme=TEMPERED, parameters=ladder)
    mixture = ladder.reference
    sizes = np.linalg.norm(mixture.roots.reshape(len(mixture.means), -1), axis=1)
    radius = ball.EXACT_BALL * np.max(np.linalg.norm(mixture.means, axis=1) + sizes)
    least = radius / projection_radius(setup.target.layout.dim, tuning.step_size, tuning.gamma)
    theta = max(ball.around(tuning, state.chains.cloud, None).theta, least)
    return state._replace(tuning=tuning.but(theta=setup.fixed.theta or theta))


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
        y = rungs.y[:, nearest[:-1]]
        rising = 0 * rungs.rising[:, nearest]
        rungs = Rungs(y, rising, rungs.parity, NO_TRAFFIC)
    return ladder, rungs
