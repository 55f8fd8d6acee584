"""The run after the warm-up: fan out to all chains, draw, and draw again if that was not enough."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from jax_plmc._adapt import AMPLE_ESS
from jax_plmc._arrays import array_module
from jax_plmc._checks import warn
from jax_plmc._engine import Chains, Job, Outcome, explaining_errors, single_blas
from jax_plmc._findings import (
    NEGLIGIBLE,
    Findings,
    Review,
    check_chains,
    check_edge,
    failed,
    messages,
    review,
)
from jax_plmc._noise import seed_from
from jax_plmc._results import Result, finished, make_result
from jax_plmc._run import run_chunks
from jax_plmc._sample.chains import started
from jax_plmc._sample.on_host import first_state
from jax_plmc._sample.options import MIN_ESS, Request
from jax_plmc._sample.problem import FUTILE, Problem
from jax_plmc._sample.saved import Tuned
from jax_plmc._sample.stages import tune
from jax_plmc._storage import Checkpoint, identity_of
from jax_plmc._types import Count, Numbers, PyTree, Scalar

BURN_IN = 2.5
"""Autocorrelation times that copies of a chain take to part. That is five relaxation times."""

_DEAR_BURN_IN = 1.5  # What is left of the start then adds under 1% to the Monte Carlo error.
_ATTEMPTS = 4
_MARGIN = 1.25  # On the effective sample size, whose estimates are noisy.


class _Run(NamedTuple):
    job: Job
    outcome: Outcome
    groups: int | None  # Of chains that shared their start.


@np.errstate(all="ignore")
def draw(problem: Problem, request: Request) -> Result:
    """Warm up and run. Each further attempt has a folder of its own, inside the checkpoint's."""
    first, tuned = problem, _warmed_up(problem, request)
    problem, request = first.anchored(tuned.anchors), request.within(tuned.affordable_ess)
    # A draw takes a step at least, and this many hold the effective sample size unthinned.
    needed = _MARGIN * request.min_ess / math.tanh(1 / max(tuned.autocorrelation_time, 1))
    request = request.shortened(max(needed, tuned.affordable_draws) / len(problem.starts))
    run, gradients = _first_run(problem, tuned, request), tuned.gradients
    for attempt in range(1, _ATTEMPTS + 1):
        found = _reviewed(run, MIN_ESS if tuned.format_1 else request.least_ess)
        if tuned.format_1 or attempt == _ATTEMPTS or not tuned.settled:
            break
        request = request._replace(folder=request.folder and request.folder / "again")
        if problem.settings.scheme is None and _ran_away(run, found.findings):
            first = dataclasses.replace(first, needs_exact="some chains of projected_lm ran away")
            tuned = _warmed_up(first, request)
            problem = first.anchored(tuned.anchors)
            gradients += _spent(run) + tuned.gradients
            run = _first_run(problem, tuned, request)
            continue
        forget = bool(failed(found.findings, "runaways", "not_mixed", "drifting"))
        short = request.insist and found.ess < request.min_ess
        factor = max(min(1.2 * request.min_ess / max(found.ess, 1), 16) * short, 1 + forget)
        factor = min(factor, tuned.max_steps * run.job.num_chains / _spent(run))
        if factor < 1.1 or request.thin or run.outcome.diverged.any():
            break
        run = _longer(problem, tuned, request, run, float(factor), forget)

    findings = check_chains(problem.target, run.job, run.outcome)
    if run.job.stepper.scheme.adjusted and not run.outcome.diverged.any():  # Others diverge there.
        findings |= check_edge(problem.target, run.outcome.draws)
    findings |= found.findings if tuned.settled else {}
    for message in (raised := (*tuned.warnings, *messages(findings, problem.layout))):
        warn(message)
    notes = tuple(tuned.notes)
    if request.yields and request.insist and found.ess < AMPLE_ESS:
        notes += (
            f"min_ess gave way to save time: the run stopped at an ESS of {found.ess:,.0f}. Pass "
            f"min_ess={AMPLE_ESS} for the usual size.",
        )
    result = dataclasses.replace(
        make_result(*run),
        bias=tuned.bias,
        num_gradients=int(gradients + _spent(run)),
        converged=np.asarray(not problem.warned),
        _notes=notes,
        _warnings=raised,
    )
    kernel = problem.kernel(tuned.tuning)
    return finished(
        result, problem.source.value, problem.layout, problem.placement.platform, kernel
    )


