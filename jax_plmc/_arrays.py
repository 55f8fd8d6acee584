"""What lets one function run on NumPy's arrays, with no compilation, and under a trace."""

import contextlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_plmc._checks import is_traced
from jax_plmc._types import Count, Flag, Numbers, PyTree

Tree = TypeVar("Tree")


def array_module(*trees: PyTree) -> ModuleType:
    """Return NumPy for concrete values, on which it needs no compilation, and else `jax.numpy`."""
    return jnp if is_traced(trees) else np


@contextlib.contextmanager
def tracing_rules() -> Iterator[None]:
    """Give a trace NumPy's broadcasting and promotion, whatever the user has set, and no TF32."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        np.errstate(all="ignore"),
    ):
        yield


def select(condition: Flag, new: Tree, old: Tree) -> Tree:
    """Return one of two pytrees. Under a trace they must have the same shapes."""
    return when(condition, lambda: new, old)


def when(condition: Flag | bool, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `compute()` if the condition holds. Under a trace it is computed either way."""
    if not is_traced(condition):
        return compute() if condition else otherwise
    return jax.tree.map(
        lambda new, old: old if new is old else jnp.where(condition, new, old), compute(), otherwise
    )


def repeat(
    xp: ModuleType, going: Callable[[Tree], Flag | bool], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """Apply `step` while `going`. Under a trace the state keeps its shapes and types."""
    if xp is np:
        while going(state):
            state = step(state)
        return state

    def typed_step(old: Tree) -> Tree:
        return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), step(old), old)

    first = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), state)
    return jax.lax.while_loop(going, typed_step, first)


def iterate(xp: ModuleType, times: int, step: Callable[[Count, Tree], Tree], state: Tree) -> Tree:
    """Apply `step(i, state)` for i = 0, …, times − 1."""
    first: tuple[Count, Tree] = 0, state
    return repeat(xp, lambda s: s[0] < times, lambda s: (s[0] + 1, step(*s)), first)[1]


def with_entries(x: Numbers, entries: Numbers, values: Numbers) -> Numbers:
    """Return a copy in which these distinct entries of the last axis have other values."""
    if array_module(x, entries, values) is jnp:
        return jnp.asarray(x).at[..., entries].set(values.astype(x.dtype), unique_indices=True)
    copy = np.array(x)
    copy[..., entries] = values
    return copy


def spaced(rows: Numbers, size: int) -> Numbers:
    """Return at most `size` rows, evenly spaced."""
    return rows if size >= len(rows) else rows[np.linspace(0, len(rows) - 1, size).astype(int)]


def stand_ins(keep: Numbers) -> Numbers:
    """Return row numbers in which the rows to keep take the places of the others."""
    xp, rows = array_module(keep), np.arange(len(keep))
    return xp.where(keep, rows, xp.argsort(~keep, stable=True)[rows % xp.maximum(keep.sum(), 1)])
