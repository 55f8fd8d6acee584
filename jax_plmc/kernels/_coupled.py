"""One scheme at several step sizes on one Brownian path, as a scheme of its own.

The position is level 0, the finest. One step is `stride` steps of it. The other levels live in the
memory: they sum its noise, and step when they have enough, so no path is stored. Of several
normals for an entry, each is summed by itself, as the increment of a Brownian path of its own.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_plmc._context import Context
from jax_plmc._space import Periods
from jax_plmc._types import Count, Numbers, PyTree, Scalar, Unchecked
from jax_plmc.kernels._kernel import Kernel
from jax_plmc.kernels._scheme import Scheme, StepDynamics, step_for_stability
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


class _Settings(NamedTuple):
    """The parameters of the coupled scheme."""

    ratios: Numbers
    own: PyTree  # The parameters of the scheme itself.
    to_position: PyTree = None
    origin: Numbers | None = None


def couple(
    stepper: Stepper, ratios: tuple[int, ...], origin: Numbers | None = None
) -> tuple[Stepper, int]:
    """Add copies whose steps are `ratios` times as long, and return the stride as well.

    With an `origin`, the statistics are x − origin and its square, for every level.
    """
    stride = max(k for k in range(1, _MAX_STRIDE + 1) if math.gcd(*ratios) % k == 0)
    settings = _Settings(np.array(ratios, stepper.dtype), stepper.parameters)
    if origin is not None:
        settings = settings._replace(to_position=stepper.map, origin=origin.astype(stepper.dtype))
    scheme = _coupled(stepper.scheme, stride, stepper.dim, stepper.periods)
    return stepper.but(scheme=scheme, parameters=settings), stride


@functools.cache
def _coupled(scheme: Scheme, stride: int, dim: int, periods: Periods | None) -> Scheme:
    size = scheme.noise_size(dim)

    def start(y: Array, noise: Array, dynamics: StepDynamics) -> Levels:
        def memory_at(ratio: Scalar) -> PyTree:
            return scheme.start(y, noise[:size], _of_level(scheme, dynamics, ratio))

        ratios = dynamics.parameters.ratios
        rest = jnp.broadcast_to(y, (len(ratios), dim))
        no_noise = jnp.zeros((len(ratios), size), y.dtype)
        return Levels(memory_at(1), rest, jax.vmap(memory_at)(ratios), no_noise, 0 * ratios)

    def update(
        y: Array, levels: Levels, noise: Array, dynamics: StepDynamics
    ) -> tuple[Array, Levels]:
        def fine_step(k: Array, state: PyTree) -> PyTree:
            y, memory, total = state
            # A slice, because a scan over the noise would first transpose all of it.
            xi = lax.dynamic_slice(noise, [jnp.uint32(k * size)], [size])
            fine = _of_level(scheme, _of_part(dynamics, k, stride), 1)
            return *scheme.update(y, memory, xi, fine), total + xi

        def coarse_step(
            ratio: Array, y: Array, memory: PyTree, total: Array, terms: Array
        ) -> PyTree:
            coarse = _of_level(scheme, _of_part(dynamics, 0, stride), ratio)
            moved = scheme.update(y, memory, total / jnp.sqrt(ratio), coarse)
            pick = functools.partial(jnp.where, terms == ratio)
            return jax.tree.map(pick, (*moved, 0, 0), (y, memory, total, terms))

        first = y, levels.fine_memory, jnp.zeros(size, y.dtype)
        y, memory, total = lax.fori_loop(0, stride, fine_step, first)
        summed = levels.noise + total[None], levels.terms + stride
        coarse = jax.vmap(coarse_step)(dynamics.parameters.ratios, levels.y, levels.memory, *summed)
        return y, Levels(memory, *coarse)

    def moments(y: Array, levels: Levels, dynamics: StepDynamics) -> PyTree:
        settings = dynamics.parameters
        if settings.origin is None:
            return ()
        ys = jnp.concatenate([y[None], levels.y])
        x = jax.vmap(lambda y: settings.to_position.forward(y) - settings.origin)(ys)
        return periods.powers(x) if periods else (x, x**2)

    return Scheme("coupled", update, start, extra_noise=stride * size - dim, statistics=moments)


def _of_level(scheme: Scheme, dynamics: StepDynamics, ratio: Scalar) -> StepDynamics:
    """Return the scheme's own dynamics, for a step that is `ratio` times as long."""
    h = dynamics.step_size
    radius = dynamics.radius
    if radius is not None:
        radius = radius * (step_for_stability(scheme, h * ratio) / h) ** (-0.5 / dynamics.gamma)
    own = dynamics.parameters.own
    return dataclasses.replace(
        dynamics, step_size=h * ratio, radius=radius, parameters=own, projected=None
    )


def _of_part(dynamics: StepDynamics, k: Count, stride: int) -> StepDynamics:
    """Give each fine step of each chain random arguments of its own, such as a minibatch."""
    if dynamics.in_context is None:
        return dynamics
    stream = dynamics.stream
    chain = stream.chain * np.uint32(stride) + jnp.asarray(k).astype(jnp.uint32)
    context = Context.of(stream._replace(chain=chain)).unshared()
    return dataclasses.replace(dynamics, **dynamics.in_context(context))


def check_couplable(kernel: Unchecked) -> None:
    """Refuse a kernel that cannot be run at other step sizes on one path."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel, such as plmc(...); got {kernel!r}.")
    if callable(kernel.step_size):
        raise ValueError(
            "The kernel's step_size is a schedule; step sizes can be coupled only as numbers."
        )
    if kernel.scheme.adjusted:
        raise ValueError(
            f"The Metropolis test of {kernel.scheme.name} needs more noise than a Brownian path "
            "gives, so its step sizes cannot be coupled. Use an unadjusted kernel, such as plmc."
        )
