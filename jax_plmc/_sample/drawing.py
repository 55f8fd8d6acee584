"""The run after the warm-up, in rounds: draw, review, and go on if that was not enough.

Each further round has a folder of its own inside the last one's. A round that a checkpoint has
begun is taken up as it was planned then.
"""

import dataclasses

import jax
import numpy as np

from jax_plmc._adapt import AMPLE_ESS
from jax_plmc._checks import doubts_so_far, warn
from jax_plmc._engine import Chains, Job, Outcome, Stretches, explaining_errors, single_blas
from jax_plmc._findings import (
    Review,
    check_edges,
    check_symmetry,
    failed,
    messages,
    review,
)
from jax_plmc._noise import seed_from
from jax_plmc._results import Result, finished, make_result
from jax_plmc._run import run_chunks
from jax_plmc._sample import lengths, restarts, saved
from jax_plmc._sample.bridge import bridged
from jax_plmc._sample.chains import started
from jax_plmc._sample.eager import tune
from jax_plmc._sample.groups import fanned_out, superchains
from jax_plmc._sample.options import MIN_ESS, Request
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.restarts import Restart
from jax_plmc._sample.rounds import Rounds
from jax_plmc._sample.saved import Lengths, Tuned
from jax_plmc._storage import Checkpoint, check_writable, identity_of
from jax_plmc._types import PyTree
from jax_plmc.kernels import TEMPERED

_ROUNDS = 4
_UNMIXED = "runaways", "not_mixed", "drifting"


@np.errstate(all="ignore")
def draw(problem: Problem, request: Request) -> Result:
    """Warm up, and run for as many rounds as it takes."""
    problem = dataclasses.replace(problem, aim=request.aim(len(problem.starts)))
    tuned = _warmed_up(problem, request)
    request = lengths.affordable(request, tuned, len(problem.starts))
    run = _first_round(problem, tuned, request)
    request = request._replace(num_draws=run.outcome.draws.shape[1])
    found = _reviewed(run, request)
    for _ in range(_ROUNDS - 1):
        request = request._replace(folder=request.folder and request.folder / "again")
        if (further := _next_round(problem, run, found, request)) is None:
            break
        run = further
        found = _reviewed(run, request)
    return _result(run, found, request)


def _warmed_up(problem: Problem, request: Request, known: Tuned | None = None) -> Tuned:
    """Return the checkpoint's warm-up, or else store one that is `known` or new."""
    tuned = request.folder and saved.load_warm_up(request.folder, problem)
    if tuned:
        return tuned
    folder = request.folder if problem.placement.leads else None
    if folder:
        check_writable(folder if folder.exists() else folder.parent)
    tuned = known or tune(problem, request.progress)
    if folder:
        saved.save_warm_up(folder, problem, tuned)
    return tuned


def _first_round(problem: Problem, tuned: Tuned, request: Request) -> Rounds:
    """Start the chains in groups, so that nested R-hat can ask if those forget their start."""
    problem = problem.anchored(tuned.anchors)
    chains = len(problem.starts)
    plan = saved.stored_lengths(request)
    if plan is None or not saved.could_have_been_asked(plan, request):
        plan = lengths.first_lengths(request, tuned, chains)
    groups = superchains(chains) if tuned.settled else None
    x, state = fanned_out(problem, tuned, groups or chains)
    job = problem.job(problem.key, tuned.tuning, x, plan.num_steps, plan.burn_in, plan.thin)
    job = dataclasses.replace(job, moments=request.moments)
    return Rounds(problem, tuned, job, _execute(problem, tuned, request, job, state), groups)


def _next_round(problem: Problem, run: Rounds, found: Review, request: Request) -> Rounds | None:
    """Run the round that the review calls for, if any."""
    if saved.has_warm_up(request.folder):
        return _started_over(Restart(problem), run, request)
    if stored := saved.stored_lengths(request):
        return _continued(run, stored, request)

    if run.tuned.format_1 or not run.tuned.settled:
        return None
    if restart := restarts.for_a_wrong_answer(problem, run, found):
        return _started_over(restart, run, request)
    if request.thin or run.outcome.diverged.any():
        return None
    unmixed = bool(failed(found.findings, *_UNMIXED))
    most = run.tuned.max_steps / run.gradients_of_each_chain
    draws = np.inf if request.only_moments else run.job.num_chains * request.num_draws
    if (factor := lengths.growth(request, float(found.ess), unmixed, most, draws)) is None:
        return None
    if failed(run.in_pits, "in_pits"):  # A longer run would only lose more chains.
        restart = restarts.for_pits(problem, run)
        return _started_over(restart, run, request) if restart else None
    steps = run.job.num_steps - run.job.burn_in
    plan = lengths.further_lengths(request.num_draws, steps, factor, unmixed, request.only_moments)
    return _continued(run, plan, request)


