"""A scheme tied to one target and one shape of position: what the driver steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jax_plmc._positions import Layout, Position
from jax_plmc._projection import project_flat, projection_radius
from jax_plmc.kernels._frame import Frame
from jax_plmc.kernels._scheme import Dynamics, Scheme


class Info(NamedTuple):
    """What one step did. A scheme with no Metropolis–Hastings test always accepts."""

    projected: Array
    accepted: Array


def scalar_potential(potential: Callable[..., Any], position: Position, args: Any) -> Array:
    """Evaluate the user's potential, and check that it gives one real number."""
    value = potential(position, *args)
    if not isinstance(value, jax.Array | float) or jnp.shape(value) != ():
        got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(
            f"The potential must return a scalar, but it returned {got}. "
            "Sum its terms, as in jnp.sum(x**4) / 4."
        )
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(f"The potential must return a real float; got {jnp.result_type(value)}.")
    return jnp.asarray(value)


@dataclasses.dataclass(frozen=True)
class _Projected(Dynamics):
    """Dynamics that already know the projection of one point."""

    point: Array
    image: Array

    def project(self, y: Array) -> Array:
        return self.image if y is self.point else super().project(y)


class Stepper:
    """Steps one chain as a flat vector y, in the coordinates of its frame."""

    def __init__(
        self,
        scheme: Scheme,
        layout: Layout,
        frame: Frame,
        potential: Callable[[Position], Array],
        step_size: Any,
        gamma: Any,
        theta: Any,
    ) -> None:
        """`theta` is None when there is no ball."""
        self.scheme, self.layout, self.frame = scheme, layout, frame
        self.noise_size = layout.dim + scheme.extra_noise
        self.part = self  # What steps at a time; coupled chains have several parts.
        self._potential, self._step_size = potential, step_size
        self._gamma, self._theta = gamma, theta
        self._constant = None if callable(step_size) else self._dynamics_for(step_size)

    def potential(self, y: Array) -> Array:
        """Return U(c + L y)."""
        return self._potential(self.layout.unravel(self.frame.colour(y)))

    def dynamics(self, step: Any) -> Dynamics:
        """Return the target as the step with this number sees it."""
        return self._constant or self._dynamics_for(self._step_size(step))

    def _dynamics_for(self, step_size: Any) -> Dynamics:
        h, gamma = (jnp.asarray(v, self.layout.dtype) for v in (step_size, self._gamma))
        chex.assert_rank(h, 0, custom_message="A schedule must return one step size.")
        if self._theta is None:
            return Dynamics(self.potential, h, gamma, None)
        radius = projection_radius(self.layout.dim, h, gamma, self._theta)
        return Dynamics(self.potential, h, gamma, jnp.asarray(radius, self.layout.dtype))

    def start(self, y: Array, noise: Array, step: Any) -> Any:
        """Return the scheme's memory before its first step."""
        return self.scheme.start(y, noise, self.dynamics(step))

    def move(
        self, y: Array, memory: Any, noise: Array, step: Any, projected: Array | None = None
    ) -> tuple[Array, Any, Info]:
        """Take one step. A caller that has P(y) passes it as `projected`."""
        chex.assert_shape(noise, (self.noise_size,))
        scheme, dynamics = self.scheme, self.dynamics(step)
        if projected is not None:
            dynamics = _Projected(**vars(dynamics), point=y, image=projected)
        if scheme.adjusted and self._constant is None:  # The cache is of another step size.
            memory = scheme.start(y, noise, dynamics)
        moved, memory = scheme.update(y, memory, noise, dynamics)
        chex.assert_trees_all_equal_shapes_and_dtypes(y, moved)
        # XLA shares this norm with the scheme's own projection.
        outside = dynamics.radius is not None and project_flat(y, dynamics.radius)[1]
        accepted = scheme.accepted is None or scheme.accepted(memory)
        return moved, memory, Info(jnp.asarray(outside), jnp.asarray(accepted))

    def value(self, y: Array, step: Any) -> Array:
        """Return U where the next step would evaluate it."""
        return self.potential(y if self.scheme.adjusted else self.dynamics(step).project(y))

    def probe(self, y: Array, step: Any) -> tuple[Array, Array, Array]:
        """Return U, whether ∇U is finite, and the rebound of a step with no noise.

        The rebound is the slope of U along the step at its end, over minus that at its start.
        On a quadratic of curvature λ it is hλ − 1: from 1 on, the step is unstable.
        """
        dynamics, silence = self.dynamics(step), jnp.zeros(self.noise_size, y.dtype)
        origin = dynamics.project(y)
        before = dynamics.gradient(origin)
        rebound = jnp.zeros((), y.dtype)
        if not self.scheme.adjusted:
            end = self.move(y, self.start(y, silence, step), silence, step)[0]
            direction = (end - origin) / jnp.max(jnp.abs(end - origin))
            rebound = -jnp.sum(dynamics.gradient(end) * direction) / jnp.sum(before * direction)
        return self.value(y, step), jnp.isfinite(before).all(), rebound
