"""The trajectory of `projected_malt`: its number of leapfrogs, and its range of steps."""

import numpy as np

from jax_plmc._adapt.budget import BURN_IN, Budget
from jax_plmc._adapt.curvature import Curvature
from jax_plmc._adapt.evidence import FEW_WINDOWS, Evidence
from jax_plmc._arrays import array_module
from jax_plmc._types import Flag
from jax_plmc.kernels import PROJECTED_MALT, Tuning

_UNTHINNED = 0.586  # Of the draws. The run needs thinning for more effective ones than these.
_QUICK = 6  # Steps. A shorter autocorrelation time is hardly halved by twice the leapfrogs.
_ACROSS = 1.3  # Standard deviations of the widest direction. Twice that is past the best length.
_MOST_LEAPFROGS = 256
_ACCURATE = 0.25  # Of hλ√d. The leapfrog's error then has under 5% of the trajectories rejected,
_UNEXPLAINED = 0.9  # so an acceptance rate below this has another cause.
_LEAST_RANGE = 2.0
_LEAST_RANGE_WITH_A_MAP = 8.0  # It can leave a round Gaussian, on which like lengths resonate.
_MOST_RANGE = 1e7


def should_double(seen: Evidence, budget: Budget) -> Flag:
    """Whether the chains are slow, and a trajectory of twice the length would speed them."""
    if seen.tuning.scheme is not PROJECTED_MALT:
        return np.False_
    slow_to_arrive = ~seen.arrived & (seen.number % FEW_WINDOWS == FEW_WINDOWS - 1)
    due = (seen.arrived | slow_to_arrive) & ~seen.window.failed
    affordable = seen.tuning.gradients < min(budget.for_a_trajectory, _MOST_LEAPFROGS)
    return due & affordable & _is_slow(seen, budget) & _falls_short(seen) & ~_is_blocked(seen)


def applied(tuning: Tuning, curvature: Curvature, double: Flag = np.False_) -> Tuning:
    """Set the length, and a range of steps below the tuning's h that suits every curvature.

    The run goes farther into the tails than these chains have, and as curvature has varied so far
    it will vary again there. Chains cannot show a neck that their shortest step keeps them from.
    """
    if tuning.scheme is not PROJECTED_MALT:
        return tuning
    xp = array_module(tuning.step_size, curvature)
    shortest = curvature.typical / curvature.highest**2
    least = _LEAST_RANGE if tuning.coupling is None else _LEAST_RANGE_WITH_A_MAP
    step_range = xp.clip(tuning.step_size / shortest, least, _MOST_RANGE)
    leapfrogs = tuning.gradients * (1 + double)
    trajectory = tuning.parameters._replace(num_leapfrogs=leapfrogs, step_range=step_range)
    return tuning.but(parameters=trajectory)


def _is_slow(seen: Evidence, budget: Budget) -> Flag:
    """Each draw takes a trajectory, so one that is longer than the answer needs is wasted."""
    xp = array_module(seen)
    time = seen.mixing.time
    burn_in = BURN_IN * budget.aim.chains  # It costs as much as so many effective draws.
    ess = xp.maximum(budget.wanted_ess(time * seen.tuning.gradients), burn_in)
    unthinned = _UNTHINNED * budget.aim.chains * budget.aim.draws / ess
    # A slow direction that shows little in any entry costs only burn-in.
    felt = xp.clip(seen.mixing.entry_time, time / 2, time)
    return xp.greater(felt, xp.maximum(unthinned, _QUICK))


def _falls_short(seen: Evidence) -> Flag:
    """Whether over a quarter of the trajectories, those with short steps, end too soon."""
    trajectory = seen.tuning.parameters
    leapfrog = (2 * seen.tuning.step_size / trajectory.step_range**0.75) ** 0.5
    width = array_module(seen).maximum(seen.mixing.width, 1)
    return trajectory.num_leapfrogs * leapfrog < _ACROSS * width


def _is_blocked(seen: Evidence) -> Flag:
    """Whether more proposals fail than the curvature explains, as at a wall or a jump in U.

    Those failures grow with the distance travelled. Twice the leapfrogs would only be answered by
    steps of half the length, again and again.
    """
    dim = seen.window.x.shape[1]
    accurate = seen.tuning.step_size * seen.curvature.highest * dim**0.5 < _ACCURATE
    return accurate & (seen.window.accepted.mean() < _UNEXPLAINED)