def _started_over(restart: Restart, run: Rounds, request: Request) -> Rounds:
    """Run from another warm-up."""
    tuned = _warmed_up(restart.problem, request, restart.tuned)
    again = _first_round(restart.problem, tuned, request)
    return dataclasses.replace(again, wasted=run.gradients)


def _continued(run: Rounds, plan: Lengths, request: Request) -> Rounds:
    """Go on. Old draws, evenly spread, make up the number; if none does, all so far is burn-in."""
    job = run.job
    old = run.outcome
    start = Chains(old.chains.positions, old.chains.step)
    more = dataclasses.replace(
        job, start=start, num_steps=plan.num_steps, burn_in=0, thin=plan.thin
    )
    outcome = _execute(run.problem, run.tuned, request, more, (old.carry.y, old.carry.memory))
    afresh = plan.num_draws == request.num_draws
    whole = dataclasses.replace(
        job,
        num_steps=job.num_steps + plan.num_steps,
        burn_in=job.num_steps if afresh else job.burn_in,
        thin=plan.thin,
    )
    return dataclasses.replace(run, job=whole, outcome=outcome if afresh else _joined(old, outcome))


def _joined(old: Outcome, new: Outcome) -> Outcome:
    """Add up the sums of two rounds, and write the new draws over some of the old."""
    totals = {
        name: jax.tree.map(np.add, getattr(old.carry, name), getattr(new.carry, name))
        for name in ("counts", "sums", "statistics")
    }
    draws = old.draws
    kept = draws.shape[1] - new.draws.shape[1]
    draws[:, :kept] = draws[:, np.linspace(0, draws.shape[1] - 1, kept).round().astype(int)]
    draws[:, kept:] = new.draws
    stretches = old.stretches.joined(new.stretches) if old.stretches and new.stretches else None
    return new._replace(carry=new.carry._replace(**totals), draws=draws, stretches=stretches)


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
            facts={"asked": request.asked._asdict()},
        )
    with single_blas, explaining_errors():
        return run_chunks(started(job, problem, state), saves, request.progress)


def _reviewed(run: Rounds, request: Request) -> Review:
    least_ess = MIN_ESS if run.tuned.format_1 else request.least_ess
    lost = run.outcome.diverged
    if lost.all():
        return Review({}, 0.0)
    seen = run.outcome.to_review(run.problem.layout, request.only_moments)
    if lost.any():
        live = seen.of_chains(~lost) if isinstance(seen, Stretches) else seen[~lost]
        return review(live, None, least_ess)
    return review(seen, run.groups, least_ess)


def _evidence(run: Rounds) -> dict[str, PyTree]:
    """Return ln Z where a fold has stood in for a ladder, which would have given it."""
    tuning = run.tuned.tuning
    if not tuning.fold or tuning.scheme is TEMPERED or run.outcome.diverged.any():
        return {}
    rng = np.random.default_rng(seed_from(run.problem.key, 8))
    return bridged(run.problem.target, tuning, run.outcome.draws, rng)


def _result(run: Rounds, found: Review, request: Request) -> Result:
    """Make the last checks, raise every warning, and pack the result."""
    problem = run.problem
    tuned = run.tuned
    outcome = run.outcome
    findings = run.of_the_chains | problem.check_precision(outcome.draws)
    if run.job.stepper.scheme.adjusted and not outcome.diverged.any():  # Others diverge there.
        findings |= check_edges(problem.target, outcome.draws)
    if tuned.settled:
        findings |= found.findings
    findings |= run.in_the_necks
    fell_short = request.insist and found.ess < request.min_ess
    if fell_short or failed(findings, *_UNMIXED, "stuck", "few_draws"):
        findings |= run.in_pits
    evidence = _evidence(run)
    if tuned.tuning.fold:
        outcome = run.job.unfolded(outcome)
        findings |= check_symmetry(problem.target, run.outcome.draws, outcome.draws)
    for message in (*tuned.warnings, *messages(findings, problem.layout, terms=problem.terms)):
        warn(message)

    notes = tuned.notes
    if request.yields and request.insist and found.ess < AMPLE_ESS:
        notes += (
            f"min_ess gave way to save time: the run stopped at an ESS of {found.ess:,.0f}. Pass "
            f"min_ess={AMPLE_ESS} for the usual size.",
        )
    if request.only_moments:
        outcome = outcome._replace(draws=outcome.draws[:, :0])
    result = dataclasses.replace(
        make_result(run.job, outcome, run.groups),
        bias=tuned.bias,
        num_gradients=run.gradients,
        converged=np.asarray(not doubts_so_far()),
        _notes=notes,
        _warnings=doubts_so_far(),
        **evidence,
    )
    kernel = problem.kernel(tuned.tuning)
    return finished(result, problem.source, problem.layout, problem.placement.platform, kernel)
