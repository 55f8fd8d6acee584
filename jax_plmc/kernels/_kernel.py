"""A kernel: a scheme with its target and settings, as a pytree with BlackJAX's protocol."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jax_plmc._checks import is_traced, number
from jax_plmc._noise import Stream, normal_at, normal_of_step, seed_from
from jax_plmc._potential import Function, Potential
from jax_plmc._space import Bounds, Geometry, Layout, Maps, ravel
from jax_plmc._tracing import Static, freeze, thaw, trace
from jax_plmc._types import Position, PyTree, Scalar, Unchecked
from jax_plmc.kernels._derivatives import watched_for_derivatives
from jax_plmc.kernels._scheme import Scheme
from jax_plmc.kernels._stepper import Info, Stepper
from jax_plmc.kernels._tuning import Tuning

StepSize: TypeAlias = Scalar | Callable[[Array], Scalar]


class State(NamedTuple):
    """One chain: its position, the steps it has taken, and what its scheme remembers."""

    position: Position
    step: Array
    memory: PyTree


@jax.tree_util.register_pytree_node_class
class Kernel:
    """A scheme, ready to step on one target.

    A kernel is a pytree whose leaves are its numbers and data, so new values reuse a compiled
    program.

    Args:
        scheme: The update rule.
        potential: `potential(position, *args) -> scalar`, the negative log density U.
        step_size: h, as a number or as an Optax schedule of the step count.
        gamma: The growth order γ ≥ 1, with ‖∇U(x)‖ ≤ C (1 + ‖x‖)^γ. A quartic U has γ = 3.
        theta: The factor ϑ on the radius of the ball.
        args: Data for the potential.
        centre: c, shaped like the position. The scheme runs on y ↦ U(c + L y).
        preconditioner: L, a square root of the target's covariance: a (d, d) matrix, or standard
            deviations as a number, a vector of length d or a pytree like the position. The
            low-rank `preconditioner` of a tuned kernel serves too.
    """

    def __init__(
        self,
        scheme: Scheme,
        potential: Function,
        step_size: StepSize,
        *,
        gamma: Scalar = 1.0,
        theta: Scalar = 1.0,
        args: tuple[PyTree, ...] = (),
        centre: Position = None,
        preconditioner: Unchecked = None,
    ) -> None:
        self._potential = Potential(potential, args)
        if not callable(step_size):
            step_size = number("step_size", step_size)
        gamma = number("gamma", gamma, at_least=1)
        theta = number("theta", theta)
        geometry = Geometry.checked(centre, preconditioner)
        self._tuning = Tuning(scheme, freeze(geometry), freeze(step_size), gamma, theta)
        self._bounds: PyTree = Static(None)
        self._has_ball = scheme.uses_ball and (is_traced(gamma) or gamma > 1)

    step_size = property(lambda self: thaw(self._tuning.step_size), doc="h, or its schedule.")
    gamma = property(lambda self: self._tuning.gamma, doc="The growth order γ.")
    theta = property(lambda self: self._tuning.theta, doc="The factor ϑ on the radius.")
    centre = property(lambda self: self._geometry.centre, doc="c, or None.")
    preconditioner = property(lambda self: self._geometry.preconditioner, doc="L, or None.")
    parameters = property(lambda self: thaw(self._tuning.parameters), doc="The scheme's own.")

    @property
    def scheme(self) -> Scheme:
        """The update rule."""
        return self._tuning.scheme

    @scheme.setter
    def scheme(self, scheme: Scheme) -> None:
        self._tuning = self._tuning.but(scheme=scheme)

    @property
    def _geometry(self) -> Geometry:
        return thaw(self._tuning.geometry)

    def init(self, position: Position, rng_key: Array | None = None) -> State:
        """Return the state of one chain. The key gives `projected_lm` its first half-noise.

        Call it once, and carry the state from step to step, also when `args` change in between, as
        in a Gibbs sampler. `projected_lm` keeps half of each step's noise there for the next.
        """
        layout = Layout.of(position).within(bounds_of(self))
        stepper = stepper_of(self, layout)
        x = jnp.asarray(layout.ravel(position))
        noise = jnp.zeros(stepper.noise_size, layout.dtype)
        if rng_key is not None:
            noise = normal_at(seed_from(rng_key, 1), 0, noise.shape, layout.dtype)
        step = jnp.zeros((), jnp.int32)
        return State(layout.unravel(x), step, stepper.start(stepper.map.backward(x), noise, step))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """Take one step of one chain."""
        layout = Layout.of(state.position)
        size = layout.dim + self.scheme.extra_noise
        return self.move(state, normal_of_step(seed_from(key), state.step, size, layout.dtype))

    def move(self, state: State, noise: PyTree) -> tuple[State, Info]:
        """Take one step with the given standard normal noise, flat or shaped like the position.

        A scheme with a loop of its own draws the rest of its noise from a hash of this.
        """
        layout = Layout.of(state.position).within(bounds_of(self))
        flat = state._replace(position=layout.ravel(state.position))
        flat, info = _move(stepper_of(self, layout), flat, ravel(noise, layout.dtype))
        x = watched_for_derivatives(self.scheme, flat.position)
        return flat._replace(position=layout.unravel(x)), info

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], bool]:
        """Split into numbers and structure, for JAX."""
        return (self._potential, self._tuning, self._bounds), self._has_ball

    @classmethod
    def tree_unflatten(cls, has_ball: bool, children: tuple[PyTree, ...]) -> "Kernel":
        """Rebuild without checks, since JAX passes placeholders."""
        kernel = object.__new__(cls)
        kernel._potential, kernel._tuning, kernel._bounds = children
        kernel._has_ball = has_ball
        return kernel

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "_tuning" not in state:  # A release kept each setting apart, with room for one map.
            coupling = state.pop("_coupling", None)
            maps = Maps(state.pop("_maps", (coupling,) if coupling else ()))
            names = "geometry", "step_size", "gamma", "theta", "parameters"
            settings = {name: state.pop(f"_{name}", None) for name in names}
            state["_tuning"] = Tuning(state.pop("scheme"), maps=maps, **settings)
        vars(self).update(state)

    def __repr__(self) -> str:
        kind = "diagonal" if self._geometry.axes is None else "low-rank"
        kind = "dense" if self._geometry.dense else kind
        return (
            f"<{self.scheme.name} kernel: step_size={self.step_size}, gamma={self.gamma}, "
            f"theta={self.theta}, {'no' if self.preconditioner is None else kind} preconditioner"
            f"{' and a coupling map' if self._tuning.maps else ''}>"
        )


def potential_of(kernel: Kernel) -> Potential:
    """Return a kernel's potential with its data."""
    return kernel._potential


