"""A scheme tied to one target and one shape of position: what the engine steps."""

import dataclasses
from typing import NamedTuple, NoReturn, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier

from jax_plmc._context import Context, Varies
from jax_plmc._noise import Stream
from jax_plmc._potential import Energy
from jax_plmc._space import Layout, project_part, projection_radius, pulled_back
from jax_plmc._tracing import Traced, thaw
from jax_plmc._types import Count, Numbers, PyTree
from jax_plmc.kernels._scheme import KineticScheme, StepDynamics, step_for_drift, step_for_stability
from jax_plmc.kernels._tuning import Tuning

_BATCHES = 4  # Of each probed chain, between which the gradient's noise is measured.


class Info(NamedTuple):
    """What one step did. A scheme with no Metropolis–Hastings test always accepts."""

    projected: Array
    accepted: Array


class Probe(NamedTuple):
    """U at a position, whether ∇U is finite there, and the rebound of a step with no noise.

    The rebound is the slope of U along the step at its end, over minus that at its start.
    On a quadratic of curvature λ it is hλ − 1: from 1 on, the step is unstable.
    For a random gradient, `heat` is the variance that its noise adds to each entry of y in a step,
    over the variance of the scheme's own noise.
    """

    value: Numbers
    gradient_is_finite: Numbers | bool
    rebound: Numbers
    heat: Numbers | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stepper(Tuning):
    """A tuning with its target. It steps one chain, as a flat vector y."""

    energy: Energy = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, tuning: Tuning, energy: Energy, layout: Layout) -> "Stepper":
        """Tie a tuning to a target."""
        tuning = tuning.but(theta=None) if layout.angles.all() else tuning
        return cls(**vars(tuning.flattened(layout)), energy=energy)

    def at(self, stream: Stream) -> Self:
        """Return it with the target as one step of one chain sees that."""
        return self.but(energy=self.energy.at(Context.of(stream))) if self.energy.varies else self

    @property
    def dim(self) -> int:
        return self.energy.value.code.jaxpr.invars[-1].aval.size

    @property
    def dtype(self) -> np.dtype:
        return self.energy.value.code.jaxpr.invars[-1].aval.dtype

    @property
    def noise_size(self) -> int:
        return self.scheme.noise_size(self.dim)

    @property
    def gradients(self) -> int:
        """The gradients in one step, where they are not traced."""
        return int(super().gradients)

    @property
    def scheduled(self) -> bool:
        return isinstance(self.step_size, Traced)

    def potential(self, y: Array) -> Array:
        """Return the potential of y, but for the constant ln det L."""
        of_u = pulled_back(lambda x: self.fold.added(self.energy.value(x), x), self.maps)
        return jnp.asarray(of_u(self.geometry.forward(y)))

    def value_and_gradient(
        self, y: Array, known: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return that potential and its gradient. `known` is a y with its u = c + L y."""

        def apart(x: Numbers) -> tuple[Array, Array]:
            # XLA would repeat the map inside each use of x, and then fail to vectorise the lot.
            return optimization_barrier(self.energy.value_and_gradient(optimization_barrier(x)))

        of_x = self.fold.differentiated(apart if self.maps else self.energy.value_and_gradient)
        both = self.maps.differentiated(of_x)
        value, gradient = both(known[1] if known and y is known[0] else self.geometry.forward(y))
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
            plain_step = step_for_stability(self.scheme, h)
            radius = jnp.asarray(projection_radius(self.dim, plain_step, gamma, theta))
        known |= {"parameters": thaw(self.parameters), "confined": self.confined}
        if self.energy.varies:
            known["in_context"] = lambda context: self.but(energy=self.energy.at(context)).functions
        return StepDynamics(step_size=h, gamma=gamma, radius=radius, **self.functions, **known)

    @property
    def functions(self) -> dict[str, PyTree]:
        """The fields of the dynamics that follow the target."""
        potential = self.potential if self.energy.has_value else _no_value
        return {"potential": potential, "value_and_gradient": self.value_and_gradient}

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
        # An adjusted scheme's cache may hold positions. Being reversible, it never drifts far.
        moved = moved if scheme.adjusted else self.wrapped(moved)
        # XLA shares this norm with the scheme's own projection.
        outside = dynamics.radius is not None and project_part(y, dynamics.radius, self.confined)[1]
        accepted = scheme.accepted is None or scheme.accepted(memory)
        return moved, memory, Info(jnp.asarray(outside), jnp.asarray(accepted))

    def value(self, y: Array, dynamics: StepDynamics) -> Array:
        """Return U where the next step would evaluate it."""
        return self.potential(y if self.scheme.adjusted else dynamics.project(y))

    def probe(self, x: Array, stream: Stream) -> Probe:
        """Probe a position, as one step of one chain sees it."""
        y = self.map.backward(self.fold.nearest(x))
        seen = self.at(stream)
        dynamics = seen.dynamics(stream.step, stream=stream)
        origin = dynamics.project(y)
        before = dynamics.gradient(origin)
        rebound = jnp.zeros((), y.dtype)
        if not self.scheme.adjusted:
            end = seen._silent_end(y, dynamics)
            direction = (end - origin) / jnp.max(jnp.abs(end - origin))
            rebound = -jnp.sum(dynamics.gradient(end) * direction) / jnp.sum(before * direction)
        heat = None
        if self.energy.varies & Varies.AT_RANDOM:
            variance = self._gradient_variance(origin, stream)
            heat = step_for_drift(self.scheme, dynamics) * variance / 2
        return Probe(seen.value(y, dynamics), jnp.isfinite(before).all(), rebound, heat)

    def _silent_end(self, y: Array, dynamics: StepDynamics) -> Array:
        """Return where a step with no noise ends. Momentum would hide an instability in one."""
        if isinstance(self.scheme, KineticScheme):
            p = dynamics.project(y)
            return p - step_for_stability(self.scheme, dynamics.step_size) * dynamics.gradient(p)
        silence = jnp.zeros(self.noise_size, y.dtype)
        memory = self.start(y, silence, dynamics.stream.step)
        return self.scheme.update(y, memory, silence, dynamics)[0]

    def _gradient_variance(self, y: Array, stream: Stream) -> Array:
        """Return it for each entry, over a few keys. No other chain shares them."""

        def gradient(number: Array) -> Array:
            context = Context.of(stream._replace(chain=stream.chain * _BATCHES + number))
            return self.but(energy=self.energy.at(context.unshared())).value_and_gradient(y)[1]

        return jax.lax.map(gradient, jnp.arange(_BATCHES, dtype=jnp.uint32)).var(axis=0, ddof=1)


@jax.jit
def gradients_at_steps(stepper: Stepper, x: Array, steps: Array, keys: Array) -> Array:
    """Return the gradient beside a position at each step, with keys that follow from a number."""
    y = stepper.map.backward(x) + 0.1 * jnp.sin(jnp.arange(1, x.size + 1, dtype=x.dtype))

    def gradient(step_and_key: tuple[Array, Array]) -> Array:
        step, key = step_and_key
        context = Context.of(Stream(Context().own_key, key, 0))._replace(step=step)
        return stepper.but(energy=stepper.energy.at(context)).value_and_gradient(y)[1]

    return jax.lax.map(gradient, (steps, keys))


def _no_value(y: Array) -> NoReturn:
    raise ValueError(
        "The scheme asks for the value of the potential, but from_gradient has none. Use "
        "dynamics.gradient in the scheme, or give it a potential."
    )
