"""`sample` and `warmup` under `jit` and `vmap`: the exact kernel, in a bounded number of steps.

Nothing can be raised there, so each data set carries its findings. One that has failed takes as
few steps as it can, since the others wait for it.
"""

import dataclasses
import functools
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jax_plmc import _adapt, _findings
from jax_plmc._adapt import DRAWS, Adaptation, Budget, Fixed, Population, Setup, Window
from jax_plmc._arrays import tracing_rules
from jax_plmc._checks import doubts_so_far, nan_allowed
from jax_plmc._engine import Chains, Evaluator, Job, Outcome, run_thinned
from jax_plmc._findings import Record, hopeless, passed
from jax_plmc._noise import seed_from
from jax_plmc._potential import Energy
from jax_plmc._results import Result, make_result
from jax_plmc._sample.groups import fanned_rows, superchains
from jax_plmc._sample.lengths import burn_in_and_thinning
from jax_plmc._sample.options import Request
from jax_plmc._sample.phases import WarmUp, run_phases
from jax_plmc._sample.problem import Problem
from jax_plmc._space import Layout, Periods
from jax_plmc._tracing import Traced
from jax_plmc._types import Count, Flag, Numbers, PyTree, Scalar
from jax_plmc.kernels import Kernel, Stepper, Trajectory, Tuning, packed, unpacked


class _Plan(NamedTuple):
    """All that fixes the program."""

    num_chains: int
    warm_up_chains: int
    budget: Budget
    kind: str | None  # Of the preconditioner.
    request: Request | None  # None for `warmup`.
    platform: str
    periods: Periods | None


class _Inputs(NamedTuple):
    key: Numbers
    energy: Energy
    observables: Traced
    starts: Numbers
    bounds: PyTree
    fixed: Fixed  # Its numbers alone.


class _Lengths(NamedTuple):
    """Those of a `Job`."""

    num_steps: Count
    burn_in: Count
    thin: Count


class _Outputs(NamedTuple):
    tuning: Tuning
    outcome: Outcome
    lengths: _Lengths
    record: Record
    usable: Flag
    converged: Flag
    gradients: Scalar


def sample_traced(problem: Problem, request: Request) -> Result:
    """Return a result with its own verdict."""
    request = request._replace(yields=False)  # Only an eager call prices its draws.
    found = _call(problem, request)
    tuning = found.tuning
    start = Chains(problem.starts)
    job = _job(problem.key, problem.target, problem.observables, tuning, start, found.lengths)
    outcome = found.outcome
    if request.only_moments:
        outcome = outcome._replace(draws=outcome.draws[:, :0])
    with jax.numpy_rank_promotion("allow"), nan_allowed():
        result = make_result(job, outcome, superchains(len(problem.starts)))
    return dataclasses.replace(
        result,
        kernel=problem.kernel(tuning),
        bias=0.0,
        num_gradients=found.gradients,
        converged=found.converged & (not doubts_so_far()),
        _warnings=doubts_so_far(),
        _findings=found.record,
        _notes=(f"method: {tuning.scheme.name}, as the call was traced, with no search for modes",),
    )


def warmup_traced(problem: Problem) -> tuple[Kernel, Chains]:
    """Return a kernel, and chains that are NaN if the warm-up failed, so that `run` flags them."""
    found = _call(problem, None)
    x = jnp.where(found.usable, found.outcome.chains.positions, np.nan)
    return problem.kernel(found.tuning), Chains(problem.layout.unravel(x))


def _call(problem: Problem, request: Request | None) -> _Outputs:
    plan = _Plan(
        num_chains=len(problem.starts),
        warm_up_chains=problem.warm_up_chains,
        budget=problem.budget(dense=False)._replace(cheap=np.inf),
        kind=problem.settings.kind,
        request=request,
        platform=problem.placement.platform,
        periods=problem.layout.periods,
    )
    inputs = _Inputs(
        key=seed_from(problem.key, 5),
        energy=problem.target.energy,
        observables=problem.observables,
        starts=problem.distinct_starts,
        bounds=packed(problem.layout.bounds),
        fixed=problem.fixed._replace(kind=None, coupling=None),
    )
    with nan_allowed():
        return _without_gradient(plan, inputs)


def _program(plan: _Plan, inputs: _Inputs) -> _Outputs:
    with tracing_rules():
        layout = Layout.of(inputs.starts[0]).within(unpacked(inputs.bounds))
        layout = dataclasses.replace(layout, periods=plan.periods)
        return _drawn(plan, inputs, _warmed_up(plan, inputs, Evaluator(inputs.energy, layout)))


