"""The paper's projection onto a ball, and the ball's radius."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jax_plmc._checks import count, is_traced, number
from jax_plmc._space.layout import Layout
from jax_plmc._types import Position, Scalar


def project(position: Position, radius: Scalar) -> Position:
    """Project onto the ball at the origin: P(x) = min(1, radius / ‖x‖) x.

    One norm spans all leaves. It does not overflow, and P has a finite gradient at 0.

    >>> [round(float(entry), 3) for entry in project(jnp.array([3e20, 4e20]), 10.0)]
    [6.0, 8.0]
    """
    layout = Layout.of(position)
    radius = number("radius", radius, at_least=0, finite=False)
    x = jnp.asarray(layout.ravel(position))
    # Magnify a point so small that its squares would vanish. A power of two rounds nothing.
    large = layout.dtype.type(2.0 ** (jnp.finfo(x.dtype).maxexp * 3 // 4))
    zoom = jnp.where(jnp.max(jnp.abs(x)) < large**-0.5, large, 1)
    projected, outside = project_flat(x * zoom, radius * zoom)
    return layout.unravel(jnp.where(outside, projected / zoom, x))


def projection_radius(dim: int, step_size: Scalar, gamma: Scalar, theta: Scalar = 1.0) -> Scalar:
    """Return the radius ϑ (d / h)^(1 / (2γ)), which is infinite for γ = 1.

    >>> projection_radius(dim=4, step_size=2**-4, gamma=3)
    2.0
    """
    dim, step_size = count("dim", dim), number("step_size", step_size)
    gamma, theta = number("gamma", gamma, at_least=1), number("theta", theta)
    radius = theta * (dim / step_size) ** (1 / (2 * gamma))
    if is_traced(gamma):
        return jnp.where(gamma == 1, jnp.inf, radius)
    return math.inf if gamma == 1 else radius


def project_flat(x: Array, radius: Scalar) -> tuple[Array, Array]:
    """Return P(x) for a vector, and whether x lay outside the ball."""
    unit, length = _scaled_norm(x)
    radius = jnp.asarray(radius, x.dtype)
    outside = length * unit > radius
    # The inner `where`s keep NaN out of the gradient of the branch not taken.
    shrink = jnp.where(outside, radius, 1) / jnp.where(outside, length, 1)
    # Two factors, because their product can underflow.
    return (x * jnp.where(outside, 1 / unit, 1)) * shrink, outside


def project_in_one_pass(x: Array, radius: Array) -> tuple[Array, Array]:
    """Return what `project_flat` does, by one reduction, which saves a GPU a launch.

    The two sums ride in a complex number. The sign of the factor says that ‖x‖² overflowed.
    """
    tiny = x.dtype.type(2.0 ** -(jnp.finfo(x.dtype).maxexp * 3 // 4))
    sums = jnp.sum(lax.complex(jnp.square(x), jnp.square(x * tiny)))
    overflow = sums.real == jnp.inf
    square = jnp.maximum(jnp.where(overflow, sums.imag, sums.real), jnp.finfo(x.dtype).tiny)
    # With the division last, XLA keeps all this in the reduction's kernel.
    signed = jnp.where(overflow, -radius, radius) / jnp.sqrt(square)
    outside = jnp.where(signed < 0, -signed * tiny, signed) < 1
    return x * jnp.where(outside & (signed < 0), tiny, 1) * jnp.where(
        outside, jnp.abs(signed), 1
    ), outside


def project_part(
    y: Array,
    radius: Array,
    part: Callable[[Array], Array] | None,
    project: Callable[[Array, Array], tuple[Array, Array]] = project_flat,
) -> tuple[Array, Array]:
    """Project a linear part of y, or all of it, and leave the rest as it is."""
    if part is None:
        return project(y, radius)
    confined = part(y)
    p, outside = project(confined, radius)
    return jnp.where(outside, (y - confined) + p, y), outside


def norm(x: Array) -> Array:
    """Return ‖x‖ for a vector, also where ‖x‖² overflows."""
    unit, length = _scaled_norm(x)
    return unit * length


def _scaled_norm(x: Array) -> tuple[Array, Array]:
    """Return a unit, which is 1 unless ‖x‖² overflows, and ‖x‖ in that unit.

    Two sums side by side measure faster than finding the largest entry first.
    """
    huge = 2.0 ** (jnp.finfo(x.dtype).maxexp * 3 // 4)
    plain, shrunk = jnp.sum(jnp.square(x)), jnp.sum(jnp.square(x * (1 / huge)))
    overflow = plain == jnp.inf
    unit, square = jnp.where(overflow, x.dtype.type(huge), 1), jnp.where(overflow, shrunk, plain)
    return unit, jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
