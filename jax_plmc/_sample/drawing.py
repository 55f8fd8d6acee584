"""The run after the warm-up: fan out to all chains, draw, and draw again if that was not enough."""

import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_plmc._checks import warn
from jax_plmc._engine import Chains, Job, Outcome, single_blas
from jax_plmc._results import Result, doubts_of_run, finished, make_result
from jax_plmc._run import run_chunks
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.raising import explaining_errors
from jax_plmc._sample.review import review, rounding_doubts
from jax_plmc._sample.tuned import Tuned
from jax_plmc._sample.tuning import started
from jax_plmc._sample.warmup import BURN_IN, fanned_out, tune
from jax_plmc._storage import Checkpoint, identity_of

_ATTEMPTS = 4
_MARGIN = 1.25  # On the effective sample size, whose estimates are noisy.
_UNSETTLED_SHARE = 1 / 8  # Of the budget: a run that will warn anyway need not be long.


class Request(NamedTuple):
    """What the user asked of the run."""

    num_draws: int
    burn_in: int
    thin: int | None
    min_ess: float
    insist: bool  # Whether to warn if `min_ess` is not reached.
    folder: Path | None
    interval: float
    progress: bool | None


class _Run(NamedTuple):
    job: Job
    outcome: Outcome
    groups: int | None  # Of chains that shared their start.


@np.errstate(all="ignore")
def draw(problem: Problem, request: Request) -> Result:
    """Warm up and run. Each further attempt has a folder of its own, inside the checkpoint's."""
    first, tuned = problem, _warmed_up(problem, request)
    problem = first.anchored(tuned.anchors)
    run = _first_run(problem, tuned, request)
    gradients, min_ess = tuned.gradients, request.min_ess if request.insist else 0
    for attempt in range(1, _ATTEMPTS + 1):
        found = review(problem, tuned, *run, min_ess)
        if tuned.format_1 or attempt == _ATTEMPTS or not tuned.settled:
            break
        request = request._replace(folder=request.folder and request.folder / "again")
        if found.unstable and problem.settings.scheme is None and not tuned.tuning.scheme.adjusted:
            first = dataclasses.replace(first, needs_exact=found.unstable)
            tuned = _warmed_up(first, request)
            problem = first.anchored(tuned.anchors)
            gradients += _spent(run) + tuned.gradients
            run = _first_run(problem, tuned, request)
            continue
        factor = min(found.factor, tuned.max_steps * run.job.num_chains / _spent(run))
        if factor < 1.1 or request.thin or run.outcome.diverged.any():
            break
        run = _longer(problem, tuned, request, run, factor, found.forget)

    doubts = rounding_doubts(problem, run.outcome.draws)
    doubts += doubts_of_run(run.job, run.outcome, problem.landscape.probe)
    for doubt in (*tuned.doubts, *doubts, *(found.doubts if tuned.settled else ())):
        warn(doubt)
    known: Any = {"_notes": tuple(tuned.notes), "_gradients": float(gradients + _spent(run))}
    result = dataclasses.replace(make_result(*run), bias=tuned.bias, **known)
    return finished(result, run.job, tuned.tuning.kernel(problem))


def _spent(run: _Run) -> int:
    return run.job.num_steps * run.job.stepper.gradients * run.job.num_chains


def _warmed_up(problem: Problem, request: Request) -> Tuned:
    tuned = request.folder and Tuned.load(request.folder, problem)
    if not tuned:
        tuned = tune(problem, request.progress)
        if request.folder and problem.placement.leads:
            tuned.save(request.folder, problem)
    return tuned


def _first_run(problem: Problem, tuned: Tuned, request: Request) -> _Run:
    """Start the chains in groups, so that nested R-hat can ask if those forget their start."""
    size = len(problem.starts)
    groups = _superchains(size) if tuned.settled else None
    burn_in, thin = _lengths(tuned, request, size, bool(groups))
    x, state = fanned_out(problem, tuned, groups or size)
    lengths = burn_in + request.num_draws * thin, burn_in, thin
    job = problem.job(problem.key, tuned.tuning.stepper(problem), x, *lengths)
    return _Run(job, _execute(problem, tuned, request, job, state), groups)


def _longer(
    problem: Problem, tuned: Tuned, request: Request, run: _Run, factor: float, forget: bool
) -> _Run:
    """Go on until the run is `factor` times as long. With `forget`, all so far is burn-in.

    Otherwise the new draws take the place of some of the old, spread evenly among them.
    """
    job, (carry, chains, draws, _) = run[:2]
    size, covered = request.num_draws, job.num_steps - job.burn_in
    thin = math.ceil(covered * factor / size)
    kept = 0 if forget else max(size - math.ceil(covered * (factor - 1) / thin), 1)
    start, steps = Chains(chains.positions, chains.step), (request.num_draws - kept) * thin
    more = dataclasses.replace(job, start=start, num_steps=steps, burn_in=0, thin=thin)
    outcome = _execute(problem, tuned, request, more, (carry.y, carry.memory))
    if kept:
        totals = {
            name: jax.tree.map(np.add, getattr(carry, name), getattr(outcome.carry, name))
            for name in ("counts", "sums", "statistics")
        }
        draws[:, :kept] = draws[:, np.linspace(0, size - 1, kept).round().astype(int)]
        draws[:, kept:] = outcome.draws
        outcome = outcome._replace(carry=outcome.carry._replace(**totals), draws=draws)
    burn_in = job.num_steps if forget else job.burn_in
    whole = dataclasses.replace(job, num_steps=job.num_steps + steps, burn_in=burn_in, thin=thin)
    return _Run(whole, outcome, run.groups)


def _execute(problem: Problem, tuned: Tuned, request: Request, job: Job, state: Any) -> Outcome:
    saves = None
    if request.folder:
        identity = identity_of(job, tuned.tuning.kernel(problem))
        del identity["potential"], identity["gradient"]  # The warm-up's file has vouched for them.
        saves = Checkpoint(
            request.folder,
            identity,
            request.interval,
            problem.placement.leads,
            lambda x: problem.landscape(x)[0],
        )
    with single_blas, explaining_errors():
        return run_chunks(started(job, problem, state), saves, request.progress)


def _lengths(tuned: Tuned, request: Request, size: int, grouped: bool) -> tuple[int, int]:
    """Return the burn-in, and the thinning that should give the effective sample size."""
    time, draws = tuned.autocorrelation_time, request.num_draws
    if tuned.format_1:
        thin = max(min(round(time), tuned.max_steps // 2 // draws), 1)
        return request.burn_in + grouped * math.ceil(3 * time), request.thin or thin
    budget = tuned.max_steps // tuned.tuning.gradients * (1 if tuned.settled else _UNSETTLED_SHARE)
    burn_in = math.ceil(min(BURN_IN * time, budget / 3))
    # Thinning by k leaves the share tanh(k / τ) of the draws effective.
    wanted = time * math.atanh(min(_MARGIN * request.min_ess / (size * draws), 0.97))
    thin = max(math.ceil(min(wanted - 0.3, (budget - burn_in) // draws)), 1)  # It can be extended.
    return request.burn_in + burn_in, request.thin or thin


def _superchains(num_chains: int) -> int | None:
    """Return a number of groups near the square root, or None if no split would be telling."""
    splits = [k for k in range(4, math.isqrt(num_chains) + 1) if num_chains % k == 0]
    return max(splits, default=None)
