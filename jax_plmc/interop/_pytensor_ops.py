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
from jax_plmc._types import Foreign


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
    from pytensor.scalar.math import Erfcx

    # PyTensor would take this from tensorflow-probability, which a newer JAX cannot import.
    jax_funcify.register(Erfcx, lambda *_, **__: _erfcx)
    return jax_funcify


def rewrite_for_xla(graph: Foreign) -> None:
    """Replace the operations that the bridge makes slow."""
    from pytensor import tensor

    for node in graph.toposort():
        if node.op in (tensor.add, tensor.mul) and len(node.inputs) > 2:  # It would stack them.
            quicker = functools.reduce(node.op, node.inputs)
        elif node.op == tensor.softplus:
            quicker = _softplus(*node.inputs)
        else:
            continue
        if quicker.type == node.outputs[0].type:
            graph.replace(node.outputs[0], quicker)


def _softplus(x: Foreign) -> Foreign:
    """Return it in a form in which those of x and −x share their work.

    One comparison picks the side for both terms, so that their kinks cancel in the slope at zero.
    """
    from pytensor import tensor

    negated = x.owner and x.owner.op == tensor.neg
    shared = x.owner.inputs[0] if negated else x
    above = shared > 0
    size = tensor.switch(above, shared, -shared)
    ramp = tensor.switch(above, 0, x) if negated else tensor.switch(above, x, 0)
    return ramp + tensor.log1p(tensor.exp(-size))


def _erfcx(x: Array) -> Array:
    """Return exp(x²) erfc(x), which truncated and censored normal laws need."""
    near = jnp.minimum(x, 8.0)
    far = jnp.maximum(x, 8.0)
    series = jnp.ones_like(far)
    for k in range(16, 0, -1):  # The asymptotic one, to 1e-16 at x = 8.
        series = 1 - (2 * k - 1) / (2 * far**2) * series
    return jnp.where(x < 8, jnp.exp(near**2) * lax.erfc(near), series / (far * math.pi**0.5))
