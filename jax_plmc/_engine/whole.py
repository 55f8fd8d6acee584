"""A job as one pure function, fit for `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from jax_plmc._engine import loop
from jax_plmc._engine.cost import shapes_of
from jax_plmc._engine.devices import Placement
from jax_plmc._engine.job import Job, Outcome
from jax_plmc._engine.plan import Plan, make_plan, thinned_plan
from jax_plmc._noise import MAX_STEPS
from jax_plmc._types import Foreign, Numbers, PyTree

_Seeded: TypeAlias = tuple[loop.Shared, Numbers]  # With the seed of the start.


def run_whole(job: Job, placement: Placement) -> Outcome:
    """Run a job with no effects."""
    devices, num_draws = len(placement.devices), job.draws_by(job.num_steps)
    plan = make_plan(job.cost, job.num_chains, num_draws, placement.platform, devices, eager=False)
    plan = job.completed(plan)
    carry, kept = _whole_run(plan, placement.devices, job.num_steps, _seeded(job), job.per_chain())
    return job.outcome(carry, kept[:, -1], kept[:, :-1])


def run_thinned(job: Job, num_draws: int, platform: str) -> Outcome:
    """Run a job whose burn-in and thinning are traced. It has no gradient."""
    plan = job.completed(thinned_plan(job.cost, job.num_chains, platform))

    def run_tile(plan: Plan, both: _Seeded, batch: PyTree) -> tuple[loop.Carry, jax.Array]:
        shared, clock = both[0], both[0].clock

        def to_draw(carry: loop.Carry, number: jax.Array) -> tuple[loop.Carry, jax.Array]:
            stop = clock.burn_in + (number + 1) * clock.thin
            part = clock._replace(first=jnp.where(number == 0, 0, stop - clock.thin), stop=stop)
            carry, kept = loop.advance(plan, shared._replace(clock=part), (batch[0], carry))
            return carry, kept[:, -1]

        numbers = jnp.arange(num_draws, dtype=jnp.int32)
        carry, draws = jax.lax.scan(to_draw, _first_carry(plan, both, batch), numbers)
        return carry, draws.swapaxes(0, 1)

    carry, draws = _in_tiles(run_tile, plan, None, _seeded(job), job.per_chain())
    return job.outcome(carry, draws[:, -1], draws)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _whole_run(
    plan: Plan, devices: Foreign, num_steps: int, shared: _Seeded, chains: PyTree
) -> PyTree:
    def run_tile(plan: Plan, both: _Seeded, batch: PyTree) -> tuple[loop.Carry, jax.Array]:
        shared, carry = both[0], _first_carry(plan, both, batch)
        # A trace cannot raise on values, so what an eager run refuses is flagged instead.
        refused = ~jnp.isfinite(loop.probe(plan, shared, batch[:2]).value)
        refused |= shared.clock.origin > MAX_STEPS - num_steps
        return loop.advance(plan, shared, (batch[0], carry._replace(invalid=refused)), num_steps)

    return _in_tiles(run_tile, plan, devices, shared, chains)


def _seeded(job: Job) -> _Seeded:
    return job.shared(), job.shared(1).seed


def _first_carry(plan: Plan, both: _Seeded, batch: PyTree) -> loop.Carry:
    shared, stepper = both[0], both[0].stepper
    state = loop.begin(plan, shared._replace(seed=both[1]), batch)
    summed = shapes_of(stepper, shared.observables)[1]
    return loop.first_carry(plan, *state, stepper.scheme.adjusted, summed)


def _in_tiles(
    run_tile: Callable[..., PyTree], plan: Plan, devices: Foreign, shared: _Seeded, chains: PyTree
) -> PyTree:
    placement, size = Placement(devices), len(chains[0])
    ids = jnp.arange(plan.tiles * plan.tile * len(placement.devices), dtype=jnp.uint32)
    padded = jax.tree.map(lambda a: jnp.concatenate([a, *[a[-1:]] * (len(ids) - size)]), chains)
    padded = jax.lax.optimization_barrier(padded)  # Or XLA spends seconds folding a fixed start.
    on_one_device = functools.partial(loop.tile_by_tile, run_tile, plan)
    output = placement.spread(on_one_device)(shared, (ids, *padded))
    return jax.tree.map(lambda leaf: leaf[:size], output)
