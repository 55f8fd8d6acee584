"""The pure core: start a tile of chains, and advance it. Chains lead in every array passed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_plmc._engine.plan import VALUE_CHECK_INTERVAL, Plan
from jax_plmc._engine.totals import add, no_totals, segment_length
from jax_plmc._noise import Stream, normal_at, normal_pairs
from jax_plmc._space import project_flat, project_in_one_pass
from jax_plmc._tracing import Traced
from jax_plmc._types import Count, Numbers, PyTree
from jax_plmc.kernels import Probe, StepDynamics, Stepper

Counts: TypeAlias = dict[str, Array]


class Clock(NamedTuple):
    """Which steps to take. All but `origin` count from the start of the run."""

    origin: Count  # Steps that the chains had taken before this run.
    burn_in: Count
    thin: Count
    total: Count
    first: Count  # This call takes the steps first, …, stop − 1.
    stop: Count

    def draws_by(self, index: Count) -> Array:
        """Return the number of draws that the first `index` steps complete."""
        return jnp.maximum(index - self.burn_in, 0) // self.thin

    def running(self, index: Array, since: Count = 0) -> Array:
        """Whether a step is this call's. Blocks lie on a fixed grid, so the rest are masked."""
        return (index >= jnp.maximum(self.first, since)) & (index < self.stop)


class Shared(NamedTuple):
    """What all chains have in common."""

    stepper: Stepper
    observables: Traced
    seed: Numbers
    clock: Clock


class Carry(NamedTuple):
    """All that the chains carry from one step to the next."""

    y: Array
    memory: PyTree
    counts: Counts
    invalid: Numbers  # U was seen to be non-finite.
    sums: PyTree  # Of the observables, shaped (chains, segments, ...).
    roundoff: PyTree  # What Kahan's summation still owes to `sums`.
    statistics: PyTree  # The same two for the scheme's own statistics.


def tile_by_tile(
    function: Callable[..., PyTree], plan: Plan, shared: PyTree, batch: PyTree
) -> PyTree:
    """Apply a function below to one tile after another, so that each fits its memory."""
    if plan.tiles == 1:
        return function(plan, shared, batch)
    tiles = jax.tree.map(lambda a: a.reshape(plan.tiles, plan.tile, *a.shape[1:]), batch)
    output = lax.map(lambda tile: function(plan, shared, tile), tiles)
    return jax.tree.map(lambda a: a.reshape(plan.tiles * plan.tile, *a.shape[2:]), output)


def probe(plan: Plan, shared: Shared, x: Array) -> Probe:
    """Probe a tile of positions, as the clock's first step sees them."""
    step = shared.clock.origin + shared.clock.first
    return jax.vmap(lambda x: shared.stepper.probe(x, step))(x)


def begin(plan: Plan, shared: Shared, batch: PyTree) -> tuple[Array, PyTree]:
    """Return a tile's y and memory before its first step."""
    (stepper, _, seed, clock), (ids, x, whitened, memory) = shared, batch
    y = jax.vmap(stepper.map.backward)(x)
    if whitened is not None:
        # Whitening rounds. Where an earlier run's own y still gives x, carry on from that.
        gap = jnp.abs(jax.vmap(stepper.map.forward)(whitened) - x)
        same = (gap <= 2 * jnp.finfo(x.dtype).eps * jnp.abs(x)).all(axis=1, keepdims=True)
        y = jnp.where(same, whitened, y)

    size = stepper.noise_size
    noise = normal_at(seed, clock.origin, (plan.tile, size), x.dtype, ids[0] * jnp.uint32(size))
    fresh = jax.vmap(stepper.start, (0, 0, None))(y, noise, clock.origin)
    if memory is not None:  # NaN stands for "none yet", which saves a second compilation.
        fresh = jax.tree.map(lambda old, new: jnp.where(jnp.isnan(old), new, old), memory, fresh)
    return y, fresh


def first_carry(plan: Plan, y: PyTree, memory: PyTree, adjusted: bool, summed: PyTree) -> Carry:
    """Return a carry with nothing counted yet. `summed` has the shapes of what is to be summed."""
    sums, statistics = (no_totals(shapes, y.shape[0], plan.segments) for shapes in summed)
    names = ["projected", "projected_late"] + ["accepted"] * adjusted
    counts: PyTree = {name: np.zeros(y.shape[0], np.int32) for name in names}
    return Carry(y, memory, counts, np.zeros(y.shape[0], bool), *sums, statistics)


