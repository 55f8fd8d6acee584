"""The pure core: start a tile of chains, and advance it. Chains lead in every array passed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_plmc._engine.plan import VALUE_CHECK_INTERVAL, Plan
from jax_plmc._engine.tally import Tally
from jax_plmc._engine.totals import add, no_totals, segment_length
from jax_plmc._noise import Stream, normal_at, normal_pairs
from jax_plmc._space import project_flat, project_in_one_pass, project_part
from jax_plmc._tracing import Traced
from jax_plmc._types import Count, Numbers, PyTree
from jax_plmc.kernels import Probe, StepDynamics, Stepper

Counts: TypeAlias = dict[str, Array]

_RARELY = 256  # Steps between looks at a U that changes. Each look draws its minibatch again.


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
        """Whether a step is this call's. Blocks lie on a fixed grid, and may hold others."""
        return (index >= jnp.maximum(self.first, since)) & (index < self.stop)


class Shared(NamedTuple):
    """What all chains have in common."""

    stepper: Stepper
    observables: Traced
    seed: Numbers
    clock: Clock
    entries: Traced | None = None  # From x to the user's own entries, if their moments are kept.


class Carry(NamedTuple):
    """All that the chains carry from one step to the next."""

    y: Array
    memory: PyTree
    counts: Counts
    invalid: Numbers  # U was seen to be non-finite.
    sums: PyTree  # Of the observables, shaped (chains, segments, ...).
    roundoff: PyTree  # What Kahan's summation still owes to `sums`.
    statistics: PyTree  # The same two for the scheme's own statistics.
    tally: Tally | None = None


def tile_by_tile(
    function: Callable[..., PyTree], plan: Plan, shared: PyTree, batch: PyTree
) -> PyTree:
    """Apply a function below to one tile after another, so that each fits its memory."""
    if plan.tiles == 1:
        return function(plan, shared, batch)
    tiles = jax.tree.map(lambda a: a.reshape(plan.tiles, plan.tile, *a.shape[1:]), batch)
    output = lax.map(lambda tile: function(plan, shared, tile), tiles)
    return jax.tree.map(lambda a: a.reshape(plan.tiles * plan.tile, *a.shape[2:]), output)


def probe(plan: Plan, shared: Shared, batch: tuple[Array, Array]) -> Probe:
    """Probe a tile of numbered positions, as the clock's first step sees them."""
    step = shared.clock.origin + shared.clock.first

    def probe_one(chain: Array, x: Array) -> Probe:
        return shared.stepper.probe(x, Stream(shared.seed, step, chain))

    return jax.vmap(probe_one)(*batch)


def begin(plan: Plan, shared: Shared, batch: PyTree) -> tuple[Array, PyTree]:
    """Return a tile's y and memory before its first step."""
    stepper, seed, clock = shared.stepper, shared.seed, shared.clock
    ids, x, whitened, memory = batch
    x = stepper.gathered(x, Stream(seed, clock.origin, ids))
    y = jax.vmap(stepper.map.backward)(x)
    if whitened is not None:
        # Whitening rounds. Where an earlier run's own y still gives x, carry on from that.
        same = jax.vmap(functools.partial(_gives, stepper))(whitened, x)
        y = jnp.where(same[:, None], whitened, y)

    def start(y: Array, noise: Array, chain: Array) -> PyTree:
        return stepper.at(Stream(seed, clock.origin, chain)).start(y, noise, clock.origin)

    size = stepper.noise_size
    noise = normal_at(seed, clock.origin, (plan.tile, size), x.dtype, ids[0] * jnp.uint32(size))
    fresh = jax.vmap(start)(y, noise, ids)
    if memory is not None:  # NaN stands for "none yet", which saves a second compilation.
        fresh = jax.tree.map(lambda old, new: jnp.where(jnp.isnan(old), new, old), memory, fresh)
    return y, fresh


def _gives(stepper: Stepper, y: Array, x: Array) -> Array:
    """Whether y gives x, but for rounding."""
    own = stepper.map.forward(y)
    size = jnp.abs(x)
    gap = own - x
    if stepper.geometry.is_operator:  # Each entry is a sum, which another program rounds anew.
        size = 16 * size.max()
    if stepper.periods:
        size = size + jnp.abs(stepper.periods.turns(gap))
        gap = stepper.periods.shortest(gap)
    return jnp.all(jnp.abs(gap) <= 2 * jnp.finfo(x.dtype).eps * size)


