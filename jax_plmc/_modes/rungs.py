"""The rungs of a ladder: their number, their places, their steps and their offsets."""

import numpy as np

from jax_plmc._adapt import step_factor
from jax_plmc._results import log_ratios
from jax_plmc._types import Flag, Numbers
from jax_plmc.kernels import NO_TRAFFIC, Ladder, Rungs, Traffic

_MAX_PAIRS = 96
_MAX_REFUSAL = 0.6  # Round trips come cheapest where about half of the swaps are refused.
_DAMPING = 0.25  # The weight of the rungs' old places, beside 1 for the new.
_UNDERFLOW = 80  # An offset is wrong by this at least, if a side of its bridge is zero.


def needs_more(traffic: Traffic) -> bool:
    """Whether so many swaps are refused that the pairs should be doubled."""
    return bool(1 - traffic.swapped.mean() > _MAX_REFUSAL and len(traffic.swapped) < _MAX_PAIRS)


def are_even(traffic: Traffic) -> Flag:
    """Whether no pair swaps far less than the others.

    The first is excused: it refuses draws of the reference beyond a wall, however close it is.
    """
    return traffic.swapped[1:].min() > (1 - _MAX_REFUSAL) * traffic.swapped.mean()


def with_new_offsets(ladder: Ladder, traffic: Traffic) -> tuple[Ladder, Flag]:
    """Move each offset to its bridge's estimate, and say whether all of those are finite."""
    shifts = log_ratios(ladder, traffic) - ladder.offsets
    finite = np.nan_to_num(shifts, posinf=_UNDERFLOW, neginf=-_UNDERFLOW)
    return ladder._replace(offsets=ladder.offsets + finite), np.isfinite(shifts).all()


def respaced(ladder: Ladder, rungs: Rungs, traffic: Traffic, double: bool) -> tuple[Ladder, Rungs]:
    """Move the rungs so that all pairs refuse swaps equally often, and adapt each rung's step."""
    pairs = len(traffic.swapped) * (2 if double else 1)
    places = _even_places(traffic.swapped, pairs)

    def moved(values: Numbers) -> np.ndarray:
        return np.interp(places, np.arange(len(values)), values)

    # At a wall the first pair refuses however close it is, so a gap must not vanish.
    betas = moved(ladder.betas) + 1e-5 * np.arange(pairs + 1)
    log_steps = np.log(ladder.step_factors * step_factor(traffic.accepted))
    log_steps = np.append(log_steps[0], log_steps)  # The reference takes no step.
    log_z = np.append(0, np.cumsum(ladder.offsets))
    ladder = ladder._replace(
        betas=betas / betas[-1],
        step_factors=np.exp(moved(log_steps)[1:]),
        offsets=np.diff(moved(log_z)),
    )
    return ladder, _copied_to(rungs, places) if double else rungs


def _even_places(swapped: Numbers, pairs: int) -> np.ndarray:
    """Return the new rungs' places, as fractional numbers of the old."""
    # Unlike the rate of refusal, this keeps growing with the gap, so a wide gap is cut up at once.
    refusal = -np.log(np.clip(swapped, 1e-6, 0.99))
    gaps = np.sqrt(refusal) * (1.01 - swapped) ** 0.5
    along = np.append(0, np.cumsum(gaps))
    even = np.interp(np.linspace(0, along[-1], pairs + 1), along, np.arange(len(along)))
    old = np.linspace(0, even[-1], pairs + 1)
    return (even + _DAMPING * old) / (1 + _DAMPING)


def _copied_to(rungs: Rungs, places: np.ndarray) -> Rungs:
    """Start each new rung from the nearest old one."""
    nearest = np.clip(places[1:].round().astype(int) - 1, 0, rungs.y.shape[1] - 1)
    return Rungs(rungs.y[:, nearest[:-1]], 0 * rungs.rising[:, nearest], rungs.parity, NO_TRAFFIC)
