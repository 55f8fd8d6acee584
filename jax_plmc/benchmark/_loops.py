"""What every contestant is made of: its starts, and its steps in a jitted loop."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jax import Array, lax

from jax_plmc._types import PyTree
from jax_plmc.benchmark._cases import Case, Model

Contestant: TypeAlias = Callable[[int, int], PyTree]
"""From a seed and a number of steps to positions. Each starts and ends on the host."""

BLOCK = 16
"""Steps that a peer scans, inside a loop whose length needs no compilation."""


def starts_of(case: Case, target: Model) -> PyTree:
    one = np.zeros(case.dim, case.dtype) if target.start is None else target.start
    return jax.tree.map(lambda a: a[None].repeat(case.chains, axis=0), one)


def on_each_chain(case: Case, step: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Apply `step(key, state, args)` to all chains."""

    def step_all(key: Array, states: PyTree, args: PyTree) -> PyTree:
        if case.chains == 1:  # As users would write it: with no split and no vmap.
            state = step(key, jax.tree.map(lambda a: a[0], states), args)
            return jax.tree.map(lambda a: a[None], state)
        return jax.vmap(step, (0, 0, None))(jax.random.split(key, case.chains), states, args)

    return step_all


def looped(
    case: Case,
    target: Model,
    step_all: Callable[..., PyTree],
    init: Callable[[PyTree], PyTree] = lambda x: x,
    position: Callable[[PyTree], PyTree] = lambda x: x,
) -> Contestant:
    """Jit and scan a step of all chains."""

    def last(key: Array, x: PyTree, steps: int, args: PyTree) -> PyTree:
        def block(number: Array, states: PyTree) -> PyTree:
            keys = jax.random.split(jax.random.fold_in(key, number), BLOCK)
            return lax.scan(lambda s, key: (step_all(key, s, args), None), states, keys)[0]

        return position(lax.fori_loop(0, steps // BLOCK, block, init(x)))

    def every(key: Array, x: PyTree, steps: int, args: PyTree) -> PyTree:
        keys = jax.random.split(key, steps)
        return lax.scan(lambda s, key: (s := step_all(key, s, args), position(s)), init(x), keys)[1]

    call = jax.jit(every, static_argnums=2) if case._call == "draws" else jax.jit(last)
    return from_host(
        lambda key, x, steps: call(key, x, steps, target.args), starts_of(case, target)
    )


def from_host(call: Callable[[Array, PyTree, int], PyTree], starts: PyTree) -> Contestant:
    return lambda seed, steps: jax.tree.map(np.asarray, call(jax.random.key(seed), starts, steps))
