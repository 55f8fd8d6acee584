"""Tune a ladder: run windows, and mend its reference and its rungs between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import DRAWS, Adaptation, Mixing, Setup, mixing_in, run_window, uncoupled
from jax_plmc._findings import MAX_ROUNDS, Findings, finding
from jax_plmc._modes import rungs
from jax_plmc._modes.angles import home_of
from jax_plmc._modes.catalogue import Catalogue, check_catalogue, described, list_modes
from jax_plmc._modes.first_ladder import LEAPFROGS, first_ladder, with_ladder
from jax_plmc._modes.gaussians import Mode, fit_mode
from jax_plmc._modes.multistart import Multistart
from jax_plmc._modes.reference import Reference, fit_circles, straightened
from jax_plmc._types import Flag, Numbers, PyTree, Scalar
from jax_plmc.kernels import Ladder, Rungs, Traffic

_POOR = 1.0  # A reference may get more parts if the pairs' refusals sum to more,
_STICKY = 3  # or if the chains take so many round trips to forget their past.
_ROUGH_ROUNDS = 2  # These only mend steps and places.
_SHORT_ROUNDS = 5
_MIN_TRIPS = 2  # For each ladder, in a window.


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
        return self.number >= _SHORT_ROUNDS and not rungs.needs_more(self.traffic)

    @property
    def settled(self) -> Flag:
        even = rungs.are_even(self.traffic)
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
    multistart: Multistart, state: Adaptation, modes: Sequence[Mode]
) -> tuple[Adaptation, str, Findings]:
    """Build a ladder over these modes or, with none, over the one that the chains are in.

    Also return a description of the modes, and the checks of the last window.
    """
    setup = multistart.setup
    has_angles = setup.target.layout.periods is not None
    if has_angles:
        catalogue = Catalogue(modes or [home_of(setup, state)])
    elif modes:
        state = uncoupled(setup, state)
        catalogue = list_modes(multistart, state, modes)
    else:
        setup = setup._replace(target=setup.target.through(state.tuning.maps))
        geometry = state.tuning.geometry
        catalogue = Catalogue([Mode(geometry, fit_mode(setup, geometry).log_mass)])
    state, last = _tuned_ladder(setup, multistart, state, catalogue, separate=bool(modes))

    quoted: PyTree = {
        "steps": last.length,
        "trips": last.trips,
        "swaps": last.traffic.swapped.min(),
    }
    findings = {
        "ladder_unsettled": finding(~state.mixing.settled & last.connects),
        "ladder_broken": finding(~last.connects, **quoted),
    }
    draws = last.draws.reshape(-1, setup.target.layout.dim)
    if has_angles:
        return state, f"modes: {'more than one' if modes else 1} found", findings
    if modes:
        log_z = state.tuning.parameters.offsets.sum() + state.tuning.geometry.log_jacobian()
        findings |= check_catalogue(setup, catalogue, draws, log_z)
    return state, described(catalogue, draws), findings


def _tuned_ladder(
    setup: Setup, multistart: Multistart, state: Adaptation, catalogue: Catalogue, separate: bool
) -> tuple[Adaptation, _Round]:
    """Run windows of growing length, and mend the ladder between them, until it connects."""
    state, mixture, landmarks = first_ladder(setup, multistart, state, catalogue, separate)
    geometry = state.tuning.geometry
    length = DRAWS
    for number in range(MAX_ROUNDS):
        chains, window = run_window(setup, state.tuning, state.chains, length)
        mixing = mixing_in(geometry, window.draws, length)
        seen = _Round(number, length, window.draws, window.memory, window.statistics, mixing)
        ladder, bridged = rungs.with_new_offsets(state.tuning.parameters, seen.traffic)
        mixing = Mixing(seen.settled & bridged, time=seen.time)
        state = state._replace(chains=chains._replace(rungs=seen.rungs), mixing=mixing)
        next_window = 2 * length * state.tuning.gradients
        if mixing.settled or chains.steps + next_window > setup.budget.warm_up:
            break

        double = False
        if number >= _ROUGH_ROUNDS:
            y = geometry.backward(np.array(seen.draws, float).reshape(-1, landmarks.shape[1]))
            refitted = _refitted(setup.rng, mixture, catalogue, y, landmarks, seen)
            # The draws are scarcest just where the reference lacks mass.
            free_parts = [Mode(geometry)] * refitted.free
            refitted = refitted.matched(setup, geometry, free_parts, multistart.gradients)
            # New parts may make more rungs needless.
            double = refitted.free == mixture.free and rungs.needs_more(seen.traffic)
            mixture = refitted
            ladder = _with_reference(ladder, mixture)
        ladder, moved = rungs.respaced(ladder, seen.rungs, seen.traffic, double)
        state = with_ladder(setup, state._replace(chains=chains._replace(rungs=moved)), ladder)
        if seen.has_enough_rungs:
            length *= 2
    return with_ladder(setup, state, ladder), seen


def _refitted(
    rng: np.random.Generator,
    mixture: Reference,
    catalogue: Catalogue,
    y: np.ndarray,
    landmarks: np.ndarray,
    seen: _Round,
) -> Reference:
    """Fit the reference to a window's draws. A poor one gets free parts, once."""
    if mixture.circles:
        both = np.concatenate([y, landmarks[: len(y) // 3]])
        mixture = mixture._replace(circles=fit_circles(mixture.circles.periods, both))
        y, landmarks = (straightened(rng, mixture.circles, rows) for rows in (y, landmarks))
    if len(catalogue.gaussians) == 1 or catalogue.countless:
        # The landmarks keep the broad one from forgetting a mode that the chains have left.
        mixture = mixture.with_broad(np.concatenate([y, landmarks[: len(y) // 3]]))
    if not mixture.free and seen.number > _ROUGH_ROUNDS and seen.shows_a_poor_reference:
        return mixture.grown(rng, y)
    return mixture.refitted(y)


def _with_reference(ladder: Ladder, mixture: Reference) -> Ladder:
    """Free parts follow the target closely, so that short moves will do."""
    trajectory = ladder.trajectory
    if mixture.free:
        trajectory = trajectory._replace(num_leapfrogs=LEAPFROGS)
    return ladder._replace(reference=mixture.for_a_ladder, trajectory=trajectory)
