"""One abstract trace of a kernel and its observables, which tells the driver what it is to run."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_plmc._checks import is_traced, setting
from jax_plmc._driver.loop import observe
from jax_plmc._positions import Layout

_MARK = 7919  # A batch size by which to tell a chain's own arrays from shared data.


class Survey(NamedTuple):
    """The shape of the work of one chain."""

    dim: int  # Entries in the potential's argument.
    noise_size: int
    memory: Any  # The shapes of the scheme's memory.
    width: int  # Entries in the largest array on the way to the gradient.
    work: int  # Entries in all those arrays.
    closes_over_tracers: bool


def signature(tree: Any) -> tuple[Any, ...]:
    """Return a hashable stand-in for a pytree, equal for trees that can share a compilation."""
    leaves, structure = jax.tree.flatten(tree)
    types = tuple((a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, leaves))
    return structure, types, setting("jax_enable_x64"), setting("jax_default_matmul_precision")


def survey(kernel: Any, observables: Any, layout: Layout) -> Survey:
    """Trace the kernel and the observables, once for each structure."""
    return _survey(signature((kernel, observables)), layout)


@functools.lru_cache(maxsize=64)
def _survey(key: tuple[Any, ...], layout: Layout) -> Survey:
    found = {}

    def trace(kernel: Any, observables: Any, ys: jax.Array, step: jax.Array) -> Any:
        stepper = kernel._bind(layout)
        noise = jnp.zeros(stepper.noise_size, layout.dtype)
        found["dim"], found["noise_size"] = stepper.part.layout.dim, stepper.noise_size
        found["memory"] = jax.eval_shape(stepper.start, ys[0], noise, step)
        gradients = jax.vmap(jax.grad(stepper.part.potential))(ys[:, : found["dim"]])
        return gradients, stepper.dynamics(step).step_size, observe(observables, layout, ys[0])

    structure, types = key[:2]
    leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    ys = jax.ShapeDtypeStruct((_MARK, layout.dim), layout.dtype)
    traced = jax.make_jaxpr(trace)(*jax.tree.unflatten(structure, leaves), ys, np.int32(0))
    sizes = [(found["dim"], 1), *_sizes(traced.jaxpr)]
    return Survey(
        width=max(size for size, _ in sizes),
        work=sum(size * repeats for size, repeats in sizes),
        closes_over_tracers=is_traced(traced.consts),
        **found,
    )


def _sizes(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[int, int]]:
    """Yield the size per chain of each array that a jaxpr makes, and how often it does."""
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            shape = getattr(variable.aval, "shape", ())
            if _MARK in shape:
                yield math.prod(shape) // _MARK, repeats
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _sizes(inner, repeats * equation.params.get("length", 1))
