"""Whether `sample` is right on a case, warns, refuses it, or is silently wrong."""

import re
import time
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import scipy

import jax_plmc
from conformance import cases

LEVELS = np.array([0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995])
ERRORS = 5
"""Standard errors. A seed makes about 20,000 comparisons, so chance fails one in 1% of seeds."""
BIAS = 0.02
"""Standard deviations: the default `tolerance` of an unadjusted method."""
_NAMED = re.compile(r"which \w needs.*Write it|differentiate \w .*Fix the")  # With a remedy.


class Verdict(NamedTuple):
    name: str
    outcome: str  # "right", "warned", "explained", "refused" or "silently wrong".
    finite_variance: bool
    seconds: float
    detail: str


def judge(name, seed=0, **options):
    """Sample a case. All are proper, so an error is a refusal, unless it says what JAX lacks."""
    case, began = cases.case(name, seed), time.perf_counter()

    def verdict(outcome, detail):
        seconds = time.perf_counter() - began
        return Verdict(
            case.name, outcome, case.finite_variance, seconds, f"{case.remark}: {detail}"
        )

    with cases.precision(case.float64), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jax_plmc.SamplingWarning)
        try:
            result = case.run(jax.random.key(seed), tempering=case.tempering, **options)
        except Exception as error:
            explained = isinstance(error, NotImplementedError) and _NAMED.search(str(error))
            return verdict(
                "explained" if explained else "refused", f"{type(error).__name__}: {error}"
            )
    score, where = max(_scores(case, result))
    found = f"{result.kernel.scheme.name}, {score:.1f} standard errors in {where}"
    if said := [str(w.message) for w in caught if w.category is jax_plmc.SamplingWarning]:
        return verdict("warned", f"{found}. {' '.join(said)}")
    return verdict("right" if score < ERRORS else "silently wrong", found)


def judge_in_unchecked_float32(name, seed=0):
    """Judge a PyMC case with no comparison of the two precisions, and no look for false edges."""
    with (
        mock.patch("jax_plmc._findings.precision._compare_with_float64", return_value={}),
        mock.patch("jax_plmc._sample.drawing.check_edges", return_value={}),
    ):
        return judge(name, seed, dtype="float32")


def _scores(case, result):
    """Yield each statistic's error, less the bias allowed, in standard errors, and its name."""
    bias, last = 0 if result.kernel.scheme.adjusted else BIAS, None
    for name, whole in case.truth.items():
        columns = np.asarray(result.draws[name], float).reshape(*result.draws[name].shape[:2], -1)
        for i, truth in enumerate(whole.reshape(len(whole), -1).T):
            draws, entry = columns[..., i], f"{name}[{i}]"
            if np.ptp(truth) <= 1e-12 * np.abs(truth).max():  # A fixed entry of a matrix.
                yield 0 if np.allclose(draws, truth[0], atol=1e-4) else np.inf, entry
                continue
            for level, edge in zip(LEVELS, np.quantile(truth, LEVELS), strict=True):
                # What a shift and a stretch of that size do to a normal law.
                z = scipy.stats.norm.ppf(level)
                allowed = bias * scipy.stats.norm.pdf(z) * max(1, abs(z))
                where = f"{entry}, with {np.mean(draws <= edge):.2%} below its {level:.1%} quantile"
                yield _score(draws <= edge, truth <= edge, allowed), where
            # The mean and the spread, clipped so that their standard errors exist.
            ends = np.quantile(truth, [0.001, 0.999])
            centre, sd = truth.clip(*ends).mean(), truth.clip(*ends).std()
            ours, theirs = ((x.clip(*ends) - centre) / sd for x in (draws, truth))
            yield _score(ours, theirs, bias), f"the mean of {entry}"
            yield _score(abs(ours), abs(theirs), bias), f"the spread of {entry}"
            sides = [x > np.median(truth) for x in (draws, truth)]
            if last is not None:
                agree = [a == b for a, b in zip(sides, last, strict=True)]
                yield _score(*agree, bias / 2), f"how {entry} goes with the entry before"
            last = sides
    if case.tempering:
        rounding = 1e-3  # Of the densities' own constants.
        log_z, error = np.array([result.log_z, result.log_z_error])
        yield np.nan_to_num((abs(log_z) - rounding) / error, nan=np.inf), "log Z"


def _score(draws, truth, allowed):
    """Chains are independent. Their error is at least that of as many independent draws."""
    means = draws.mean(axis=1)
    ours = max(means.var(ddof=1) / len(means), truth.var() / draws.size)
    error = np.sqrt(ours + truth.var() / len(truth)) + 1e-9  # Two entries may be one number.
    return np.nan_to_num((abs(means.mean() - truth.mean()) - allowed) / error, nan=np.inf)