def run_lengths(
    time: Scalar, budget: Scalar, request: Request, chains: int, dear: bool = False
) -> tuple[Count, Count]:
    """Return the burn-in, and the thinning that should give the effective sample size."""
    xp, draws = array_module(time, budget), request.num_draws
    burn_in = xp.ceil(xp.minimum((_DEAR_BURN_IN if dear else BURN_IN) * time, budget / 3))
    # Thinning by k leaves the share tanh(k / τ) of the draws effective.
    wanted = time * math.atanh(min(_MARGIN * request.min_ess / (chains * draws), 0.97))
    thin = xp.maximum(xp.ceil(xp.minimum(wanted - 0.3, (budget - burn_in) // draws)), 1)
    return request.burn_in + burn_in.astype(np.int32), request.thin or thin.astype(np.int32)


def superchains(num_chains: int) -> int | None:
    """Return a number of groups near the square root, or None if no split would be telling."""
    splits = [k for k in range(4, math.isqrt(num_chains) + 1) if num_chains % k == 0]
    return max(splits, default=None)


def fanned_rows(known: int, size: int, groups: int) -> np.ndarray:
    """Return which of the warm-up's chains each of all chains copies, in equal groups."""
    return (np.arange(groups) * known // groups).repeat(size // groups)


@np.errstate(all="ignore")
def fanned_out(problem: Problem, tuned: Tuned, groups: int) -> tuple[Numbers, PyTree]:
    """Return the x and the state of all chains."""
    rows = fanned_rows(len(tuned.positions), len(problem.starts), groups)
    rows, copies = np.unique(rows, return_inverse=True)
    x = tuned.positions[rows]
    if tuned.rungs is None:
        rng = np.random.default_rng(seed_from(problem.key, 4))
        state = first_state(problem.target, tuned.tuning, rng, x)
    else:
        state = tuned.tuning.map.backward(x), jax.tree.map(lambda a: a[rows], tuned.rungs)
    return x[copies], jax.tree.map(lambda a: a[copies] if np.ndim(a) else a, state)


def _spent(run: _Run) -> int:
    return run.job.num_steps * run.job.stepper.gradients * run.job.num_chains


def _reviewed(run: _Run, least_ess: float) -> Review:
    lost, draws = run.outcome.diverged, run.outcome.draws
    if lost.all():
        return Review({}, 0.0)
    if lost.any():
        return review(draws[~lost], None, least_ess)
    return review(draws, run.groups, least_ess)


def _ran_away(run: _Run, findings: Findings) -> bool:
    """Whether a scheme with no Metropolis test has shown itself to be unstable."""
    projected = run.outcome.carry.counts["projected"].mean() / (run.job.num_steps - run.job.burn_in)
    unstable = run.outcome.diverged.any() or failed(findings, "runaways") or projected > NEGLIGIBLE
    return bool(unstable) and not run.job.stepper.scheme.adjusted


def _warmed_up(problem: Problem, request: Request) -> Tuned:
    tuned = request.folder and Tuned.load(request.folder, problem)
    if not tuned:
        tuned = tune(problem, request.progress)
        if request.folder and problem.placement.leads:
            tuned.save(request.folder, problem)
    return tuned


def _first_run(problem: Problem, tuned: Tuned, request: Request) -> _Run:
    """Start the chains in groups, so that nested R-hat can ask if those forget their start."""
    size, time, draws = len(problem.starts), tuned.autocorrelation_time, request.num_draws
    groups = superchains(size) if tuned.settled else None
    budget = tuned.max_steps // tuned.tuning.gradients * (1 if tuned.settled else 2 / FUTILE)
    burn_in, thin = map(
        int, run_lengths(time, budget, request, size, tuned.affordable_ess < AMPLE_ESS)
    )
    if tuned.format_1:
        burn_in = request.burn_in + bool(groups) * math.ceil(3 * time)
        thin = request.thin or max(min(round(time), tuned.max_steps // 2 // draws), 1)
    x, state = fanned_out(problem, tuned, groups or size)
    job = problem.job(problem.key, tuned.tuning, x, burn_in + draws * thin, burn_in, thin)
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


def _execute(problem: Problem, tuned: Tuned, request: Request, job: Job, state: PyTree) -> Outcome:
    saves = None
    if request.folder:
        identity = identity_of(job, problem.kernel(tuned.tuning))
        del identity["potential"], identity["gradient"]  # The warm-up's file has vouched for them.
        saves = Checkpoint(
            request.folder,
            identity,
            request.interval,
            problem.placement.leads,
            lambda x: problem.target(x)[0],
        )
    with single_blas, explaining_errors():
        return run_chunks(started(job, problem, state), saves, request.progress)
