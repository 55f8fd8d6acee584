"""The pure core: start a tile of chains, and advance it. Chains lead in every array passed."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_plmc._noise import normal, normal_at
from jax_plmc._positions import Layout, array_module
from jax_plmc._projection import project_flat
from jax_plmc.kernels._static import thaw

Counts: TypeAlias = dict[str, Array]

VALUE_CHECK_INTERVAL = 16
"""A non-finite gradient stays in the position, so every one is seen. A non-finite U with a finite
gradient leaves no trace, and U can cost several gradients: it is looked at only this often."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that the compiled loop is specialised to, besides the kernel's structure."""

    layout: Layout
    batches: int  # Calls of the program, each from its own thread.
    tiles: int  # Tiles that one call takes in turn, on each device.
    tile: int  # Chains that step together.
    chains_last: bool  # Whether chains are the minor axis inside the loop.
    block: int  # Steps in the inner scan: a power of two.
    prefetch: bool  # Whether a block's noise is drawn ahead of its steps.
    screen: bool  # Whether a branch skips the projection while all of a tile is inside the ball.
    capacity: int  # The most draws that one call returns.
    segments: int  # Stretches of time over which each chain's observables are summed apart.
    compiler_options: tuple[tuple[str, Any], ...]

    @property
    def chain_axis(self) -> int:
        return -1 if self.chains_last else 0

    def over_chains(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Apply a function of one chain to a tile, as it is laid out inside the loop."""
        return jax.vmap(function, in_axes=self.chain_axis, out_axes=self.chain_axis)


class Clock(NamedTuple):
    """Which steps to take. All but `origin` count from the start of the run."""

    origin: Any  # Steps that the chains had taken before this run.
    burn_in: Any
    thin: Any
    total: Any
    first: Any  # This call takes the steps first, …, stop − 1.
    stop: Any


class Carry(NamedTuple):
    """All that the chains carry from one step to the next."""

    y: Array
    memory: Any
    counts: Counts
    invalid: Array  # U was seen to be non-finite.
    sums: Any  # Of the observables, shaped (chains, segments, ...).
    roundoff: Any  # What Kahan's summation still owes to `sums`.


class Probe(NamedTuple):
    """What `Stepper.probe` found at each chain."""

    value: Array
    gradient_is_finite: Array
    rebound: Array


def observe(observables: Any, layout: Layout, x: Array) -> Any:
    """Evaluate the observables, as floats, at one flat position."""
    values = {name: function(layout.unravel(x)) for name, function in thaw(observables).items()}
    with jax.numpy_dtype_promotion("standard"):
        return jax.tree.map(lambda v: jnp.asarray(v, jnp.result_type(v, layout.dtype)), values)


def segment_length(steps: Any, segments: int) -> Any:
    """Return the length of all but the last stretch of `steps`, which is at least 1."""
    return (array_module(steps).maximum(steps, 1) - 1) // segments + 1


def tile_by_tile(function: Callable[..., Any], plan: Plan, shared: Any, batch: Any) -> Any:
    """Apply a function below to one tile after another, so that each stays in the cache."""
    if plan.tiles == 1:
        return function(plan, shared, batch)
    tiles = jax.tree.map(lambda a: a.reshape(plan.tiles, plan.tile, *a.shape[1:]), batch)
    output = lax.map(lambda tile: function(plan, shared, tile), tiles)
    return jax.tree.map(lambda a: a.reshape(plan.tiles * plan.tile, *a.shape[2:]), output)


def probe(plan: Plan, shared: Any, x: Array) -> Probe:
    """Probe a tile of positions."""
    kernel, step = shared
    stepper = kernel._bind(plan.layout)
    return Probe(*jax.vmap(lambda x: stepper.probe(stepper.frame.whiten(x), step))(x))


def begin(plan: Plan, shared: Any, batch: Any) -> Carry:
    """Return the carry of a tile before its first step."""
    (kernel, observables, seed, step), (ids, x, whitened, memory) = shared, batch
    stepper, dtype = kernel._bind(plan.layout), plan.layout.dtype
    y = jax.vmap(stepper.frame.whiten)(x)
    if whitened is not None:
        # Whitening rounds. Where an earlier run's own y still gives x, carry on from that.
        gap = jnp.abs(jax.vmap(stepper.frame.colour)(whitened) - x)
        same = (gap <= 2 * jnp.finfo(dtype).eps * jnp.abs(x)).all(axis=1, keepdims=True)
        y = jnp.where(same, whitened, y)

    size = stepper.noise_size
    noise = normal_at(seed, step, (plan.tile, size), dtype, ids[0] * jnp.uint32(size))
    fresh = jax.vmap(stepper.start, (0, 0, None))(y, noise, step)
    if memory is not None:  # NaN stands for "none yet", which saves a second compilation.
        fresh = jax.tree.map(lambda old, new: jnp.where(jnp.isnan(old), new, old), memory, fresh)

    shapes = jax.eval_shape(lambda x: observe(observables, plan.layout, x), x[0])
    sums = jax.tree.map(lambda s: jnp.zeros((plan.tile, plan.segments, *s.shape), s.dtype), shapes)
    names = ["projected", "projected_late"] + ["accepted"] * stepper.scheme.adjusted
    counts = {name: jnp.zeros(plan.tile, jnp.int32) for name in names}
    return Carry(y, fresh, counts, jnp.zeros(plan.tile, bool), sums, sums)


def advance(
    plan: Plan, shared: Any, batch: Any, num_steps: int | None = None
) -> tuple[Carry, Array]:
    """Take the clock's steps. Return the carry, and positions shaped (chains, capacity + 1, d).

    The draws that these steps complete come first among the positions; the last one is the final
    position. A static `num_steps` makes the whole loop a scan, which `grad` needs.
    """
    (kernel, observables, seed, clock), (ids, carry) = shared, batch
    stepper, axis, over_chains = kernel._bind(plan.layout), plan.chain_axis, plan.over_chains
    draws_before = jnp.maximum(clock.first - clock.burn_in, 0) // clock.thin
    halfway = clock.burn_in + (clock.total - clock.burn_in) // 2
    # A masked step that projects nothing can hand on P(y) for y, so that y need not be kept. But
    # ∇U may overflow there, which would spoil a gradient of the run.
    in_place = num_steps is None and not stepper.scheme.adjusted

    def take_step(carry: Carry, kept: Array, noise: Array, step: Array) -> tuple[Carry, Array]:
        index = step - clock.origin

        def since(start: Any) -> Array:
            # Blocks lie on a fixed grid, so chunks cannot shift them. Steps outside are masked.
            return (index >= jnp.maximum(clock.first, start)) & (index < clock.stop)

        def tally(counts: Counts, outside: Array) -> Counts:
            counts = _count(counts, "projected", outside & since(clock.burn_in))
            return _count(counts, "projected_late", outside & since(halfway))

        active, counted = since(0), since(clock.burn_in)
        p, counts, radius = carry.y, carry.counts, stepper.dynamics(step).radius
        if radius is not None:
            radius = jnp.where(active, radius, jnp.inf) if in_place else radius
            p, counts = _project(plan, p, radius, counts, tally)
        move = over_chains(lambda y, p, memory, noise: stepper.move(y, memory, noise, step, p))
        *moved, info = move(carry.y, p, carry.memory, noise)
        y, memory = _select(active, tuple(moved), (p if in_place else carry.y, carry.memory))
        if stepper.scheme.adjusted:
            counts = _count(counts, "accepted", info.accepted & counted)

        def accumulate(y: Array, sums: Any, roundoff: Any) -> tuple[Any, Any]:
            values = observe(observables, plan.layout, stepper.frame.colour(y))
            length = segment_length(clock.total - clock.burn_in, plan.segments)
            segment = 0 if plan.segments == 1 else (index - clock.burn_in) // length
            return _add(sums, roundoff, values, counted & (jnp.arange(plan.segments) == segment))

        totals = over_chains(accumulate)(y, carry.sums, carry.roundoff)
        if plan.capacity:  # Each step overwrites its draw's slot, so the last one stays.
            slot = jnp.clip((index - clock.burn_in) // clock.thin - draws_before, 0, plan.capacity)
            kept = lax.dynamic_update_index_in_dim(kept, y, slot, 0)
        return Carry(y, memory, counts, carry.invalid, *totals), kept

    def take_block(number: Array, state: tuple[Carry, Array]) -> tuple[Carry, Array]:
        first = ((clock.origin + clock.first) // plan.block + number) * plan.block
        noise = _block_noise(plan, seed, ids[0], stepper.noise_size, first)
        (carry, kept), _ = lax.scan(
            lambda state, k: (take_step(*state, noise(k), first + k), None),
            state,
            jnp.arange(plan.block, dtype=jnp.int32),
        )
        end, stop = first + plan.block, clock.origin + clock.stop
        due = (end % VALUE_CHECK_INTERVAL == 0) & (end <= stop)
        due |= (end >= stop) & (clock.stop == clock.total)
        value = over_chains(lambda y: stepper.value(y, jnp.minimum(end, stop) - 1))
        y = lax.stop_gradient(carry.y)
        valid = lax.cond(due, lambda: jnp.isfinite(value(y)), lambda: ~carry.invalid)
        return carry._replace(invalid=carry.invalid | ~valid), kept

    if num_steps is None:
        steps = (clock.origin + clock.first) % plan.block + clock.stop - clock.first
    else:
        steps = plan.block - 1 + num_steps
    carry = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), carry)
    kept = jnp.zeros((plan.capacity + 1, *carry.y.shape), carry.y.dtype)
    blocks = (steps + plan.block - 1) // plan.block
    carry, kept = lax.fori_loop(0, blocks, lambda i, s: take_block(jnp.int32(i), s), (carry, kept))

    kept = kept.at[-1].set(carry.y)
    if not stepper.frame.trivial:
        # One draw at a time: the cost follows the draws made, and the rounding is the same for all.
        made = jnp.maximum(clock.stop - clock.burn_in, 0) // clock.thin - draws_before
        made = jnp.minimum(made, plan.capacity) if num_steps is None else plan.capacity
        colour = over_chains(stepper.frame.colour)
        kept = lax.fori_loop(-1, made, lambda i, kept: kept.at[i].set(colour(kept[i])), kept)
    carry = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), carry)
    return carry, jnp.moveaxis(kept, -1 if plan.chains_last else 1, 0)


def _project(
    plan: Plan, y: Array, radius: Array, counts: Counts, tally: Callable[[Counts, Array], Counts]
) -> tuple[Array, Counts]:
    """Project a tile, and `tally` the chains that were outside."""

    def project(y: Array, counts: Counts) -> tuple[Array, Counts]:
        p, outside = plan.over_chains(lambda y: project_flat(y, radius))(y)
        return p, tally(counts, outside)

    if not plan.screen:
        return project(y, counts)
    # One plain sum, with a margin for rounding, mostly shows that there is nothing to do.
    near = plan.over_chains(lambda y: jnp.sum(y**2) >= 0.99 * radius**2)(y)
    return lax.cond(near.any(), project, lambda *same: same, y, counts)


def _count(counts: Counts, name: str, event: Array) -> Counts:
    return counts | {name: counts[name] + jnp.int32(event)}


def _block_noise(
    plan: Plan, seed: Array, first_chain: Array, size: int, first_step: Array
) -> Callable[[Array], Array]:
    """Return the function from a step's place in its block to the noise of the tile."""
    first_slot, dtype = first_chain * jnp.uint32(size), plan.layout.dtype
    if not plan.prefetch:
        return lambda k: normal_at(seed, first_step + k, (plan.tile, size), dtype, first_slot)

    # With a pair's two steps as the minor axis, LLVM unrolls that axis and runs the cipher and the
    # logarithm once for both. The slots must lack that axis, or it cannot see that they are equal.
    slots = first_slot + lax.iota(jnp.uint32, plan.tile * size).reshape(plan.tile, size)
    slots = slots.T if plan.chains_last else slots
    shape = (plan.block // 2, slots.size, 2)
    pair, side = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 2))
    block = normal(seed, slots.reshape(1, -1, 1), pair + jnp.uint32(first_step // 2), side, dtype)

    def noise(k: Array) -> Array:
        k = k.astype(jnp.uint32)
        both = lax.dynamic_index_in_dim(block, k >> 1, 0, keepdims=False)
        return lax.dynamic_index_in_dim(both, k & 1, -1, keepdims=False).reshape(slots.shape)

    return noise


def _select(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _add(sums: Any, roundoff: Any, values: Any, where: Array) -> tuple[Any, Any]:
    """Add to the segments marked in `where`, by Kahan's method: float32 stalls after 10⁷ terms."""

    def marked(new: Array, old: Array) -> Array:
        return jnp.where(where.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    terms = jax.tree.map(lambda value, owed: value[None] + owed, values, roundoff)
    totals = jax.tree.map(jnp.add, sums, terms)
    owed = jax.tree.map(lambda term, total, old: term - (total - old), terms, totals, sums)
    return jax.tree.map(marked, totals, sums), jax.tree.map(marked, owed, roundoff)
