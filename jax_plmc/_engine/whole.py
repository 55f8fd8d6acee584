"""A job as one pure function, fit for `jit`, `vmap` and `grad`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jax_plmc._engine import loop
from jax_plmc._engine.cost import shapes_of
from jax_plmc._engine.devices import Placement
from jax_plmc._engine.job import Job, Outcome
from jax_plmc._engine.plan import Plan, make_plan
from jax_plmc._noise import MAX_STEPS


def run_whole(job: Job, placement: Placement) -> Outcome:
    """Run a job with no effects."""
    devices, num_draws = len(placement.devices), job.draws_by(job.num_steps)
    plan = make_plan(job.cost, job.num_chains, num_draws, placement.platform, devices, eager=False)
    shared = job.shared(), job.shared(1).seed
    carry, kept = _whole_run(plan, placement.devices, job.num_steps, shared, job.per_chain())
    return job.outcome(carry, kept[:, -1], kept[:, :-1])


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _whole_run(plan: Plan, devices: Any, num_steps: int, shared: Any, chains: Any) -> Any:
    def run_tile(plan: Plan, both: Any, batch: Any) -> tuple[loop.Carry, jax.Array]:
        shared, stepper = both[0], both[0].stepper
        state = loop.begin(plan, shared._replace(seed=both[1]), batch)
        summed = shapes_of(stepper, shared.observables)[1]
        carry = loop.first_carry(plan, *state, stepper.scheme.adjusted, summed)
        # A trace cannot raise on values, so what an eager run refuses is flagged instead.
        refused = ~jnp.isfinite(loop.probe(plan, shared, batch[1]).value)
        refused |= shared.clock.origin > MAX_STEPS - num_steps
        return loop.advance(plan, shared, (batch[0], carry._replace(invalid=refused)), num_steps)

    ids, size = jnp.arange(plan.tiles * plan.tile * len(devices), dtype=jnp.uint32), len(chains[0])
    padded = jax.tree.map(lambda a: jnp.concatenate([a, *[a[-1:]] * (len(ids) - size)]), chains)
    padded = jax.lax.optimization_barrier(padded)  # Or XLA spends seconds folding a fixed start.
    on_one_device = functools.partial(loop.tile_by_tile, run_tile, plan)
    output = Placement(devices).spread(on_one_device)(shared, (ids, *padded))
    return jax.tree.map(lambda leaf: leaf[:size], output)
