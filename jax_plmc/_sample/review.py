"""What the draws themselves show to be wrong."""

from typing import NamedTuple

import numpy as np

from jax_plmc._engine import Job, Outcome
from jax_plmc._results import moments_of
from jax_plmc._sample.mixing import MAX_DRIFT
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.rounding import Variables, rounding_doubt
from jax_plmc._sample.tuned import Tuned

_MIN_ESS = 400
_MAX_RUNAWAY = 0.1  # Share of an entry's variance.
_MAX_PROJECTED = 1e-3  # Share of steps.


class Review(NamedTuple):
    """The verdict on a run."""

    doubts: list[str]
    unstable: str | None  # What speaks against an unadjusted scheme.
    factor: float = 1  # How many times as long a run should be to clear the doubts,
    forget: bool = False  # and whether it should count this one as burn-in.


def review(
    problem: Problem, tuned: Tuned, job: Job, outcome: Outcome, groups: int | None, min_ess: float
) -> Review:
    """Look for chains that ran away, remember their start or drift, and for too few draws."""
    lost, names = outcome.diverged, problem.layout.entry_names
    if lost.all():
        return Review([], "projected_lm lost its chains")
    groups = None if lost.any() else groups
    found = moments_of(outcome.draws[~lost] if lost.any() else outcome.draws, groups)
    size, doubts = float(np.nan_to_num(found.ess).min()), []
    runaway = np.nan_to_num(found.runaway).max() > _MAX_RUNAWAY
    nested = np.ones(1) if found.nested_r_hat is None else np.nan_to_num(found.nested_r_hat)
    if runaway:
        doubts.append(
            f"A few chains ran far from the rest in {names()[np.nanargmax(found.runaway)]} and "
            "stayed there, so its mean and standard deviation may be wrong. The target may have a "
            "long, flat ridge: give that parameter a tighter prior, or raise max_steps."
        )
    # Chance alone gives B / W near groups / size.
    elif groups and nested.max() ** 2 - 1 > 0.02 + 4 * groups / max(size, 1):
        doubts.append(
            f"The chains remember their start: nested R-hat is {nested.max():.3f} for "
            f"{names()[nested.argmax()]}, so the draws may be wrong. Raise burn_in, or look for "
            "separate modes."
        )
    elif (drift := np.nan_to_num(found.drift).max()) > MAX_DRIFT:
        doubts.append(
            f"The draws still drift, by {drift:.2f} standard deviations over the run, so they may "
            "be wrong. Raise burn_in and max_steps, or reparameterise the target."
        )
    forget = bool(doubts)
    if size < (min_ess if min_ess and not tuned.format_1 else _MIN_ESS):
        doubts.append(
            f"The effective sample size is only about {size:,.0f}, so the averages are noisy. "
            "Raise num_chains, num_draws, thin or max_steps."
        )
    steps, unstable = job.num_steps - job.burn_in, None
    if lost.any() or runaway or outcome.carry.counts["projected"].mean() > _MAX_PROJECTED * steps:
        unstable = "some chains of projected_lm ran away"
    factor = min(1.2 * min_ess / max(size, 1), 16) if size < min_ess else 1
    return Review(doubts, unstable, max(factor, 1 + forget), forget)


def rounding_doubts(problem: Problem, points: np.ndarray) -> list[str]:
    """Return the warning, if any, that the float type cannot hold these flat draws."""
    variables, landscape = Variables.within_bounds(problem.layout), problem.landscape
    doubt = rounding_doubt(points, variables, lambda x: landscape.where_valid(x)[0])
    return [doubt] if doubt else []
