"""How to cut the chains into batches and lay them out. A CPU and a GPU each get their own plan."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import TypeAlias

import jax

from jax_plmc._engine import prices
from jax_plmc._engine.cost import Cost
from jax_plmc._engine.memory import fitting
from jax_plmc._rewrites import needs_blocks
from jax_plmc._types import PyTree

Option: TypeAlias = str | int | bool
"""The value of one of XLA's options."""

VALUE_CHECK_INTERVAL = 16
"""A non-finite gradient stays in the position, so every one is seen. A non-finite U with a finite
gradient leaves no trace, and U can cost several gradients: it is looked at only this often."""

_LANES = 16  # float32 entries in the widest vector register.
_NARROW = 32  # Up to this width, a vector register is better filled across chains.
_TINY = 2**7  # Entries in a tile.
_TILE_ENTRIES = 2**14  # A tile's state, gradient and noise then fit in one core's L2 cache.
_UNCACHED = 2**22  # Shared arrays with more entries come from memory in each step,
_WIDE_TILE = 128  # which takes so many chains to repay.
_BATCH_ENTRIES = 2**18  # Of large positions, in one call.
_SMALLEST_TILE = 2**9  # Below this many entries, another thread costs more than it gives.
_TRACED_TILE = 256  # Chains. With 4,096, XLA hands the step to a library that is four times slower.
_LONG_BLOCK, _UNROLL, _LEAPFROGS = 64, 8, 16
_FEW_OPERATIONS = 64  # A longer gradient gains little from unrolling, and is slow to compile.
_UNROLLED = 2048  # Operations, in all the gradients of a trajectory that are unrolled.
_SHARED_TILE, _SHARED_DRAWS = 64, 128
_GPU_SHARED_DRAWS = 32  # Those of a window. Each call's draws are fetched whole.
_FULL_GPU = 2**26  # Array entries in a gradient of all chains. Launches then cost next to nothing.
_BATCH = 32  # Points that the host has evaluated at a time.
_GPU_BATCH = 64  # The chains of a window.
_KEPT_BYTES = 64  # For an entry of a draw. With their copies, draws then leave most memory free.
_INDEPENDENT_MEANS = 32  # A standard error rests on at least this many chains or stretches,
_LINKED_MEANS = 12  # or on so many stretches of their average, each a copy of all their sums.


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that the compiled loop is specialised to, besides the stepper's structure."""

    tiles: int  # Tiles that one call takes in turn, on each device.
    tile: int  # Chains that step together.
    capacity: int  # The most draws that one call returns.
    segments: int  # Stretches of time over which each chain's observables are summed apart.
    stretches: int = 0  # The same for the moments, if they are kept.
    block: int = 1  # Steps in the inner scan: a power of two.
    unroll: int = 1  # Steps that the compiler sees at once,
    leapfrogs: int = 1  # and gradients of a scheme's own loop.
    chains_last: bool = False  # Whether chains are the minor axis inside the loop.
    cpu: bool = False  # Whether noise is drawn a block ahead, and branches skip what is not needed.
    tiny: bool = False  # Whether starting a kernel costs a CPU more than the kernel's work.
    staged: bool = False  # Whether the noise takes two passes: see `normal_pairs`.
    alone: bool = False  # Whether its calls must take turns: see `lapack`.
    cut_axis: int | None = None  # Along which draws are cut, so that the host can fetch a part.
    compiler_options: tuple[tuple[str, Option], ...] = ()

    @property
    def chain_axis(self) -> int:
        return -1 if self.chains_last else 0

    def over_chains(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Apply a function of one chain to a tile, as it is laid out inside the loop."""
        return jax.vmap(function, in_axes=self.chain_axis, out_axes=self.chain_axis)


QUICK_OPTIONS: dict[str, Option] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
"""For a CPU program that may well take longer to compile than to run. They halve the former."""

_QUICK_GPU_OPTIONS: dict[str, Option] = {
    "xla_gpu_autotune_level": 0,  # Or XLA compiles and times many forms of each kernel.
    "xla_gpu_enable_triton_gemm": False,  # cuBLAS has its products ready.
}


_MANY_ROWS = 2**12  # Entries of an array on the way to the gradient,
_TALL = 8  # and times those of the position.
_LONG_RUN = 1.5e10  # A price of gradients that repays a thorough compilation. Fusion saves much.
_WORTH_A_THREAD = 2**16  # Array entries, in a gradient of half a shared tile,
_WORTH_A_KERNEL = 2**12  # and in each of its arrays.


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _power_below(size: float) -> int:
    """Return the greatest power of two that is at most this size, or else 1."""
    return 1 << int(math.log2(max(size, 1)))


def _power_above(size: float) -> int:
    return 1 << math.ceil(math.log2(size))


def quick_options(platform: str, dim: int = 0) -> dict[str, Option]:
    """Return XLA's options for a program that runs only briefly, on a position of this size."""
    if platform != "cpu":
        return _QUICK_GPU_OPTIONS
    if needs_blocks(dim):
        return QUICK_OPTIONS
    return QUICK_OPTIONS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def evaluator_batch(cost: Cost, platform: str) -> int:
    """Return how many points the host has evaluated at a time.

    Chains and probes come in powers of two, so any other size would be padded and shared unevenly.
    """
    if platform != "cpu":
        return min(_GPU_BATCH, fitting(cost.scratch, cost.data, platform))
    cached = min(max(_power_below(2**17 // cost.width), 4), _BATCH)
    return min(cached, fitting(cost.scratch, cost.data, platform, cores()))


def make_plan(
    cost: Cost, num_chains: int, num_draws: int, platform: str, num_devices: int, *, eager: bool
) -> Plan:
    """Plan a run. An eager one goes in chunks; a traced one is a single batch and call."""
    chains, cpu, capacity = math.ceil(num_chains / num_devices), platform == "cpu", num_draws
    if eager and num_draws:  # The same for any number of draws, so that one program serves.
        entries = num_chains * cost.dim
        capacity = max(min((2**21 if cpu else 2**24) // entries, 2**11), 2**19 // entries, 1)
        capacity = min(capacity, fitting(_KEPT_BYTES * entries, cost.data, platform))
    plan = Plan(*_even(chains, cost.fitting(platform)), capacity, segments_for(num_chains))
    if not cpu:
        return _on_gpu(dataclasses.replace(plan, cut_axis=1), cost)
    return _on_cpu(plan, cost, chains, cores() if num_devices == 1 else 1, eager)


def shared_plan(
    cost: Cost, most_chains: int, gradients: float, platform: str, num_devices: int
) -> Plan:
    """Plan for the windows of a warm-up and the run after it, whatever their numbers of chains.

    The program takes one tile, and is called as often as there are chains for it. A tile fits the
    cache of a CPU, or just fills a GPU, where a window's few chains cost as much as a full tile.
    All the calls are expected to take so many `gradients`.
    """
    compiled_part = cost._replace(products=0)  # A library multiplies the matrices.
    costly = gradients * prices.of_gradient(compiled_part, platform) > _LONG_RUN
    if platform != "cpu":
        return _shared_on_gpu(cost, most_chains, costly, platform, num_devices)
    plan = make_plan(cost, most_chains, _SHARED_DRAWS, platform, num_devices, eager=True)
    cached = _power_below(2 * _TILE_ENTRIES // _entries(cost))
    fewest = _power_above(_fewest(cost)) if cost.dim > _TILE_ENTRIES // 8 else _LANES
    tile = min(max(min(cached, _shared_tile(cost, most_chains)), fewest), max(most_chains, _LANES))
    options = _thorough_options(cost) if costly else quick_options(platform, cost.dim)
    tiles = _power_above(tile / min(tile, cost.fitting("cpu", cores())))
    return dataclasses.replace(
        plan,
        tiles=tiles,
        tile=math.ceil(tile / tiles),
        chains_last=cost.width <= _NARROW,
        block=2,
        tiny=False,
        staged=False,
        capacity=min(max(2**18 // (tile * cost.dim), 4), _SHARED_DRAWS),
        compiler_options=tuple(options.items()),
    )


def _shared_tile(cost: Cost, most_chains: int) -> int:
    """Return half a window's chains, to keep two cores busy, unless a long run would pay for it."""
    half = _SHARED_TILE // 2
    has_small_arrays = half * cost.work < _WORTH_A_KERNEL * cost.operations
    if has_small_arrays and most_chains > 4 * _SHARED_TILE:
        return _SHARED_TILE
    return half if half * cost.work > _WORTH_A_THREAD else _SHARED_TILE


def thinned_plan(cost: Cost, num_chains: int, platform: str) -> Plan:
    """Plan a traced run that goes from draw to draw. It has no branch: `vmap` would take both."""
    cpu, most = platform == "cpu", cost.fitting(platform)
    tiles, tile = _even(num_chains, min(most, _TRACED_TILE) if cpu else most)
    return Plan(tiles, tile, 0, segments_for(num_chains), chains_last=cpu and cost.dim < tile)


def _even(chains: int, most: int) -> tuple[int, int]:
    """Return the fewest tiles that hold the chains, and the chains in each."""
    tiles = math.ceil(chains / most)
    return tiles, math.ceil(chains / tiles)


def segments_for(num_chains: int, linked: bool = False) -> int:
    """Return the stretches of each chain, for a standard error. `linked` ones share some noise."""
    return max(math.ceil(_INDEPENDENT_MEANS / num_chains), _LINKED_MEANS * linked)


def _on_gpu(plan: Plan, cost: Cost) -> Plan:
    """Unroll what is short, so that steps share launches and a trajectory copies no state.

    A loop of unknown length waits for the host at each turn, so it turns once for a whole block.
    """
    leapfrogs = min(max(_UNROLLED // cost.operations, 1), _LEAPFROGS)
    if cost.loops:  # Masked steps cost as much as any.
        return dataclasses.replace(plan, block=2, leapfrogs=leapfrogs)
    if cost.operations <= _FEW_OPERATIONS:
        return dataclasses.replace(plan, block=_LONG_BLOCK, unroll=_UNROLL)
    return dataclasses.replace(plan, block=VALUE_CHECK_INTERVAL)


def _shared_on_gpu(
    cost: Cost, most_chains: int, costly: bool, platform: str, num_devices: int
) -> Plan:
    filling = max(_power_below(_FULL_GPU // (cost.abreast * cost.work)), _SHARED_TILE)
    width = min(filling * num_devices, most_chains)
    plan = make_plan(cost, width, _SHARED_DRAWS, platform, num_devices, eager=True)
    options = {} if costly else _QUICK_GPU_OPTIONS
    return dataclasses.replace(
        plan,
        block=min(plan.block, VALUE_CHECK_INTERVAL),
        unroll=1,
        capacity=min(plan.capacity, _GPU_SHARED_DRAWS),
        cut_axis=0 if num_devices == 1 else 1,  # A cut between chains would cross devices.
        compiler_options=tuple(options.items()),
    )


def _on_cpu(plan: Plan, cost: Cost, chains: int, threads: int, eager: bool) -> Plan:
    """Cut tiles that fit a core's cache. An eager run shares them among the cores."""
    if eager:
        batches, tiles, tile = _cpu_tiles(cost, chains, threads)
    else:
        tiles, tile = _even(chains, min(cost.fitting("cpu"), _TRACED_TILE))
    steps = min(max(_power_below(_TILE_ENTRIES / (tile * cost.noise_size)), 2), _LONG_BLOCK)
    chains_last = cost.width <= _NARROW and tile >= _LANES
    options = _cpu_options(cost, batches, tile, chains_last) if eager else {}
    return dataclasses.replace(
        plan,
        tiles=tiles,
        tile=tile,
        chains_last=chains_last,
        block=2 if cost.loops else steps,
        cpu=True,
        tiny=tile * cost.width <= _TINY and not cost.loops,
        staged=eager,
        alone=not cost.unsplit,
        compiler_options=tuple(options.items()),
    )


def _entries(cost: Cost) -> int:
    """Return the share of the cache that a chain takes."""
    # Wide intermediates come from matrix products with data, which want many chains at a time.
    return max(cost.dim, cost.width // 8, cost.noise_size // 6, cost.memory // 2 * cost.loops)


def _fewest(cost: Cost) -> int:
    """Return the chains that a tile needs, to repay its pass over the arrays that they share."""
    return min(max(cost.reread // (2 * cost.dim), 1), _LANES)


def _cpu_tiles(cost: Cost, num_chains: int, threads: int) -> tuple[int, int, int]:
    """Return the number of batches, of tiles in a batch and of chains in a tile."""
    entries = max(_entries(cost), cost.width // 4)
    batches = max(min(threads, num_chains * entries // _SMALLEST_TILE, num_chains), 1)
    chains = math.ceil(num_chains / batches)
    most = cost.fitting("cpu", threads)
    fewest = _fewest(cost)
    if cost.reread > _UNCACHED:  # The tile's own arrays stay smaller than the shared ones.
        fewest = max(fewest, min(cost.reread // (2 * cost.width), _WIDE_TILE))
    tiles, tile = _even(chains, min(max(_TILE_ENTRIES // entries, fewest), most))
    if cost.dim > _TILE_ENTRIES:  # A call holds its batch's state twice.
        tiles = min(tiles, max(_BATCH_ENTRIES // (tile * cost.dim), 1))
    if cost.width <= _NARROW and 4 * _LANES < tile <= most - _LANES:
        tile = math.ceil(tile / _LANES) * _LANES
    return math.ceil(num_chains / (tiles * tile)), tiles, tile


def _cpu_options(cost: Cost, batches: int, tile: int, chains_last: bool) -> dict[str, Option]:
    """Return XLA options for this one program. They are hints: a version may not know them."""
    options: dict[str, Option] = {}
    # One chain's product with a matrix of few columns would leave many of them out of the vectors.
    if tile > 1 or not cost.products:
        options["xla_cpu_prefer_vector_width"] = 512
    # A library call costs more than a short sum, and needs the terms of a long one stored.
    if chains_last or _has_many_rows(cost):
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if tile * cost.width <= _NARROW:  # With nothing to vectorise, take the quicker compiler.
        options["xla_cpu_use_fusion_emitters"] = False
    small = tile * cost.width < _TILE_ENTRIES // 4
    # It makes three kernels of one short sum, and stores the terms of a long one.
    skipped = ["tree_reduction_rewriter"] * (small or _has_many_rows(cost))
    if small or batches >= cores():  # No core is idle, or the work is not worth handing over.
        skipped.append("cpu-parallel-task-assigner")
    return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})


def _thorough_options(cost: Cost) -> dict[str, Option]:
    """Return XLA's options for a shared program that runs for long."""
    skipped = ["cpu-parallel-task-assigner", "cse_barrier_expander"]
    skipped += ["tree_reduction_rewriter"] * _has_many_rows(cost)
    return {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_disable_hlo_passes": ",".join(skipped),
    }


def _has_many_rows(cost: Cost) -> bool:
    """Whether the long sums are the potential's own, which `in_blocks` keeps precise."""
    return needs_blocks(cost.dim) and cost.width > max(_MANY_ROWS, _TALL * cost.dim)