def advance(
    plan: Plan, shared: Shared, batch: PyTree, num_steps: int | None = None
) -> tuple[Carry, Array]:
    """Take the clock's steps. Return the carry, and positions shaped (chains, capacity + 1, d).

    The draws that these steps complete come first among the positions; the last one is the final
    position. A static `num_steps` makes the whole loop a scan, which `grad` needs.
    """
    (ids, carry), clock, geometry = batch, shared.clock, shared.stepper.geometry
    constant = None if shared.stepper.scheduled else shared.stepper.dynamics(0)
    tile = _Tile(plan, *shared, ids, constant, differentiable=num_steps is not None)
    carry = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, plan.chain_axis), carry)
    kept = jnp.zeros((plan.capacity + 1, *carry.y.shape), carry.y.dtype)
    made: Count = plan.capacity
    if num_steps is None:
        steps = (clock.origin + clock.first) % plan.block + clock.stop - clock.first
        made = made and jnp.minimum(clock.draws_by(clock.stop) - clock.draws_by(clock.first), made)
    else:
        steps = plan.block - 1 + num_steps
    carry, kept = lax.fori_loop(0, -(-steps // plan.block), tile.take_block, (carry, kept))

    kept = kept.at[-1].set(carry.y)
    if not geometry.trivial:
        # One draw at a time: the cost follows the draws made, and the rounding is the same for all.
        colour = plan.over_chains(shared.stepper.map.forward)
        kept = lax.fori_loop(-1, made, lambda i, kept: kept.at[i].set(colour(kept[i])), kept)
    carry = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, plan.chain_axis, 0), carry)
    return carry, jnp.moveaxis(kept, -1 if plan.chains_last else 1, 0)


