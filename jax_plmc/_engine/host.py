"""The host: memory for the draws, and its threads."""

import contextlib
import functools
import math
import sys
import threading

import jax
import numpy as np
import threadpoolctl

from jax_plmc._engine.memory import limit_of, memory_limit
from jax_plmc._noise import check_slots
from jax_plmc._space import Layout
from jax_plmc._types import Foreign, PyTree

_ALIGNMENT = 64  # JAX takes over a buffer so aligned without copying it.
_RESIDENT = 1 / 64  # Of a GPU's memory.
_STATES = 4  # Copies of a chain's position that any run holds at once,
_COUNTS = 40  # and the bytes of its counts and indices.


class TooManyDraws(MemoryError, ValueError):
    """The draws asked for cannot fit in memory."""


def check_chains_fit(layout: Layout, num_chains: int) -> None:
    """Refuse more chains than the host can hold, or than have noise of their own."""
    check_slots(num_chains, layout.dim, layout.dim)
    size = num_chains * (_STATES * layout.dim * layout.dtype.itemsize + _COUNTS)
    if size > (limit := memory_limit()):
        raise TooManyDraws(
            f"{num_chains:,} chains × {layout.dim:,} entries need over {size / 1e9:,.1f} GB, too "
            f"much for this machine's {limit / 1e9:,.1f} GB of memory. Lower num_chains."
        )


def check_fits(layout: Layout, num_chains: int, num_draws: int) -> None:
    """Refuse draws that cannot fit, before any step is spent on them."""
    size = num_chains * num_draws * layout.dim * layout.dtype.itemsize
    copies = 1 if len(layout.shapes) == 1 else 2  # Cutting into leaves copies once.
    if size * copies > 0.8 * (limit := memory_limit()):
        raise TooManyDraws(
            f"{num_chains:,} chains × {num_draws:,} draws × {layout.dim:,} entries take "
            f"{size / 1e9:,.1f} GB, too much for this machine's {limit / 1e9:,.1f} GB of memory. "
            "Keep fewer draws with a larger thin, or stream averages with observables."
        )


class _SingleBlas:
    """A context in which BLAS keeps to one thread.

    Its idle threads spin, which beside XLA's costs many times the work on a small matrix. The limit
    holds for the whole process, so of overlapping calls the first sets it and the last lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._callers, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                pools = _thread_pools(len(sys.modules))
                self._limit.enter_context(pools.limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


single_blas = _SingleBlas()


@functools.lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> Foreign:
    return threadpoolctl.ThreadpoolController()


def allocate(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an empty array that `as_jax` need not copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)


def as_jax(tree: PyTree) -> PyTree:
    """Return NumPy arrays as JAX arrays in the host's memory, which JAX is free to move."""
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return tree
    with jax.default_device(cpu):  # Naming the device in `device_put` would commit them to it.
        return jax.tree.map(lambda a: jax.device_put(a) if _is_numeric(a) else a, tree)


def for_indexing(draws: PyTree, platform: str) -> PyTree:
    """Place the draws of a run so that a look at one of them does not send all to a GPU.

    JAX moves a free array to the default device for each operation. So draws that take little of
    their GPU go there once, and any others are tied to the host.
    """
    if platform == jax.default_backend() == "cpu":
        return draws
    size = sum(a.nbytes for a in jax.tree.leaves(draws) if isinstance(a, jax.Array))
    small = platform != "cpu" and size < (limit_of(platform) or 0) * _RESIDENT

    def placed(a: jax.Array) -> jax.Array:
        return jax.device_put(np.asarray(a)) if small else jax.device_put(a, a.sharding)

    return jax.tree.map(lambda a: placed(a) if isinstance(a, jax.Array) else a, draws)


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
