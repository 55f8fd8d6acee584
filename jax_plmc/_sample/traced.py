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
from jax_plmc._adapt import DRAWS, Limits, Population, Setup, Tuning, Window
from jax_plmc._arrays import tracing_rules
from jax_plmc._checks import nan_allowed
from jax_plmc._engine import Chains, Evaluator, Job, Outcome, run_thinned
from jax_plmc._findings import Record, finding, hopeless, passed
from jax_plmc._noise import seed_from
from jax_plmc._potential import Energy
from jax_plmc._results import Result, make_result
from jax_plmc._sample.groups import fanned_rows, superchains
from jax_plmc._sample.lengths import burn_in_and_thinning
from jax_plmc._sample.options import Request
from jax_plmc._sample.problem import Problem
from jax_plmc._space import Layout
from jax_plmc._tracing import Traced
from jax_plmc._types import Count, Flag, Numbers, PyTree, Scalar
from jax_plmc.kernels import Kernel, Stepper, Trajectory, packed, unpacked


class _Plan(NamedTuple):
    """All that fixes the program."""

    num_chains: int
    warm_up_chains: int
    budgets: tuple[PyTree, ...]  # The first three of the `Limits`.
    request: Request | None  # None for `warmup`.
    platform: str


class _Inputs(NamedTuple):
    key: Numbers
    energy: Energy
    observables: Traced
    starts: Numbers
    bounds: PyTree
    fixed: tuple[PyTree, ...]  # What the user has fixed of them.


class _Outputs(NamedTuple):
    tuning: Tuning
    outcome: Outcome
    lengths: tuple[Count, Count, Count]
    record: Record
    usable: Flag
    converged: Flag
    gradients: Scalar


def sample_traced(problem: Problem, request: Request) -> Result:
    """Return a result with its own verdict."""
    request = request._replace(yields=False)  # Only an eager call prices its draws.
    tuning, outcome, lengths, record, _, converged, gradients = _call(problem, request)
    start = Chains(problem.starts)
    job = _job(problem.key, problem.target, problem.observables, tuning, start, lengths)
    with jax.numpy_rank_promotion("allow"), nan_allowed():
        result = make_result(job, outcome, superchains(len(problem.starts)))
    return dataclasses.replace(
        result,
        kernel=problem.kernel(tuning),
        bias=0.0,
        num_gradients=gradients,
        converged=converged & (not problem.warned),
        _findings=record,
        _notes=(f"method: {tuning.scheme.name}, as the call was traced, with no search for modes",),
    )


def warmup_traced(problem: Problem) -> tuple[Kernel, Chains]:
    """Return a kernel, and chains that are NaN if the warm-up failed, so that `run` flags them."""
    found = _call(problem, None)
    x = jnp.where(found.usable, found.outcome.chains.positions, np.nan)
    return problem.kernel(found.tuning), Chains(problem.layout.unravel(x))


def _call(problem: Problem, request: Request | None) -> _Outputs:
    limits, bounds = problem.limits(dense=False), packed(problem.layout.bounds)
    sizes = len(problem.starts), problem.warm_up_chains
    plan = _Plan(*sizes, limits[:3], request, problem.placement.platform)
    target = problem.target.energy, problem.observables, problem.distinct_starts, bounds
    inputs = _Inputs(seed_from(problem.key, 5), *target, limits[3:-2])
    with nan_allowed():
        return _without_gradient(plan, inputs)


def _program(plan: _Plan, inputs: _Inputs) -> _Outputs:
    with tracing_rules():
        return _stages(plan, inputs)


def _stages(plan: _Plan, inputs: _Inputs) -> _Outputs:
    """The whole call, in order."""
    key, energy, observables, starts, bounds, fixed = inputs
    target = Evaluator(energy, Layout.of(starts[0]).within(unpacked(bounds)))

    def run_window(tuning: Tuning, chains: Population, length: Count) -> Window:
        start, lengths = Chains(chains.x, chains.steps), (length, 0, length // DRAWS)
        job = _job(key, target, observables, tuning, start, lengths)
        return _adapt.window_of(job, run_thinned(job, DRAWS, plan.platform), target)

    rng, limits = np.random.default_rng(0), Limits(*plan.budgets, *fixed)
    setup = Setup(target, run_window, rng, starts, limits)
    geometry, found = _adapt.first_geometry(rng, target, starts)
    state, of_target = _adapt.start_chains(setup, geometry, plan.warm_up_chains)
    found |= of_target
    state = state._replace(schedule=state.schedule._replace(done=hopeless(found)))
    tuning, chains, _, mixing, schedule = _adapt.settle(setup, state)
    found |= _findings.check_bounded(tuning.geometry, starts, schedule.level)
    found["unsettled"] = finding(~mixing.settled, steps=chains.steps)

    usable, size = mixing.settled & ~hopeless(found), plan.num_chains
    trajectory = tuning.parameters._replace(num_leapfrogs=jnp.where(usable, tuning.gradients, 1))
    tuning, time = tuning.but(parameters=trajectory), jnp.where(usable, mixing.time, 0)
    request, groups = plan.request or Request(1), superchains(size) if plan.request else None
    # This run cannot be extended, so it aims well above the size at which it would fail.
    aim = request._replace(min_ess=max(request.min_ess, 1.6 * request.least_ess))
    burn_in, thin = burn_in_and_thinning(time, limits.run_steps // tuning.gradients, aim, size)
    lengths = burn_in + request.num_draws * thin, burn_in, thin
    start = Chains(chains.x[fanned_rows(len(chains.x), size, groups or size)])
    job = _job(seed_from(key), target, observables, tuning, start, lengths)
    outcome = run_thinned(job, request.num_draws, plan.platform)
    target.gradients += 1.0 * lengths[0] * tuning.gradients * size

    carry = outcome.carry._replace(invalid=~jnp.isfinite(outcome.carry.memory.value))
    outcome = job.outcome(carry, outcome.chains.positions, outcome.draws)
    if plan.request:
        found |= _findings.check_chains(target, job, outcome)
        found |= _findings.review(outcome.draws, groups, request.least_ess).findings
    verdict = Record.of(found), usable, passed(found)
    return _Outputs(tuning, outcome, lengths, *verdict, target.gradients)


def _job(
    key: Numbers,
    target: Evaluator,
    observed: Traced,
    tuning: Tuning,
    start: Chains,
    lengths: PyTree,
) -> Job:
    layout, typed = target.layout, functools.partial(jnp.asarray, dtype=target.layout.dtype)
    h, gamma, theta = map(typed, (tuning.step_size, tuning.gamma, tuning.theta))
    trajectory = Trajectory(jnp.int32(tuning.gradients), *map(typed, tuning.parameters[1:]))
    geometry = tuning.geometry.flattened(layout)
    stepper = Stepper(tuning.scheme, target.energy, geometry, h, gamma, theta, trajectory)
    return Job(key, stepper, observed, layout, Chains(typed(start.positions), start.step), *lengths)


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