def packed(bounds: Bounds | None) -> PyTree:
    """Return bounds as a pytree. They are part of its structure, unless they are traced."""
    return (bounds.lower, bounds.upper) if bounds and bounds.traced else Static(bounds)


def unpacked(bounds: PyTree) -> Bounds | None:
    """Undo `packed`."""
    return bounds.value if isinstance(bounds, Static) else Bounds.of(*bounds)


def bounds_of(kernel: Kernel) -> Bounds | None:
    """Return the bounds that the warm-up gave a kernel."""
    return unpacked(kernel._bounds)


def with_parameters(kernel: Kernel, parameters: PyTree) -> Kernel:
    """Give a new kernel its scheme's own settings."""
    kernel._tuning = kernel._tuning.but(parameters=parameters)
    return kernel


def kernel_of(tuning: Tuning, potential: Function, args: PyTree, layout: Layout) -> Kernel:
    """Return a tuning as the user's kernel, with the layout's bounds."""
    tuning = tuning.flattened(layout)
    geometry = tuning.geometry
    kernel = Kernel(
        tuning.scheme,
        potential,
        tuning.step_size,
        gamma=tuning.gamma,
        theta=tuning.theta,
        args=args,
        centre=layout.within(None).unravel(geometry.centre),
        preconditioner=geometry.preconditioner,
    )
    checked = kernel._tuning.geometry
    if is_traced(geometry.inverse):  # It is known, and a trace should not invert L again.
        checked = checked._replace(inverse=geometry.inverse)
    kernel._tuning = kernel._tuning.but(
        geometry=checked, parameters=tuning.parameters, maps=tuning.maps
    )
    kernel._bounds = packed(layout.bounds)
    return kernel


def stepper_of(kernel: Kernel, layout: Layout) -> Stepper:
    """Tie a kernel to one shape of position, with its functions traced as they are now."""
    step_size = schedule = kernel.step_size
    if callable(schedule):
        step_size = trace(lambda step, _: schedule(step), jax.ShapeDtypeStruct((), jnp.int32))
    theta = kernel.theta if kernel._has_ball else None
    tuning = kernel._tuning.but(geometry=kernel._geometry, step_size=step_size, theta=theta)
    return Stepper.of(tuning, kernel._potential.trace(layout), layout)


@jax.jit
def _move(stepper: Stepper, state: State, noise: Array) -> tuple[State, Info]:
    y = stepper.map.backward(state.position)
    bits = jax.lax.bitcast_convert_type(noise.astype(jnp.float32), jnp.uint32)
    seed = bits.sum(dtype=jnp.uint32), jnp.cumsum(bits).sum(dtype=jnp.uint32)
    dynamics = stepper.dynamics(state.step, stream=Stream(seed, state.step, 0))
    memory = state.memory
    if stepper.scheme.only_caches:  # The caller may have changed the data, or the position.
        memory = stepper.start(y, noise, state.step)
    y, memory, info = stepper.move(y, memory, noise, dynamics)
    return State(stepper.map.forward(y), state.step + 1, memory), info
