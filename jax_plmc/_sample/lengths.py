"""How long the run after the warm-up is, and by how much it goes on if that was not enough."""

import math

import numpy as np

from jax_plmc._adapt import AMPLE_ESS, BURN_IN, CUT_IF_WARNING
from jax_plmc._arrays import array_module
from jax_plmc._noise import MAX_STEPS
from jax_plmc._sample.options import FEWEST_STEPS, Request
from jax_plmc._sample.saved import Lengths, Tuned
from jax_plmc._types import Count, Scalar

_COSTLY_BURN_IN = 1.5  # What is left of the start then adds under 1% to the Monte Carlo error.
_MARGIN = 1.25  # On the effective sample size, whose estimates are noisy.
_MOST_EFFECTIVE = 0.97  # Of the draws. The thinning for all of them would be infinite.
_THRIFTY = 0.6  # Autocorrelation times between draws. They keep nine tenths of what all steps hold.
_ROUNDED_DOWN = 0.3  # Of a step of thinning, which the margin makes up for.
_LATER_MARGIN = 1.2  # On the effective sample size, once a run has measured it.
_MOST_GROWTH = 16  # Of a run, from one round to the next,
_LEAST_GROWTH = 1.1  # and the least that is worth a round.


def burn_in_and_thinning(
    time: Scalar,
    budget: Scalar,
    request: Request,
    chains: int,
    costly: bool = False,
    slowest: Scalar | None = None,
) -> tuple[Count, Count]:
    """Plan for `min_ess`, from the entries' autocorrelation time and a budget, both in steps.

    The burn-in follows the `slowest` time of any feature, where that is given.
    """
    xp = array_module(time, budget)
    times = _COSTLY_BURN_IN if costly else BURN_IN
    burn_in = xp.ceil(xp.minimum(times * (time if slowest is None else slowest), budget / 3))
    wanted = time * _spacing(_MARGIN * request.min_ess / (chains * request.num_draws))
    if request.only_moments:  # Every step counts.
        steps = _MARGIN * request.min_ess / chains * time
        wanted = xp.maximum(steps, max(FEWEST_STEPS, 2 * request.moments)) / request.num_draws
    affordable = (budget - burn_in) // request.num_draws
    thin = xp.maximum(xp.ceil(xp.minimum(wanted - _ROUNDED_DOWN, affordable)), 1)
    thin = xp.maximum(thin, request.moments * request.only_moments)  # No stretch may be empty.
    thin = request.thin or xp.minimum(thin, _room(request) // request.num_draws).astype(np.int32)
    burn_in = xp.minimum(burn_in.astype(np.int32), _room(request) - request.num_draws * thin)
    return request.burn_in + burn_in, thin


def _spacing(effective: float) -> float:
    """Return the autocorrelation times between draws of which this share is effective."""
    return math.atanh(min(effective, _MOST_EFFECTIVE))


def _room(request: Request) -> int:
    """Return the steps that the noise's counter has left after the user's burn-in."""
    return MAX_STEPS - request.burn_in


def affordable(request: Request, tuned: Tuned, chains: int) -> Request:
    """Lower the defaults of `min_ess` and `num_draws`, where a gradient is costly.

    Where `min_ess` has raised `num_draws`, take as many as waste few steps on thinning.
    """
    request = request.within(tuned.affordable_ess)

    def needed(thin: int) -> float:
        """Return the draws of each chain that hold the effective sample size."""
        return _MARGIN * request.min_ess / math.tanh(thin / max(tuned.entry_time, 1)) / chains

    if request.raised:
        thin = max(int(_THRIFTY * tuned.entry_time + 0.5), 1)
        return request._replace(num_draws=max(math.ceil(needed(thin)), request.num_draws))
    return request.shortened(max(needed(1), tuned.affordable_draws / chains))


def first_lengths(request: Request, tuned: Tuned, chains: int) -> Lengths:
    """Plan the first round from a warm-up. One that did not settle will warn, and is kept short."""
    share = 1 if tuned.settled else 2 / CUT_IF_WARNING
    budget = tuned.max_steps // tuned.tuning.gradients * share
    costly = tuned.affordable_ess < AMPLE_ESS
    burn_in, thin = burn_in_and_thinning(
        tuned.entry_time, budget, request, chains, costly, tuned.autocorrelation_time
    )
    return Lengths(int(burn_in), request.num_draws, int(thin))


def growth(
    request: Request, ess: float, unmixed: bool, most: float, draws: float = np.inf
) -> float | None:
    """Return how many times as long the run should become, or None if it should end.

    Chains that have not mixed double it. Too small an effective sample grows it in proportion, or
    by more as it nears the number of `draws`.
    """
    factor = 2.0 if unmixed else 1.0
    if request.insist and ess < request.min_ess:
        needed = _LATER_MARGIN * request.min_ess / max(ess, 1)
        if ess < _MOST_EFFECTIVE * draws < np.inf:
            needed = max(needed, _spacing(needed * ess / draws) / _spacing(max(ess, 1) / draws))
        factor = max(factor, min(needed, _MOST_GROWTH))
    factor = min(factor, most)
    return factor if factor >= _LEAST_GROWTH else None


def further_lengths(
    num_draws: int, steps: int, factor: float, afresh: bool, only_moments: bool = False
) -> Lengths:
    """Plan the round that makes so many steps `factor` times as many.

    Its draws take the place of some of the old ones or, if it starts `afresh`, of all.
    """
    if only_moments and not afresh:
        return Lengths(0, 1, math.ceil(steps * (factor - 1)))
    thin = math.ceil(steps * factor / num_draws)
    new = num_draws if afresh else min(math.ceil(steps * (factor - 1) / thin), num_draws - 1)
    return Lengths(0, new, thin)
