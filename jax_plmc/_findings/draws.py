"""What the draws themselves show to be wrong."""

import math
from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._engine import Stretches
from jax_plmc._findings.moments import (
    FEW_ENTRIES,
    MAX_DRIFT,
    Moments,
    less_chance,
    moments_in,
    moments_of,
    worst_of,
)
from jax_plmc._findings.sizes import VAST
from jax_plmc._findings.table import Findings, finding
from jax_plmc._types import Numbers, Scalar

_MAX_RUNAWAY = 0.1  # Share of an entry's variance.
_MAX_BETWEEN = 0.02  # Of the variance within groups, for that between them: an R-hat of 1.01.
_MANY_PIECES = 512  # They give an effective sample size to within 6%.
_LONG_PIECE = 6  # Autocorrelation times.


class Review(NamedTuple):
    """The checks of the draws, and their least effective sample size."""

    findings: Findings
    ess: Scalar


def most_by_chance(noise: Numbers) -> Numbers:
    """Return the R-hat that mixed chains may reach, if chance adds about `noise` to its square."""
    return (1 + _MAX_BETWEEN + 4 * noise) ** 0.5


def review(draws: Numbers | Stretches, groups: int | None, min_ess: float) -> Review:
    """Look for chains that ran away, remember their start or drift, and for too few draws.

    Of the first three, the first that fails accounts for the others.
    """
    xp = array_module(draws)
    found = moments_in(draws, groups) if isinstance(draws, Stretches) else moments_of(draws, groups)
    ess: Scalar = 1 / worst_of(_inverse_ess(found), found.pieces)
    if isinstance(draws, np.ndarray) and ess < min_ess:
        ess = max(float(ess), _from_shorter_pieces(draws, found))
    drift = xp.nan_to_num(found.drift).max()
    shares = xp.nan_to_num(found.runaway)
    nested = xp.ones(1) if found.nested_r_hat is None else xp.nan_to_num(found.nested_r_hat)
    runaways = shares.max() > _MAX_RUNAWAY
    worst_nested = (1 + worst_of(nested**2 - 1, groups or 0, allowed_for=VAST)) ** 0.5
    apart = worst_nested > most_by_chance((groups or 0) / xp.maximum(ess, 1))
    findings = {
        "runaways": finding(runaways, entry=shares.argmax()),
        "not_mixed": finding(apart & ~runaways, entry=nested.argmax(), r_hat=nested.max()),
        "drifting": finding((drift > MAX_DRIFT) & ~apart & ~runaways, drift=drift),
        "few_draws": finding(ess < min_ess, ess=ess),
    }
    return Review(findings, ess)


def _inverse_ess(found: Moments) -> Numbers:
    return array_module(found).nan_to_num(1 / found.ess, nan=np.inf, posinf=np.inf)


def _from_shorter_pieces(draws: np.ndarray, found: Moments) -> float:
    """Measure the least effective sample size of few chains again, with less noise.

    Short pieces miss a part of any slow change. So the long ones still count, as far as chance
    does not explain what they show.
    """
    chains, length, _ = draws.shape
    of_long = less_chance(_inverse_ess(found), found.pieces)
    shortest = _LONG_PIECE * max(of_long * chains * length, 2)
    if found.pieces > _MANY_PIECES / 2 or 2 * shortest * found.pieces > chains * length:
        return 0.0
    again = moments_of(draws, shortest=math.ceil(shortest), least=_MANY_PIECES)
    piece = chains * length // again.pieces
    time = less_chance(_inverse_ess(again), again.pieces, FEW_ENTRIES) * again.pieces * piece
    time += max(time**2 - 1, 0) / (2 * piece)  # What the pieces' ends cut off an autoregression.
    return float(min(chains * length / time, 1 / of_long))
