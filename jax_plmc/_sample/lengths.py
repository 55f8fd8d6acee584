"""How long the run after the warm-up is, and by how much it goes on if that was not enough."""

import math

import numpy as np

from jax_plmc._adapt import AMPLE_ESS, CUT_IF_WARNING
from jax_plmc._arrays import array_module
from jax_plmc._noise import MAX_STEPS
from jax_plmc._sample.options import Request
from jax_plmc._sample.saved import Lengths, Tuned
from jax_plmc._types import Count, Scalar

BURN_IN = 2.5
"""Autocorrelation times that copies of a chain take to part. That is five relaxation times."""

_COSTLY_BURN_IN = 1.5  # What is left of the start then adds under 1% to the Monte Carlo error.
_MARGIN = 1.25  # On the effective sample size, whose estimates are noisy.
_MOST_EFFECTIVE = 0.97  # Of the draws. The thinning for all of them would be infinite.
_ROUNDED_DOWN = 0.3  # Of a step of thinning, which the margin makes up for.
_FEWEST_STEPS = 32  # Of a run that keeps only moments, as others have so many draws.
_LATER_MARGIN = 1.2  # On the effective sample size, once a run has measured it.
_MOST_GROWTH = 16  # Of a run, from one round to the next,
_LEAST_GROWTH = 1.1  # and the least that is worth a round.


def burn_in_and_thinning(
    time: Scalar, budget: Scalar, request: Request, chains: int, costly: bool = False
) -> tuple[Count, Count]:
    """Plan for `min_ess`, from an autocorrelation time and a budget, both in steps."""
    xp = array_module(time, budget)
    burn_in = xp.ceil(xp.minimum((_COSTLY_BURN_IN if costly else BURN_IN) * time, budget / 3))
    effective = min(_MARGIN * request.min_ess / (chains * request.num_draws), _MOST_EFFECTIVE)
    wanted = time * math.atanh(effective)  # Thinning by k leaves the share tanh(k / τ) effective.
    if request.only_moments:  # Every step counts.
        steps = _MARGIN * request.min_ess / chains * time
        wanted = xp.maximum(steps, max(_FEWEST_STEPS, 2 * request.moments)) / request.num_draws
    affordable = (budget - burn_in) // request.num_draws
    thin = xp.maximum(xp.ceil(xp.minimum(wanted - _ROUNDED_DOWN, affordable)), 1)
    thin = xp.maximum(thin, request.moments * request.only_moments)  # No stretch may be empty.
    thin = request.thin or xp.minimum(thin, _room(request) // request.num_draws).astype(np.int32)
    burn_in = xp.minimum(burn_in.astype(np.int32), _room(request) - request.num_draws * thin)
    return request.burn_in + burn_in, thin


def _room(request: Request) -> int:
    """Return the steps that the noise's counter has left after the user's burn-in."""
    return MAX_STEPS - request.burn_in


def affordable(request: Request, tuned: Tuned, chains: int) -> Request:
    """Lower the defaults of `min_ess` and `num_draws`, where a gradient is costly."""
    request = request.within(tuned.affordable_ess)
    # A draw takes a step at least, and this many hold the effective sample size unthinned.
    needed = _MARGIN * request.min_ess / math.tanh(1 / max(tuned.autocorrelation_time, 1))
    return request.shortened(max(needed, tuned.affordable_draws) / chains)


def first_lengths(request: Request, tuned: Tuned, chains: int) -> Lengths:
    """Plan the first round from a warm-up. One that did not settle will warn, and is kept short."""
    share = 1 if tuned.settled else 2 / CUT_IF_WARNING
    budget = tuned.max_steps // tuned.tuning.gradients * share
    costly = tuned.affordable_ess < AMPLE_ESS
    burn_in, thin = burn_in_and_thinning(
        tuned.autocorrelation_time, budget, request, chains, costly
    )
    return Lengths(int(burn_in), request.num_draws, int(thin))


def growth(request: Request, ess: float, unmixed: bool, most: float) -> float | None:
    """Return how many times as long the run should become, or None if it should end.

    Chains that have not mixed double it. Too small an effective sample grows it in proportion.
    """
    factor = 2.0 if unmixed else 1.0
    if request.insist and ess < request.min_ess:
        needed = _LATER_MARGIN * request.min_ess / max(ess, 1)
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
