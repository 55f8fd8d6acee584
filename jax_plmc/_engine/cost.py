"""Abstract traces of a stepper, which tell the engine the size of what it is to run."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import primitives as lax_primitives

from jax_plmc._checks import setting
from jax_plmc._context import Context, Varies
from jax_plmc._engine.lapack import MARK, most_unsplit
from jax_plmc._engine.memory import fitting, peak_bytes
from jax_plmc._jaxprs import equations_in
from jax_plmc._potential import Energy
from jax_plmc._tracing import Traced
from jax_plmc._types import Foreign, PyTree
from jax_plmc.kernels import Stepper

_STATES = 8  # Arrays like the position, in a step apart from its gradient.


class Cost(NamedTuple):
    """The work of one step of one chain, in array entries."""

    dim: int
    noise_size: int
    width: int  # Of the largest array on the way to the gradient.
    work: int  # Of all those arrays.
    operations: int  # That make them.
    unsplit: int  # The most chains whose matrices a CPU may factorise in one call.
    memory: int = 0
    loops: bool = False  # Whether a step may repeat that work many times.
    scratch: int = 0  # The bytes that a chain's gradient holds at once,
    data: int = 0  # and those that all chains share.
    reread: int = 0  # The entries of shared arrays that each tile reads in a step.
    products: int = 0  # The multiplications in the gradient's products of matrices.

    @property
    def abreast(self) -> int:
        """The points that a chain may move at once: its own, and each that it remembers."""
        return 1 + self.memory // self.dim

    def fitting(self, platform: str, threads: int = 1) -> int:
        """Return the most chains that may step together."""
        most = fitting(self.abreast * self.scratch, self.data, platform, threads)
        return min(most, max(self.unsplit, 1)) if platform == "cpu" else most


def signature(tree: PyTree) -> tuple[Hashable, ...]:
    """Return a hashable stand-in for a pytree, equal for trees that can share a compilation."""
    leaves, structure = jax.tree.flatten(tree)
    types = tuple((a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, leaves))
    settings = setting("jax_enable_x64"), setting("jax_default_matmul_precision")
    return structure, types, settings, jax.sharding.get_abstract_mesh()


def cost_of(stepper: Stepper) -> Cost:
    """Measure the trace of the gradient."""
    points = jax.ShapeDtypeStruct((MARK, stepper.dim), stepper.dtype)
    cost = _cost(signature((stepper.energy, points)), stepper.noise_size)
    picks_rows = Varies.WITH_OWN_KEY in stepper.energy.varies
    shared = stepper.geometry, stepper.maps, () if picks_rows else stepper.energy.data
    return cost._replace(reread=sum(map(np.size, jax.tree.leaves(shared))))


@functools.lru_cache(maxsize=128)
def _cost(key: tuple[Foreign, ...], noise_size: int) -> Cost:
    traced = _abstract(_gradients, key)[0]
    *data, points = (variable.aval for variable in traced.jaxpr.invars)
    dim = points.shape[1]
    sizes = [(dim, 1), *_sizes(traced.jaxpr)]
    return Cost(
        dim=dim,
        noise_size=noise_size,
        width=max(size for size, _ in sizes),
        work=sum(size * times for size, times in sizes),
        operations=sum(times for _, times in sizes),
        unsplit=most_unsplit(traced),
        scratch=peak_bytes(traced) + (_STATES * dim + noise_size) * points.dtype.itemsize,
        data=sum(array.size * array.dtype.itemsize for array in data),
        products=sum(_products(traced.jaxpr)),
    )


def shapes_of(stepper: Stepper, observables: Traced) -> tuple[PyTree, PyTree]:
    """Return the shapes of one chain's memory, and of its observables and statistics."""
    return _abstract(_first_state, signature((stepper, observables)))[1]


def _gradients(energy: Energy, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    if not energy.varies:
        return jax.vmap(energy.value_and_gradient)(points)
    keys = jnp.zeros((len(points), 2), jnp.uint32)
    return jax.vmap(lambda key, x: energy.at(Context(key)).value_and_gradient(x))(keys, points)


def _first_state(stepper: Stepper, observables: Traced) -> PyTree:
    y = jnp.zeros(stepper.dim, stepper.dtype)
    memory = stepper.start(y, jnp.zeros(stepper.noise_size, y.dtype), 0)
    return memory, (observables(y), stepper.scheme.statistics(y, memory, stepper.dynamics(0)))


@functools.lru_cache(maxsize=128)
def _abstract(function: Callable[..., PyTree], key: tuple[Foreign, ...]) -> Foreign:
    leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in key[1]]
    return jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(key[0], leaves))


def _sizes(jaxpr: Foreign) -> Iterator[tuple[int, int]]:
    """Yield the size per chain of each array that a jaxpr makes, and how often it does."""
    for equation, repeats in equations_in(jaxpr):
        for variable in equation.outvars:
            shape = getattr(variable.aval, "shape", ())
            if MARK in shape:
                yield math.prod(shape) // MARK, repeats


def _products(jaxpr: Foreign) -> Iterator[int]:
    """Yield the multiplications per chain of each product of matrices."""
    for equation, repeats in equations_in(jaxpr):
        if equation.primitive is not lax_primitives.dot_general_p:
            continue
        (summed_axes, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed_axes)
        if MARK in (shape := equation.outvars[0].aval.shape):
            yield math.prod(shape) // MARK * terms * repeats
