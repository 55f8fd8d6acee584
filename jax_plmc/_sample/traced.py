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

from jax_plmc._adapt import (
    DRAWS,
    Limits,
    Population,
    Setup,
    Tuning,
    Window,
    first_geometry,
    settle,
    start_chains,
    window_of,
)
from jax_plmc._checks import nan_allowed
from jax_plmc._engine import Chains, Evaluator, Job, Outcome, run_thinned
from jax_plmc._findings import (
    Findings,
    Record,
    Variables,
    check_bounded,
    check_rounding,
    check_run,
    finding,
    hopeless,
    passed,
    review,
)
from jax_plmc._noise import seed_from
from jax_plmc._potential import Energy
from jax_plmc._results import Result, make_result
from jax_plmc._sample.drawing import fanned_rows, run_lengths, superchains
from jax_plmc._sample.options import Request
from jax_plmc._sample.problem import Problem
from jax_plmc._space import Layout
from jax_plmc._tracing import Traced
from jax_plmc._types import Count, Flag, Numbers, PyTree, Scalar
from jax_plmc.kernels import Kernel, Probe, Stepper, Trajectory, packed, unpacked


class _Plan(NamedTuple):
    """All that fixes the program."""

    num_chains: int
    warm_up_chains: int
    limits: Limits  # The budgets and the kind alone.
    request: Request | None  # None for `warmup`.
    platform: str


class _Inputs(NamedTuple):
    key: Numbers
    energy: Energy
    observables: Traced
    starts: Numbers
    bounds: PyTree
    fixed: dict[str, PyTree]  # The rest of the `Limits`.
    gamma: Scalar | None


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
    tuning, outcome, lengths, record, _, converged, gradients = _call(problem, request)
    job = _job(problem.key, problem.target, problem.observables, tuning, problem.starts, *lengths)
    with jax.numpy_rank_promotion("allow"), nan_allowed():
        result = make_result(job, outcome, superchains(len(problem.starts)))
    return dataclasses.replace(
        result,
        kernel=problem.kernel(tuning),
        bias=0.0,
        num_gradients=gradients,
        converged=converged & passed(problem.findings),
        _findings=record,
        _notes=(f"method: {tuning.scheme.name}, as the call was traced, with no search for modes",),
    )


def warmup_traced(problem: Problem) -> tuple[Kernel, Chains]:
    """Return a kernel, and chains that are NaN if the warm-up failed, so that `run` flags them."""
    found = _call(problem, None)
    x = jnp.where(found.usable, found.outcome.chains.positions, np.nan)
    return problem.kernel(found.tuning), Chains(problem.layout.unravel(x))


def _call(problem: Problem, request: Request | None) -> _Outputs:
    limits, bounds = problem.limits(dense=False), problem.layout.bounds
    sizes = len(problem.starts), problem.warm_up_chains
    plan = _Plan(*sizes, limits.freed(), request, problem.placement.platform)
    target = problem.target.energy, problem.observables, problem.distinct_starts
    fixed = {name: getattr(limits, name) for name in ("geometry", "step_size", "theta")}
    inputs = _Inputs(
        seed_from(problem.key, 5), *target, packed(bounds), fixed, problem.settings.gamma
    )
    with nan_allowed():
        return _without_gradient(plan, inputs)


@functools.partial(jax.jit, static_argnums=0)
def _program(plan: _Plan, inputs: _Inputs) -> _Outputs:
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        np.errstate(all="ignore"),
    ):
        return _stages(plan, inputs)