def _warmed_up(plan: _Plan, inputs: _Inputs, target: Evaluator) -> WarmUp:
    def run_window(tuning: Tuning, chains: Population, length: Count) -> Window:
        start = Chains(chains.x, chains.steps)
        lengths = _Lengths(length, burn_in=0, thin=length // DRAWS)
        job = _job(inputs.key, target, inputs.observables, tuning, start, lengths)
        return _adapt.window_of(job, run_thinned(job, DRAWS, plan.platform), target)

    fixed = inputs.fixed._replace(kind=plan.kind, coupling=False)
    setup = Setup(target, run_window, np.random.default_rng(0), inputs.starts, plan.budget, fixed)
    warm_up = WarmUp(setup, plan.warm_up_chains)
    run_phases(warm_up)
    state = warm_up.state  # An eager call would have raised for this as soon as it showed.
    geometry = state.tuning.geometry
    level = state.schedule.level
    warm_up.findings |= _findings.check_bounded(geometry, inputs.starts, level)
    warm_up.findings |= _findings.check_periods(target, inputs.starts[0])
    return warm_up


def _drawn(plan: _Plan, inputs: _Inputs, warm_up: WarmUp) -> _Outputs:
    """Run all chains once, and review them. For `warmup`, they only burn in."""
    target = warm_up.setup.target
    found = warm_up.findings
    usable = warm_up.state.mixing.settled & ~hopeless(found)
    request = plan.request or Request(num_draws=1)
    tuning, lengths = _planned(plan, request, warm_up.state, usable)

    groups = superchains(plan.num_chains) if plan.request else None
    x = warm_up.state.chains.x
    start = Chains(x[fanned_rows(len(x), plan.num_chains, groups or plan.num_chains)])
    job = _job(seed_from(inputs.key), target, inputs.observables, tuning, start, lengths)
    job = dataclasses.replace(job, moments=request.moments)
    outcome = run_thinned(job, request.num_draws, plan.platform)
    target.gradients += 1.0 * job.num_steps * tuning.gradients * plan.num_chains

    carry = outcome.carry._replace(invalid=~jnp.isfinite(outcome.carry.memory.value))
    stretches = outcome.stretches
    outcome = job.outcome(carry, outcome.chains.positions, outcome.draws)
    outcome = outcome._replace(stretches=stretches)
    if plan.request:
        found |= _findings.check_chains(target, job, outcome)
        seen = outcome.to_review(target.layout, request.only_moments)
        found |= _findings.review(seen, groups, request.least_ess).findings
    record = Record.of(found)
    return _Outputs(tuning, outcome, lengths, record, usable, passed(found), target.gradients)


def _planned(
    plan: _Plan, request: Request, state: Adaptation, usable: Flag
) -> tuple[Tuning, _Lengths]:
    """Return the tuning of the run, and its lengths."""
    leapfrogs = jnp.where(usable, state.tuning.gradients, 1)
    tuning = state.tuning.but(parameters=state.tuning.parameters._replace(num_leapfrogs=leapfrogs))
    time = jnp.where(usable, state.mixing.time, 0)
    # This run cannot be extended, so it aims well above the size at which it would fail.
    aim = request._replace(min_ess=max(request.min_ess, 1.6 * request.least_ess))
    burn_in, thin = burn_in_and_thinning(time, plan.budget.run // leapfrogs, aim, plan.num_chains)
    return tuning, _Lengths(burn_in + request.num_draws * thin, burn_in, thin)


def _job(
    key: Numbers,
    target: Evaluator,
    observed: Traced,
    tuning: Tuning,
    start: Chains,
    lengths: PyTree,
) -> Job:
    typed = functools.partial(jnp.asarray, dtype=target.layout.dtype)
    trajectory = tuning.parameters
    tuning = tuning.but(
        step_size=typed(tuning.step_size),
        gamma=typed(tuning.gamma),
        theta=typed(tuning.theta),
        parameters=Trajectory(
            jnp.int32(tuning.gradients), typed(trajectory.step_range), typed(trajectory.friction)
        ),
    )
    stepper = Stepper.of(tuning, target.energy, target.layout)
    start = Chains(typed(start.positions), start.step)
    return Job(key, stepper, observed, target.layout, start, *lengths)


def _refuse_gradient(*_: PyTree) -> NoReturn:
    raise TypeError(
        "warmup and sample adapt as they go, so they have no gradient. Put their inputs in "
        "jax.lax.stop_gradient, or differentiate run with a kernel that has no Metropolis test."
    )


@functools.partial(jax.jit, static_argnums=0)
def _batched(plan: _Plan, inputs: _Inputs) -> _Outputs:
    program = jax.jit(functools.partial(_program, plan))  # The rule for `vmap` calls it again.
    if plan.platform != "cpu":
        return program(inputs)
    # In step, every data set would pay for the longest trajectory of all, and a CPU gains little.
    return jax.custom_batching.sequential_vmap(program)(inputs)


_without_gradient = jax.custom_vjp(_batched, nondiff_argnums=(0,))
_without_gradient.defvjp(lambda plan, inputs: (_batched(plan, inputs), None), _refuse_gradient)
