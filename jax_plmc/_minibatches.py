"""Random rows of the user's data, as an argument that changes at each step."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_plmc._checks import count, notify
from jax_plmc._context import PerStep, per_step_in
from jax_plmc._noise import apart, integers
from jax_plmc._tracing import with_kept_traces
from jax_plmc._types import Numbers, PyTree, Unchecked

_CACHED = 2**22  # Bytes of data that stay near a CPU's core.
_LINE = 64  # Bytes that it fetches at a time.
_SHORT = 4 * _LINE  # Of a row. It foresees the rest of a longer one.
_FLAG = np.uint32(2**31)  # No row's number has this bit.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _RandomRows:
    data: PyTree = dataclasses.field(repr=False)
    size: int = dataclasses.field(metadata={"static": True})

    @property
    def population(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def __call__(self, key: Array, step: Array) -> PyTree:
        arrays, structure = jax.tree.flatten(self.data)
        with with_kept_traces():
            return jax.tree.unflatten(
                structure, _batch(jax.random.key_data(key), arrays, self.size)
            )


@functools.partial(jax.jit, static_argnums=2)
def _batch(key: Array, arrays: list[Array], size: int) -> list[Array]:
    """Keep the stages apart. XLA would draw a row anew for each column, and vectorise nothing."""

    def draw() -> Array:
        return integers(key, size, len(arrays[0]))

    def on_a_cpu() -> list[Array]:
        rows = _prefetched(lax.stop_gradient(arrays), apart(draw))
        return [apart(functools.partial(_taken, array, rows)) for array in arrays]

    def elsewhere() -> list[Array]:
        rows = lax.optimization_barrier(draw())
        return [_taken(array, rows) for array in arrays]

    return lax.platform_dependent(cpu=on_a_cpu, default=elsewhere)


def _prefetched(arrays: list[Array], rows: Array) -> Array:
    """Return the rows' numbers, having read an entry of each of their cache lines.

    A CPU overlaps the waits of so short a loop. Copying whole rows, it waits for each in turn.
    """
    tables = [a.reshape(len(a), math.prod(a.shape[1:])) for a in arrays if a.size]
    tables = [table for table in tables if table.shape[1] * table.itemsize <= _SHORT]
    if sum(table.size * table.itemsize for table in tables) < _CACHED:
        return rows

    def flagged() -> Array:
        seen = jnp.zeros(rows.shape, bool)
        for table in tables:
            last = table.shape[1] - 1
            for column in sorted({*range(0, last, _LINE // table.itemsize), last}):
                seen ^= _taken(table, (rows, column)).astype(bool)
        return jnp.where(seen, rows | _FLAG, rows)

    return apart(flagged) & ~_FLAG  # The flag keeps the compiler from dropping the reads.


def _taken(array: Numbers, index: PyTree) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds")


def minibatches(data: PyTree, size: int, shared: bool = False) -> PerStep:
    """Return an argument that is `size` random rows of `data`, drawn anew for each step.

    The potential must scale its likelihood by rows / size. Rows are drawn with replacement.

    Args:
        data: A pytree of arrays with the same number of rows, such as `(features, labels)`. Arrays
            whose rows belong together must be in one call.
        size: The rows in a batch.
        shared: Whether all chains of a run see the same batch. That is faster, but the chains are
            then not independent.
    """
    data = jax.tree.map(_as_array, data)
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "minibatches takes a pytree of arrays with the same number of rows; got the shapes "
            f"{jax.tree.map(np.shape, data)}. Pass what has no rows as an argument of its own."
        )
    rows = _RandomRows(data, count("size", size))
    if rows.size > rows.population:
        raise ValueError(
            f"size={rows.size:,} is more than the data's {rows.population:,} rows. Lower it, or "
            "pass the data whole."
        )
    return PerStep(rows, shared)


def _as_array(leaf: Unchecked) -> Numbers:
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if array.dtype.kind in "OSUMm":
        raise TypeError(f"minibatches takes arrays of numbers; got one of type {array.dtype}.")
    return array


def check_batches(args: PyTree) -> None:
    """Warn of single arrays that are batched apart, but look like the columns of one table."""
    batches = [a.function for a in per_step_in(args) if isinstance(a.function, _RandomRows)]
    columns = {id(b.data): (b.population, b.size) for b in batches if hasattr(b.data, "shape")}
    if len(set(columns.values())) < len(columns):
        notify(
            "Two arrays with the same number of rows have minibatches of their own, so a step "
            "sees other rows of each. Pass them together: minibatches((features, labels), size)."
        )
