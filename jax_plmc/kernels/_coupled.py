"""One scheme at several step sizes on one Brownian path, as a scheme of its own.

The position is level 0, the finest. One step is `stride` steps of it. The other levels live in the
memory: they sum its noise, and step when they have enough, so no path is stored.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_plmc._types import Numbers, PyTree, Unchecked
from jax_plmc.kernels._kernel import Kernel
from jax_plmc.kernels._scheme import Scheme, StepDynamics
from jax_plmc.kernels._stepper import Stepper

_MAX_STRIDE = 16


class Levels(NamedTuple):
    """The memory of coupled chains. All but the first have one row for each coarse level."""

    fine_memory: PyTree
    y: Array
    memory: PyTree
    noise: Array  # Summed since the level's last step,
    terms: Array  # over this many fine steps.

    @classmethod
    def at(cls, y: PyTree, memory: PyTree) -> "Levels":
        """Start one coarse level beside rows of chains, in NumPy."""
        zero: PyTree = 0  # The engine gives it its shape.
        return cls(memory, y[:, None], jax.tree.map(lambda a: a[:, None], memory), zero, zero)


def couple(
    stepper: Stepper, ratios: tuple[int, ...], origin: Numbers | None = None
) -> tuple[Stepper, int]:
    """Add copies whose steps are `ratios` times as long, and return the stride as well.

    With an `origin`, the statistics are x − origin and its square, for every level.
    """
    stride = max(k for k in range(1, _MAX_STRIDE + 1) if math.gcd(*ratios) % k == 0)
    frame = None if origin is None else (stepper.map, origin.astype(stepper.dtype))
    scheme = _coupled(stepper.scheme, stride, stepper.dim)
    parameters = np.array(ratios, stepper.dtype), frame
    return dataclasses.replace(stepper, scheme=scheme, parameters=parameters), stride


@functools.cache
def _coupled(scheme: Scheme, stride: int, dim: int) -> Scheme:
    def start(y: Array, noise: Array, dynamics: StepDynamics) -> Levels:
        ratios, noise = dynamics.parameters[0], noise[:dim]
        memories = jax.vmap(lambda r: scheme.start(y, noise, _longer(dynamics, r)))(ratios)
        rest = jnp.broadcast_to(y, (len(ratios), dim))
        return Levels(scheme.start(y, noise, dynamics), rest, memories, 0 * rest, 0 * ratios)

    def update(
        y: Array, levels: Levels, noise: Array, dynamics: StepDynamics
    ) -> tuple[Array, Levels]:
        def fine_step(k: Array, state: PyTree) -> PyTree:
            # A slice, because a scan over the noise would first transpose all of it.
            xi = lax.dynamic_slice(noise, [jnp.uint32(k * dim)], [dim])
            return *scheme.update(state[0], state[1], xi, dynamics), state[2] + xi

        def coarse_step(
            ratio: Array, y: Array, memory: PyTree, total: Array, terms: Array
        ) -> PyTree:
            moved = scheme.update(y, memory, total / jnp.sqrt(ratio), _longer(dynamics, ratio))
            pick = functools.partial(jnp.where, terms == ratio)
            return jax.tree.map(pick, (*moved, 0, 0), (y, memory, total, terms))

        y, memory, total = lax.fori_loop(0, stride, fine_step, (y, levels[0], jnp.zeros_like(y)))
        summed = levels.noise + total[None], levels.terms + stride
        coarse = jax.vmap(coarse_step)(dynamics.parameters[0], levels.y, levels.memory, *summed)
        return y, Levels(memory, *coarse)

    return Scheme("coupled", update, start, extra_noise=(stride - 1) * dim, statistics=_moments)


def _longer(dynamics: StepDynamics, ratio: Array) -> StepDynamics:
    radius = dynamics.radius
    radius = None if radius is None else radius * ratio ** (-0.5 / dynamics.gamma)
    return dataclasses.replace(dynamics, step_size=dynamics.step_size * ratio, radius=radius)


def _moments(y: Array, levels: Levels, dynamics: StepDynamics) -> PyTree:
    if dynamics.parameters[1] is None:
        return ()
    to_position, origin = dynamics.parameters[1]
    x = jax.vmap(lambda y: to_position.forward(y) - origin)(jnp.concatenate([y[None], levels.y]))
    return x, x**2


def check_couplable(kernel: Unchecked) -> None:
    """Refuse a kernel that cannot be run at other step sizes on one path."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel, such as plmc(...); got {kernel!r}.")
    if callable(kernel.step_size):
        raise ValueError(
            "The kernel's step_size is a schedule; step sizes can be coupled only as numbers."
        )
    if kernel.scheme.extra_noise or kernel.scheme.adjusted:
        raise ValueError(
            f"{kernel.scheme.name} needs more noise than a Brownian path gives, so its step sizes "
            "cannot be coupled. Use an unadjusted kernel, such as plmc."
        )
