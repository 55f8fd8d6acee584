"""What the draws themselves show to be wrong."""

from typing import NamedTuple

from jax_plmc._arrays import array_module
from jax_plmc._findings.moments import MAX_DRIFT, moments_of
from jax_plmc._findings.table import Findings, finding
from jax_plmc._types import Numbers, Scalar

_MAX_RUNAWAY = 0.1  # Share of an entry's variance.


class Review(NamedTuple):
    """The checks of the draws, and their least effective sample size."""

    findings: Findings
    ess: Scalar


def review(draws: Numbers, groups: int | None, min_ess: float) -> Review:
    """Look for chains that ran away, remember their start or drift, and for too few draws.

    Of the first three, the first that fails accounts for the others.
    """
    xp = array_module(draws)
    found = moments_of(draws, groups)
    ess = xp.nan_to_num(found.ess).min()
    drift = xp.nan_to_num(found.drift).max()
    shares = xp.nan_to_num(found.runaway)
    nested = xp.ones(1) if found.nested_r_hat is None else xp.nan_to_num(found.nested_r_hat)
    runaways = shares.max() > _MAX_RUNAWAY
    # Chance alone gives B / W near groups / ess.
    apart = nested.max() ** 2 - 1 > 0.02 + 4 * (groups or 0) / xp.maximum(ess, 1)
    findings = {
        "runaways": finding(runaways, entry=shares.argmax()),
        "not_mixed": finding(apart & ~runaways, entry=nested.argmax(), r_hat=nested.max()),
        "drifting": finding((drift > MAX_DRIFT) & ~apart & ~runaways, drift=drift),
        "few_draws": finding(ess < min_ess, ess=ess),
    }
    return Review(findings, ess)
