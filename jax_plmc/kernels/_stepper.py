"""A scheme tied to one target and one shape of position: what the engine steps."""

import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier

from jax_plmc._potential import Energy
from jax_plmc._space import Layout, project_flat, projection_radius, pulled_back
from jax_plmc._tracing import Traced, thaw
from jax_plmc._types import Count, Numbers, PyTree
from jax_plmc.kernels._scheme import StepDynamics
from jax_plmc.kernels._tuning import Tuning


class Info(NamedTuple):
    """What one step did. A scheme with no Metropolis–Hastings test always accepts."""

    projected: Array
    accepted: Array


class Probe(NamedTuple):
    """U at a position, whether ∇U is finite there, and the rebound of a step with no noise.

    The rebound is the slope of U along the step at its end, over minus that at its start.
    On a quadratic of curvature λ it is hλ − 1: from 1 on, the step is unstable.
    """

    value: Numbers
    gradient_is_finite: Numbers | bool
    rebound: Numbers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stepper(Tuning):
    """A tuning with its target. It steps one chain, as a flat vector y."""

    energy: Energy = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, tuning: Tuning, energy: Energy, layout: Layout) -> "Stepper":
        """Tie a tuning to a target."""
        return cls(**vars(tuning.flattened(layout)), energy=energy)

    @property
    def dim(self) -> int:
        return self.energy.value.code.jaxpr.invars[-1].aval.size

    @property
    def dtype(self) -> np.dtype:
        return self.energy.value.code.jaxpr.invars[-1].aval.dtype

    @property
    def noise_size(self) -> int:
        return self.dim + self.scheme.extra_noise

    @property
    def gradients(self) -> int:
        """The gradients in one step, where they are not traced."""
        return int(super().gradients)

    @property
    def scheduled(self) -> bool:
        return isinstance(self.step_size, Traced)

    def potential(self, y: Array) -> Array:
        """Return the potential of y, but for the constant ln det L."""
        return jnp.asarray(pulled_back(self.energy.value, self.maps)(self.geometry.forward(y)))

    def value_and_gradient(self, y: Array) -> tuple[Array, Array]:
        """Return that potential and its gradient."""

        def apart(x: Numbers) -> tuple[Array, Array]:
            # XLA would repeat the map inside each use of x, and then fail to vectorise the lot.
            return optimization_barrier(self.energy.value_and_gradient(optimization_barrier(x)))

        both = self.maps.differentiated(apart) if self.maps else self.energy.value_and_gradient
        value, gradient = both(self.geometry.forward(y))
        return value, self.geometry.pull(gradient)

    def dynamics(self, step: Count, **known: PyTree) -> StepDynamics:
        """Return the target as the step with this number sees it."""
        h = (
            self.step_size(jnp.int32(step))
            if isinstance(self.step_size, Traced)
            else self.step_size
        )
        h, gamma = (jnp.asarray(v, self.dtype) for v in (h, self.gamma))
        chex.assert_rank(h, 0, custom_message="A schedule must return one step size.")
        radius = None
        if self.theta is not None:
            theta = jnp.asarray(self.theta, self.dtype)
            radius = jnp.asarray(projection_radius(self.dim, h, gamma, theta))
        own = self.value_and_gradient, thaw(self.parameters)
        return StepDynamics(self.potential, h, gamma, radius, *own, **known)

    def start(self, y: Array, noise: Array, step: Count) -> PyTree:
        """Return the scheme's memory before its first step."""
        return jax.tree.map(jnp.asarray, self.scheme.start(y, noise, self.dynamics(step)))

    def move(
        self, y: Array, memory: PyTree, noise: Array, dynamics: StepDynamics
    ) -> tuple[Array, PyTree, Info]:
        """Take one step."""
        chex.assert_shape(noise, (self.noise_size,))
        scheme = self.scheme
        if scheme.only_caches and self.scheduled:  # The cache is of another step size.
            memory = scheme.start(y, noise, dynamics)
        moved, memory = scheme.update(y, memory, noise, dynamics)
        chex.assert_trees_all_equal_shapes_and_dtypes(y, moved)
        # XLA shares this norm with the scheme's own projection.
        outside = dynamics.radius is not None and project_flat(y, dynamics.radius)[1]
        accepted = scheme.accepted is None or scheme.accepted(memory)
        return moved, memory, Info(jnp.asarray(outside), jnp.asarray(accepted))

    def value(self, y: Array, dynamics: StepDynamics) -> Array:
        """Return U where the next step would evaluate it."""
        return self.potential(y if self.scheme.adjusted else dynamics.project(y))

    def probe(self, x: Array, step: Count) -> Probe:
        """Probe a position, as the step with this number sees it."""
        y = self.map.backward(x)
        dynamics, silence = self.dynamics(step), jnp.zeros(self.noise_size, y.dtype)
        origin = dynamics.project(y)
        before = dynamics.gradient(origin)
        rebound = jnp.zeros((), y.dtype)
        if not self.scheme.adjusted:
            end = self.move(y, self.start(y, silence, step), silence, dynamics)[0]
            direction = (end - origin) / jnp.max(jnp.abs(end - origin))
            rebound = -jnp.sum(dynamics.gradient(end) * direction) / jnp.sum(before * direction)
        return Probe(self.value(y, dynamics), jnp.isfinite(before).all(), rebound)