def first_carry(plan: Plan, y: PyTree, memory: PyTree, adjusted: bool, summed: PyTree) -> Carry:
    """Return a carry with nothing counted yet. `summed` has the shapes of what is to be summed."""
    sums, statistics = (no_totals(shapes, y.shape[0], plan.segments) for shapes in summed)
    names = ["projected", "projected_late"] + ["accepted"] * adjusted
    counts: PyTree = {name: np.zeros(y.shape[0], np.int32) for name in names}
    tally = Tally.empty(y, plan.stretches) if plan.stretches else None
    return Carry(y, memory, counts, np.zeros(y.shape[0], bool), *sums, statistics, tally)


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
    if carry.tally:
        last = plan.over_chains(shared.stepper.map.forward)(carry.y)
        carry = tile.count(carry, last, clock.stop, due=jnp.equal(clock.stop, clock.total))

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
    entries: Traced | None
    ids: Array
    constant: StepDynamics | None  # With no schedule, those of every step, made outside the loop.
    differentiable: bool

    def dynamics(self, step: Array) -> StepDynamics:
        return self.constant or self.stepper.dynamics(step)

    def seen_by(self, chain: Array, step: Array) -> tuple[Stepper, StepDynamics]:
        """Return the stepper and the dynamics for one step of one chain."""
        stream = Stream(self.seed, step, chain)
        dynamics = dataclasses.replace(self.dynamics(step), stream=stream)
        if not self.stepper.energy.varies:
            return self.stepper, dynamics
        # The user's function need not be defined at the masked steps.
        index = jnp.clip(step - self.clock.origin, self.clock.first, self.clock.stop - 1)
        stepper = self.stepper.at(stream._replace(step=self.clock.origin + index))
        return stepper, dataclasses.replace(dynamics, **stepper.functions)

    def take_block(self, number: Array, state: tuple[Carry, Array]) -> tuple[Carry, Array]:
        plan, clock = self.plan, self.clock
        first = ((clock.origin + clock.first) // plan.block + jnp.int32(number)) * plan.block
        noise = _block_noise(plan, self.seed, self.ids[0], self.stepper, first)

        def take_step(carry: Carry, k: Array) -> tuple[Carry, Array]:
            carry = self.accumulate(self.move(carry, noise(k), first + k), first + k)
            return carry, carry.y

        def take_steps(group: Array, state: tuple[Carry, Array]) -> tuple[Carry, Array]:
            (carry, kept), path = state, []
            for k in range(plan.unroll):
                carry, y = take_step(carry, group + k)
                path.append(y)
            return carry, self.keep(kept, jnp.stack(path), first + group)

        groups = jnp.arange(0, plan.block, plan.unroll, dtype=jnp.int32)
        if plan.tiny:  # To find a draw's slot takes as many kernels as the step.
            carry, path = lax.scan(take_step, state[0], groups)
            kept = self.keep(state[1], path, first)
        elif plan.cpu and not self.differentiable:  # A masked step would cost a whole gradient.
            ends = jnp.array([clock.first, clock.stop]) + clock.origin - first
            begin, end = jnp.clip(ends, 0, plan.block).astype(jnp.int32)
            carry, kept = lax.fori_loop(begin, end, take_steps, state)
        else:
            (carry, kept), _ = lax.scan(lambda old, k: (take_steps(k, old), None), state, groups)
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
            p, outside = plan.over_chains(lambda y: project_part(y, radius, confined, one))(y)
            late = clock.running(index, clock.burn_in + (clock.total - clock.burn_in) // 2)
            counts = _count(counts, "projected", outside & clock.running(index, clock.burn_in))
            return p, _count(counts, "projected_late", outside & late)

        def move_one(
            y: Array, p: Array, u: PyTree, memory: PyTree, noise: Array, chain: Array
        ) -> PyTree:
            seen, dynamics = self.seen_by(chain, step)
            dynamics = dataclasses.replace(dynamics, projected=(y, p), unroll=plan.leapfrogs)
            if u is not None:
                both = functools.partial(seen.value_and_gradient, known=(p, u))
                dynamics = dataclasses.replace(dynamics, value_and_gradient=both)
            return seen.move(y, memory, noise, dynamics)

        p, counts, confined = carry.y, carry.counts, stepper.confined
        ball: PyTree = self.dynamics(step).radius
        near = None
        if ball is not None and plan.cpu:
            # One plain sum, with a margin for rounding, mostly shows that there is nothing to do.
            squares = plan.over_chains(lambda y: jnp.sum((confined(y) if confined else y) ** 2))(p)
            near = jnp.any(squares >= 0.99 * ball**2)
            p, counts = lax.cond(near, project, lambda *same: same, p, counts)
        elif ball is not None:  # On a GPU, a branch waits for the host.
            p, counts = project(p, counts)
        u = None
        if carry.tally:
            x, u = self.positions(carry.y, p, near)
            carry = self.count(carry, x, index, due=active)
        *moved, info = plan.over_chains(move_one)(carry.y, p, u, carry.memory, noise, self.ids)
        y, memory = _select(active, tuple(moved), (p if in_place else carry.y, carry.memory))
        if stepper.scheme.adjusted:
            counts = _count(counts, "accepted", info.accepted & clock.running(index, clock.burn_in))
        return carry._replace(y=y, memory=memory, counts=counts)

    def positions(self, y: Array, p: Array, near: Array | None) -> tuple[Array, Array | None]:
        """Return x, and c + L P(y) if the gradient can share it, since a product with L is costly.

        They are the same unless some y is `near` the ball.
        """
        stepper, over_chains = self.stepper, self.plan.over_chains
        forward = over_chains(stepper.geometry.forward)
        if stepper.geometry.diagonal or stepper.scheme.adjusted or (near is None and p is not y):
            return over_chains(stepper.map.forward)(y), None
        u = shared = forward(p)
        if near is not None:
            u = lax.cond(near, lambda _: forward(y), lambda u: u, shared)
        return over_chains(stepper.maps.forward)(u), shared

    def count(self, carry: Carry, x: Array, index: Count, due: Array) -> Carry:
        """Add to the moments the positions that `index` steps have led to, if that is due."""
        clock = self.clock
        assert carry.tally

        def entries(x: Array, chain: Array) -> PyTree:
            assert self.entries
            stream = Stream(self.seed, clock.origin + index, chain)
            return self.entries(self.stepper.image(x, stream))

        tally = carry.tally.counting(
            self.plan,
            self.plan.over_chains(entries)(x, self.ids),
            self.stepper.periods,
            due=due & (index > clock.burn_in),
            count=index - clock.burn_in,
            steps=clock.total - clock.burn_in,
        )
        return carry._replace(tally=tally)

    def accumulate(self, carry: Carry, step: Array) -> Carry:
        """Add the observables and the scheme's statistics to their sums."""
        plan, stepper, clock, index = self.plan, self.stepper, self.clock, step - self.clock.origin
        length = segment_length(clock.total - clock.burn_in, plan.segments)
        segment = 0 if plan.segments == 1 else (index - clock.burn_in) // length
        where = clock.running(index, clock.burn_in) & (
            jnp.arange(plan.segments, dtype=jnp.int32) == segment
        )

        def add_one(carry: Carry, chain: Array) -> Carry:
            x = stepper.image(stepper.map.forward(carry.y), Stream(self.seed, step + 1, chain))
            observed = self.observables(x)
            own = stepper.scheme.statistics(carry.y, carry.memory, self.seen_by(chain, step)[1])
            sums, roundoff = add((carry.sums, carry.roundoff), observed, where)
            statistics = add(carry.statistics, own, where)
            return carry._replace(sums=sums, roundoff=roundoff, statistics=statistics)

        return plan.over_chains(add_one)(carry, self.ids)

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
        if not self.stepper.energy.has_value:
            return carry
        stop = self.clock.origin + self.clock.stop
        interval = _RARELY if self.stepper.energy.varies else VALUE_CHECK_INTERVAL
        due = (end % interval == 0) & (end <= stop)
        due |= (end >= stop) & (self.clock.stop == self.clock.total)

        def value_of_one(y: Array, chain: Array) -> Array:
            seen, dynamics = self.seen_by(chain, jnp.minimum(end, stop) - 1)
            return seen.value(y, dynamics)

        def value(y: Array) -> Array:
            return self.plan.over_chains(value_of_one)(y, self.ids)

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
