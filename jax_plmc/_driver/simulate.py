"""Carry out a job: eagerly in compiled chunks, or as one pure function under a transformation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_plmc._driver import host, loop
from jax_plmc._driver.checkpoint import Checkpoint
from jax_plmc._driver.devices import Placement
from jax_plmc._driver.ensemble import Ensemble
from jax_plmc._driver.job import Chains, Job
from jax_plmc._driver.plan import make_plan
from jax_plmc._driver.progress import progress_bar
from jax_plmc._noise import MAX_STEPS, seed_from
from jax_plmc._positions import array_module

_CHUNK_SECONDS = 0.5  # How long the bar, a save or Ctrl-C may have to wait.
_FIRST_CHUNK_WORK = 2**24  # Array entries; about a tenth of a second at worst.


class Outcome(NamedTuple):
    """A finished job, in flat arrays."""

    carry: loop.Carry
    chains: Chains
    draws: Any
    diverged: Any


def simulate(
    ensemble: Ensemble, checkpoint: Checkpoint | None = None, progress: bool | None = False
) -> Outcome:
    """Run a started ensemble to the end of its job."""
    job, placement, block = ensemble.job, ensemble.placement, ensemble.plan.block
    shape = (job.num_chains, job.draws_by(job.num_steps), job.layout.dim)
    draws = host.allocate(shape, job.layout.dtype)
    done = checkpoint.open(ensemble, draws) if checkpoint else 0
    target = min(_CHUNK_SECONDS, checkpoint.interval) if checkpoint else _CHUNK_SECONDS

    def chunk_length() -> int:
        work = job.num_chains * (job.survey.work + job.survey.noise_size)
        steps = int(ensemble.pace * target) if ensemble.pace else _FIRST_CHUNK_WORK // work
        return min(max(steps // block, 1) * block, 2**30)

    done_by_leader, length = placement.agree(done, chunk_length())
    if done_by_leader != done:
        raise ValueError("The processes see different checkpoints. Give all one shared folder.")

    show = progress if placement.leads else False
    with progress_bar(show, "sampling", job.num_steps, initial=done) as bar:
        while done < job.num_steps:
            stop = min(done + length, job.num_steps)
            if job.thin:
                room = job.draws_by(done) + ensemble.plan.capacity
                stop = stop if job.draws_by(stop) <= room else job.burn_in + room * job.thin
            ensemble.advance(done, stop, draws)
            bar.update(stop - done)
            done = stop
            due = checkpoint is not None and (checkpoint.due() or done == job.num_steps)
            length, save = placement.agree(chunk_length(), due)
            if checkpoint and save:
                checkpoint.save(ensemble, draws, done)
    return _outcome(job, ensemble.carry(), ensemble.positions, draws)


def simulate_traced(job: Job, placement: Placement) -> Outcome:
    """Run a job with no effects, fit for `jit`, `vmap` and `grad`."""
    devices, num_draws = len(placement.devices), job.draws_by(job.num_steps)
    plan = make_plan(
        job.layout, job.survey, job.num_chains, num_draws, placement.platform, devices, eager=False
    )

    shared = (job.shared_by_begin(), seed_from(job.key), job.clock(0, job.num_steps))
    carry, kept = _whole_run(plan, placement.devices, job.num_steps, shared, job.per_chain())
    return _outcome(job, carry, kept[:, -1], kept[:, :-1])


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _whole_run(plan: loop.Plan, devices: Any, num_steps: int, shared: Any, chains: Any) -> Any:
    def run_tile(plan: loop.Plan, shared: Any, batch: Any) -> tuple[loop.Carry, jax.Array]:
        for_begin, seed, clock = shared
        carry = loop.begin(plan, for_begin, batch)
        probe = loop.probe(plan, (for_begin[0], clock.origin), batch[1])
        # A trace cannot raise on values, so what an eager run refuses is flagged instead.
        refused = ~jnp.isfinite(probe.value) | (clock.origin > MAX_STEPS - num_steps)
        batch = (batch[0], carry._replace(invalid=refused))
        return loop.advance(plan, (*for_begin[:2], seed, clock), batch, num_steps)

    ids, size = jnp.arange(plan.tiles * plan.tile * len(devices), dtype=jnp.uint32), len(chains[0])
    padded = jax.tree.map(lambda a: jnp.concatenate([a, *[a[-1:]] * (len(ids) - size)]), chains)
    padded = jax.lax.optimization_barrier(padded)  # Or XLA spends seconds folding a fixed start.
    on_one_device = functools.partial(loop.tile_by_tile, run_tile, plan)
    output = Placement(devices).spread(on_one_device)(shared, (ids, *padded))
    return jax.tree.map(lambda leaf: leaf[:size], output)


def _outcome(job: Job, carry: loop.Carry, positions: Any, draws: Any) -> Outcome:
    xp = array_module((carry, positions))
    diverged = carry.invalid | ~xp.isfinite(positions).all(axis=1)
    if xp is not np or diverged.any():  # So that they stay flagged if they are continued.
        positions = xp.where(diverged[:, None], np.nan, positions)
    memory = {"whitened": carry.y} if job.has_frame else {}
    if jax.tree.leaves(carry.memory) and not job.kernel.scheme.adjusted:
        memory[job.kernel.scheme.name] = carry.memory
    chains = Chains(positions, job.clock(0, 0).origin + np.int32(job.num_steps), memory or None)
    return Outcome(carry, chains, draws if job.thin else positions[:, None], diverged)