def _stages(plan: _Plan, inputs: _Inputs) -> _Outputs:
    """The whole call, in order."""
    layout = Layout.of(inputs.starts[0]).within(unpacked(inputs.bounds))
    target, rng = Evaluator(inputs.energy, layout), np.random.default_rng(0)

    def run_window(tuning: Tuning, chains: Population, length: Count) -> Window:
        job = _job(
            inputs.key, target, inputs.observables, tuning, chains.x, length, 0, length // DRAWS
        )
        job = dataclasses.replace(job, start=Chains(job.start.positions, chains.steps))
        return window_of(job, run_thinned(job, DRAWS, plan.platform), target)

    setup = Setup(target, run_window, rng, inputs.starts, plan.limits._replace(**inputs.fixed))
    geometry, found = first_geometry(rng, target, inputs.starts)
    state, of_tails = start_chains(setup, geometry, plan.warm_up_chains, inputs.gamma)
    found |= of_tails
    state = settle(setup, state, go=~hopeless(found))
    (tuning, chains, _, mixing, schedule), size = state, plan.num_chains
    for name, late in check_bounded(tuning.geometry, inputs.starts, schedule.level).items():
        found[name] = late._replace(failed=late.failed | found[name].failed)
    found["unsettled"] = finding(~mixing.settled, steps=chains.steps)

    sound = mixing.settled & ~hopeless(found)
    trajectory = tuning.parameters._replace(num_leapfrogs=jnp.where(sound, tuning.gradients, 1))
    tuning, time = tuning.but(parameters=trajectory), jnp.where(sound, mixing.time, 0)
    request, groups = plan.request or Request(1), superchains(size) if plan.request else None
    # This run cannot be extended, so it aims well above the size at which it would fail.
    aim = request._replace(min_ess=max(request.min_ess, 1.6 * request.least_ess))
    burn_in, thin = run_lengths(time, plan.limits.run_steps // tuning.gradients, aim, size)
    lengths = burn_in + request.num_draws * thin, burn_in, thin
    x = chains.x[fanned_rows(len(chains.x), size, groups or size)]
    job = _job(seed_from(inputs.key), target, inputs.observables, tuning, x, *lengths)
    outcome = run_thinned(job, request.num_draws, plan.platform)
    target.gradients += 1.0 * lengths[0] * tuning.gradients * size
    if plan.request:
        outcome, of_run = _checked(target, job, outcome, groups, request)
        found |= of_run
    return _Outputs(
        tuning, outcome, lengths, Record.of(found), sound, passed(found), target.gradients
    )


def _checked(
    target: Evaluator, job: Job, outcome: Outcome, groups: int | None, request: Request
) -> tuple[Outcome, Findings]:
    value = outcome.carry.memory.value
    outcome = job.outcome(
        outcome.carry._replace(invalid=~jnp.isfinite(value)),
        outcome.chains.positions,
        outcome.draws,
    )
    found = check_run(job, outcome, lambda chains: Probe(value[chains], True, np.zeros(1)))
    variables = Variables.within_bounds(target.layout)
    found |= check_rounding(outcome.draws, variables, lambda x: target.where_valid(x)[0])
    return outcome, found | review(outcome.draws, groups, request.least_ess).findings


def _job(
    key: Numbers,
    target: Evaluator,
    observables: Traced,
    tuning: Tuning,
    x: Numbers,
    *lengths: PyTree,
) -> Job:
    layout = target.layout
    step_size, gamma, theta, *shape = (
        jnp.asarray(number, layout.dtype)
        for number in (tuning.step_size, tuning.gamma, tuning.theta, *tuning.parameters[1:])
    )
    frame = target.energy, tuning.geometry.flattened(layout)
    trajectory = Trajectory(jnp.asarray(tuning.gradients, jnp.int32), *shape)
    stepper = Stepper(tuning.scheme, *frame, step_size, gamma, theta, trajectory)
    return Job(key, stepper, observables, layout, Chains(x.astype(layout.dtype)), *lengths)


def _refuse_gradient(*_: PyTree) -> NoReturn:
    raise TypeError(
        "warmup and sample adapt as they go, so they have no gradient. Put their inputs in "
        "jax.lax.stop_gradient, or differentiate run with a kernel that has no Metropolis test."
    )


def _batched(plan: _Plan, inputs: _Inputs) -> _Outputs:
    program = functools.partial(_program, plan)
    if plan.platform != "cpu":
        return program(inputs)
    # In step, every data set would pay for the longest trajectory of all, and a CPU gains little.
    return jax.custom_batching.sequential_vmap(program)(inputs)


_without_gradient = jax.custom_vjp(_batched, nondiff_argnums=(0,))
_without_gradient.defvjp(lambda plan, inputs: (_batched(plan, inputs), None), _refuse_gradient)
