"""A quicker derivative for `logaddexp`, and so for `softplus` and `log_sigmoid`.

JAX works it out from the value, which takes a logarithm and two exponentials. It is also the
logistic function of the operands' difference, which takes one exponential and loses fewer digits.
"""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_plmc._jaxprs import equations_in
from jax_plmc._rewrites.replacing import Replacement
from jax_plmc._tracing import Traced
from jax_plmc._types import Foreign


def with_quick_slopes(function: Traced) -> Traced:
    """Return the same function, with the quicker derivative wherever it applies."""
    return Replacement("with quick slopes", _is_logaddexp, lambda _: _logaddexp)(function)


@jax.custom_jvp
def _logaddexp(a: Array, b: Array) -> Array:
    return jnp.logaddexp(a, b)


@_logaddexp.defjvp
def _with_slope(operands: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = operands
    return _logaddexp(a, b), changes[0] * lax.logistic(a - b) + changes[1] * lax.logistic(b - a)


def _is_logaddexp(equation: Foreign) -> bool:
    return _has_own_rule(equation) and _mark(equation) in _marks_of_logaddexp()


def _has_own_rule(equation: Foreign) -> bool:
    return equation.primitive.name == "custom_jvp_call"


def _mark(equation: Foreign) -> Hashable:
    """Return where a function was written, and its operations, to which `vmap` may have added."""
    body = equation.params["call_jaxpr"].jaxpr
    return body.debug_info.func_src_info, tuple(step.primitive for step in body.eqns)


@functools.cache
def _marks_of_logaddexp() -> set[Hashable]:
    number = jax.ShapeDtypeStruct((), jnp.float32)
    jaxpr = jax.make_jaxpr(jnp.logaddexp)(number, number)
    return {_mark(equation) for equation, _ in equations_in(jaxpr) if _has_own_rule(equation)}