@dataclasses.dataclass(frozen=True)
class _Tile:
    """The steps of one tile of chains, laid out as the plan says."""

    plan: Plan
    stepper: Stepper
    observables: Traced
    seed: Numbers
    clock: Clock
    ids: Array
    constant: (
        StepDynamics | None
    )  # With no schedule, the dynamics of every step, made once outside the loop.
    differentiable: bool

    def dynamics(self, step: Array) -> StepDynamics:
        return self.constant or self.stepper.dynamics(step)

    def take_block(self, number: Array, state: tuple[Carry, Array]) -> tuple[Carry, Array]:
        plan, clock = self.plan, self.clock
        first = ((clock.origin + clock.first) // plan.block + jnp.int32(number)) * plan.block
        noise = _block_noise(plan, self.seed, self.ids[0], self.stepper, first)

        def take_step(carry: Carry, k: Array) -> tuple[Carry, Array]:
            carry = self.accumulate(self.move(carry, noise(k), first + k), first + k)
            return carry, carry.y

        def take_steps(
            state: tuple[Carry, Array], group: Array
        ) -> tuple[tuple[Carry, Array], None]:
            (carry, kept), path = state, []
            for k in range(plan.unroll):
                carry, y = take_step(carry, group + k)
                path.append(y)
            return (carry, self.keep(kept, jnp.stack(path), first + group)), None

        groups = jnp.arange(0, plan.block, plan.unroll, dtype=jnp.int32)
        if plan.tiny:  # To find a draw's slot takes as many kernels as the step.
            carry, path = lax.scan(take_step, state[0], groups)
            kept = self.keep(state[1], path, first)
        else:
            (carry, kept), _ = lax.scan(take_steps, state, groups)
        return self.check_value(carry, first + plan.block), kept

    def move(self, carry: Carry, noise: Array, step: Array) -> Carry:
        """Project, apply the scheme, and count."""
        plan, stepper, clock, index = self.plan, self.stepper, self.clock, step - self.clock.origin
        active = clock.running(index)
        # A masked step that projects nothing can hand on P(y) for y, so that y need not be kept.
        # But ∇U may overflow there, which would spoil a gradient of the run.
        in_place = not self.differentiable and not stepper.scheme.adjusted

        def project(y: Array, counts: Counts) -> tuple[Array, Counts]:
            # All is worked out here, inside the branch: XLA runs a small CPU step twice as fast if
            # it has at most eight kernels.
            index, one = step - clock.origin, project_flat if plan.cpu else project_in_one_pass
            radius = jnp.where(clock.running(index) | (not in_place), ball, jnp.inf)
            p, outside = plan.over_chains(lambda y: one(y, radius))(y)
            late = clock.running(index, clock.burn_in + (clock.total - clock.burn_in) // 2)
            counts = _count(counts, "projected", outside & clock.running(index, clock.burn_in))
            return p, _count(counts, "projected_late", outside & late)

        def move_one(y: Array, p: Array, memory: PyTree, noise: Array, chain: Array) -> PyTree:
            known: PyTree = {"projected": (y, p), "stream": Stream(self.seed, step, chain)}
            known["unroll"] = plan.leapfrogs
            return stepper.move(y, memory, noise, dataclasses.replace(dynamics, **known))

        p, counts, dynamics = carry.y, carry.counts, self.dynamics(step)
        ball: PyTree = dynamics.radius
        if ball is not None and plan.cpu:
            # One plain sum, with a margin for rounding, mostly shows that there is nothing to do.
            near = plan.over_chains(lambda y: jnp.sum(y**2))(p) >= 0.99 * ball**2
            p, counts = lax.cond(near.any(), project, lambda *same: same, p, counts)
        elif ball is not None:  # On a GPU, a branch waits for the host.
            p, counts = project(p, counts)
        *moved, info = plan.over_chains(move_one)(carry.y, p, carry.memory, noise, self.ids)
        y, memory = _select(active, tuple(moved), (p if in_place else carry.y, carry.memory))
        if stepper.scheme.adjusted:
            counts = _count(counts, "accepted", info.accepted & clock.running(index, clock.burn_in))
        return carry._replace(y=y, memory=memory, counts=counts)

    def accumulate(self, carry: Carry, step: Array) -> Carry:
        """Add the observables and the scheme's statistics to their sums."""
        plan, stepper, clock, index = self.plan, self.stepper, self.clock, step - self.clock.origin
        length = segment_length(clock.total - clock.burn_in, plan.segments)
        segment = 0 if plan.segments == 1 else (index - clock.burn_in) // length
        where = clock.running(index, clock.burn_in) & (jnp.arange(plan.segments) == segment)

        def add_one(carry: Carry) -> Carry:
            observed = self.observables(stepper.map.forward(carry.y))
            own = stepper.scheme.statistics(carry.y, carry.memory, self.dynamics(step))
            sums, roundoff = add((carry.sums, carry.roundoff), observed, where)
            statistics = add(carry.statistics, own, where)
            return carry._replace(sums=sums, roundoff=roundoff, statistics=statistics)

        return plan.over_chains(add_one)(carry)

    def keep(self, kept: Array, path: Array, first_step: Array) -> Array:
        """Write the draws among these positions."""
        clock, capacity = self.clock, self.plan.capacity
        if not capacity:
            return kept
        since = first_step - clock.origin - clock.burn_in + jnp.arange(len(path), dtype=jnp.int32)
        slots = since // clock.thin - clock.draws_by(clock.first)
        if len(path) == 1:  # Each step overwrites its draw's slot, so the last one stays.
            return lax.dynamic_update_index_in_dim(
                kept, path[0], jnp.clip(slots[0], 0, capacity), 0
            )
        is_draw = ((since + 1) % clock.thin == 0) & (slots >= 0) & (slots < capacity)
        nowhere = capacity + 1 + jnp.arange(len(path), dtype=jnp.int32)
        places = kept.at[jnp.where(is_draw, slots, nowhere)]
        return places.set(path, mode="drop", unique_indices=True)

    def check_value(self, carry: Carry, end: Array) -> Carry:
        """Flag the chains where U is not finite, if a look is due after the steps before `end`."""
        if self.stepper.scheme.adjusted:  # Its own test looks at every step.
            return carry
        stop = self.clock.origin + self.clock.stop
        due = (end % VALUE_CHECK_INTERVAL == 0) & (end <= stop)
        due |= (end >= stop) & (self.clock.stop == self.clock.total)
        dynamics = self.dynamics(jnp.minimum(end, stop) - 1)
        value = self.plan.over_chains(lambda y: self.stepper.value(y, dynamics))
        y = lax.stop_gradient(carry.y)
        if self.plan.cpu:
            valid = lax.cond(due, lambda: jnp.isfinite(value(y)), lambda: ~carry.invalid)
        else:  # A branch would wait for the host, and a look is due after nearly every block.
            valid = jnp.isfinite(value(y)) | ~due
        return carry._replace(invalid=carry.invalid | ~valid)


def _count(counts: Counts, name: str, event: Array) -> Counts:
    return counts | {name: counts[name] + jnp.int32(event)}


def _block_noise(
    plan: Plan, seed: Numbers, first_chain: Array, stepper: Stepper, first_step: Array
) -> Callable[[Array], Array]:
    """Return the function from a step's place in its block to the noise of the tile."""
    size, dtype = stepper.noise_size, stepper.dtype
    first_slot = first_chain * jnp.uint32(size)
    if not plan.cpu:
        return lambda k: jnp.moveaxis(
            normal_at(seed, first_step + k, (plan.tile, size), dtype, first_slot),
            0,
            plan.chain_axis,
        )

    slots = first_slot + lax.iota(jnp.uint32, plan.tile * size).reshape(plan.tile, size)
    slots = slots.T if plan.chains_last else slots
    pairs = lax.iota(jnp.uint32, plan.block // 2) + jnp.uint32(first_step // 2)
    counters = [slots.reshape(1, -1), pairs[:, None]]
    if plan.tiny:  # One step's slots would not fill the vector registers.
        counters = [a.ravel() for a in jnp.broadcast_arrays(*counters)]
    block = normal_pairs(seed, counters[0], counters[1], dtype, plan.staged)
    block = block.reshape(len(pairs), -1, 2)

    def noise(k: Array) -> Array:
        k = k.astype(jnp.uint32)
        both = lax.dynamic_index_in_dim(block, k >> 1, 0, keepdims=False)
        return lax.dynamic_index_in_dim(both, k & 1, -1, keepdims=False).reshape(slots.shape)

    return noise


def _select(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
