"""PyMC's bridge to JAX, with none of its effects on JAX's settings, and with what it lacks."""

import functools
import importlib
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_plmc._checks import setting
from jax_plmc._types import Foreign, PyTree


@functools.cache
def converter() -> Callable[..., Foreign]:
    """Import the bridge, and undo what that does to x64 and to the count of devices."""
    jax.devices()  # Once it has started, JAX no longer reads XLA_FLAGS.
    with ThreadPoolExecutor(1) as pool:  # Another thread sees past the caller's contexts.
        x64 = pool.submit(setting, "jax_enable_x64").result()
    flags = os.environ.get("XLA_FLAGS")
    try:
        importlib.import_module("pymc.sampling.jax")
    finally:
        jax.config.update("jax_enable_x64", x64)
        os.environ.pop("XLA_FLAGS", None)
        os.environ.update({} if flags is None else {"XLA_FLAGS": flags})

    from pytensor.link.jax.dispatch import jax_funcify
    from pytensor.scalar.loop import ScalarLoop
    from pytensor.scalar.math import Erfcx

    # PyTensor would take this from tensorflow-probability, which a newer JAX cannot import.
    jax_funcify.register(Erfcx, lambda *_, **__: _erfcx)
    jax_funcify.register(ScalarLoop, _scalar_loop)
    return jax_funcify


def _erfcx(x: Array) -> Array:
    """Return exp(x²) erfc(x), which truncated and censored normal laws need."""
    near = jnp.minimum(x, 8.0)
    far = jnp.maximum(x, 8.0)
    series = jnp.ones_like(far)
    for k in range(16, 0, -1):  # The asymptotic one, to 1e-16 at x = 8.
        series = 1 - (2 * k - 1) / (2 * far**2) * series
    return jnp.where(x < 8, jnp.exp(near**2) * lax.erfc(near), series / (far * math.pi**0.5))


def _scalar_loop(operation: Foreign, **_: object) -> Callable[..., PyTree]:
    """Convert the loop by which PyTensor differentiates an incomplete beta or gamma function."""
    body = converter()(operation.fgraph)
    carried = operation.nout - operation.is_while
    types = [variable.type.dtype for variable in operation.inputs]

    def one(most: Array, *inputs: Array) -> PyTree:
        def typed(values: PyTree) -> list[Array]:
            return [jnp.asarray(v, dtype) for v, dtype in zip(values, types, strict=False)]

        def step(state: PyTree) -> PyTree:
            count, values, _ = state
            outputs = body(*values, *constants)
            done = outputs[-1] if operation.is_while else False
            return count + 1, typed(outputs[:carried]), jnp.asarray(done)

        constants = typed(inputs)[carried:]
        first = 0, typed(inputs[:carried]), jnp.asarray(False)
        _, values, done = lax.while_loop(lambda s: (s[0] < most) & ~s[2], step, first)
        outputs = (*values, done)[: operation.nout]
        return outputs if operation.nout > 1 else outputs[0]

    def each(*inputs: Array) -> PyTree:
        arrays = jnp.broadcast_arrays(*inputs)
        outputs = jax.vmap(one)(*(array.ravel() for array in arrays))
        return jax.tree.map(lambda a: a.reshape(arrays[0].shape), outputs)

    return each
