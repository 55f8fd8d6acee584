"""A kernel: a scheme with its target and settings, as a pytree with BlackJAX's protocol."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._checks import is_traced, number
from jax_plmc._minibatches import check_batches
from jax_plmc._noise import Stream, normal_at, normal_of_step, seed_from
from jax_plmc._potential import Function, Potential
from jax_plmc._space import (
    Bounds,
    Geometry,
    Layout,
    Maps,
    Period,
    check_pair,
    flat_bounds,
    ravel,
    released,
    with_period,
)
from jax_plmc._tracing import Static, freeze, thaw, trace
from jax_plmc._types import Numbers, Position, PyTree, Scalar, Unchecked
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


class _Unspread(NamedTuple):
    """The user's bounds, which only a position can spread over its entries."""

    pair: Unchecked


@jax.tree_util.register_pytree_node_class
class Kernel:
    """A scheme, ready to step on one target.

    A kernel is a pytree whose leaves are its numbers and data, so new values reuse a compiled
    program.

    Args:
        scheme: The update rule.
        potential: `potential(position, *args) -> scalar`, the negative log density U, or
            `from_gradient(gradient)`.
        step_size: h, as a number or as an Optax schedule of the step count.
        gamma: The growth order γ ≥ 1, with ‖∇U(x)‖ ≤ C (1 + ‖x‖)^γ. A quartic U has γ = 3.
        theta: The factor ϑ on the radius of the ball.
        args: Data for the potential, any of which may be a `PerStep`.
        centre: c, shaped like the position. The scheme runs on y ↦ U(c + L y).
        preconditioner: L, a square root of the target's covariance: a (d, d) matrix, an
            `Operator`, or standard deviations as a number, a vector of length d or a pytree like
            the position. The low-rank `preconditioner` of a tuned kernel serves too.
        bounds: `(lower, upper)`, as for `sample`. The step, the ball, the centre and the
            preconditioner are then those of the unbounded variables.
        period: That of the angles: a number, or a pytree like the position with None where an
            entry is no angle. Angles are kept within half a period of 0, and have no ball.
        parameters: Any pytree of the scheme's own settings, which it finds in its `dynamics`.
    """

    _period: Period | None = None  # For the pickles of a release that had none.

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
        bounds: Unchecked = None,
        period: Unchecked = None,
        parameters: PyTree = None,
    ) -> None:
        self._potential = Potential(potential, args)
        check_batches(args)
        if scheme.adjusted:
            self._potential.require_exact(f"The Metropolis test of {scheme.name}")
        if not callable(step_size):
            step_size = number("step_size", step_size)
        gamma = number("gamma", gamma, at_least=1)
        theta = number("theta", theta)
        geometry = Geometry.checked(centre, preconditioner)
        self._tuning = Tuning(
            scheme, freeze(geometry), freeze(step_size), gamma, theta, freeze(parameters)
        )
        self._bounds: PyTree = Static(None)
        if bounds is not None:
            check_pair(bounds)
            self._bounds = _Unspread(bounds)
        self._period = Period.of(period)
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
        """Return the state of one chain. The key gives a scheme its first noise or velocity.

        Call it once, and carry the state from step to step, also when `args` change in between, as
        in a Gibbs sampler. `projected_lm` keeps half of each step's noise there for the next,
        and `projected_kinetic` its velocity.
        """
        layout, x = self._flat(position)
        stepper = stepper_of(self, layout)
        noise = jnp.zeros(stepper.noise_size, layout.dtype)
        if rng_key is not None:
            noise = normal_at(seed_from(rng_key, 1), 0, noise.shape, layout.dtype)
        step = jnp.zeros((), jnp.int32)
        if stepper.energy.varies:
            stepper = stepper.at(_stream_from(noise, step))
        return State(layout.unravel(x), step, stepper.start(stepper.map.backward(x), noise, step))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """Take one step of one chain. A `PerStep` argument's key follows from this one."""
        layout = Layout.of(state.position)
        size = self.scheme.noise_size(layout.dim)
        return self.move(state, normal_of_step(seed_from(key), state.step, size, layout.dtype))

    def move(self, state: State, noise: PyTree) -> tuple[State, Info]:
        """Take one step with the given standard normal noise, flat or shaped like the position.

        A scheme with a loop of its own draws the rest of its noise from a hash of this, and so
        does a `PerStep` argument its key.
        """
        layout, x = self._flat(state.position)
        flat = state._replace(position=x)
        flat, info = _move(stepper_of(self, layout), flat, ravel(noise, layout.dtype))
        x = watched_for_derivatives(self.scheme, flat.position)
        return flat._replace(position=layout.unravel(x)), info

    def _flat(self, position: Position) -> tuple[Layout, Array]:
        layout = Layout.of(position)
        x = layout.ravel(position)[None]
        layout, _ = domain_of(self, layout, x)
        return layout, jnp.asarray(released(x, layout)[0])

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], PyTree]:
        """Split into numbers and structure, for JAX."""
        return (self._potential, self._tuning, self._bounds), (self._has_ball, self._period)

    @classmethod
    def tree_unflatten(cls, static: PyTree, children: tuple[PyTree, ...]) -> "Kernel":
        """Rebuild without checks, since JAX passes placeholders."""
        kernel = object.__new__(cls)
        kernel._potential, kernel._tuning, kernel._bounds = children
        kernel._has_ball, kernel._period = static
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
        kind = "operator" if self._geometry.is_operator else kind
        return (
            f"<{self.scheme.name} kernel: step_size={self.step_size}, gamma={self.gamma}, "
            f"theta={self.theta}, {'no' if self.preconditioner is None else kind} preconditioner"
            f"{' and a coupling map' if self._tuning.maps else ''}"
            f"{', folded by a symmetry' if self._tuning.fold else ''}>"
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


def domain_of(kernel: Kernel, layout: Layout, x: Numbers) -> tuple[Layout, dict[str, str]]:
    """Return a layout with a kernel's bounds and periods, and any doubt of `flat_bounds`."""
    if isinstance(kernel._bounds, _Unspread):
        bounds, doubt = flat_bounds(kernel._bounds.pair, layout, x)
        return with_period(layout.within(bounds), kernel._period), doubt
    return with_period(layout.within(unpacked(kernel._bounds)), kernel._period), {}


def kernel_of(
    tuning: Tuning, potential: Function, args: PyTree, layout: Layout, operator: Unchecked = None
) -> Kernel:
    """Return a tuning as the user's kernel, with the layout's bounds and periods.

    An `operator` is the user's own form of the tuning's.
    """
    tuning = tuning.flattened(layout)
    geometry = tuning.geometry
    kernel = Kernel(
        tuning.scheme,
        potential,
        tuning.step_size,
        gamma=tuning.gamma,
        theta=tuning.theta,
        args=args,
        centre=layout.plain.unravel(geometry.centre),
        preconditioner=operator if geometry.is_operator else geometry.preconditioner,
        period=_period_of(layout),
    )
    checked = kernel._tuning.geometry
    if is_traced(geometry.inverse):  # It is known, and a trace should not invert L again.
        checked = checked._replace(inverse=geometry.inverse)
    kernel._tuning = kernel._tuning.but(
        geometry=checked, parameters=tuning.parameters, maps=tuning.maps, fold=tuning.fold
    )
    kernel._bounds = packed(layout.bounds)
    return kernel


def _period_of(layout: Layout) -> PyTree:
    """Return a layout's periods as a user would give them."""
    if layout.periods is None:
        return None
    sampled = dataclasses.replace(layout.plain, carried=dict.fromkeys(layout.carried))
    return sampled.unravel(np.where(layout.angles, layout.periods.lengths, np.inf))


def stepper_of(kernel: Kernel, layout: Layout) -> Stepper:
    """Tie a kernel to one shape of position, with its functions traced as they are now."""
    step_size = schedule = kernel.step_size
    if callable(schedule):
        step_size = trace(lambda step, _: schedule(step), jax.ShapeDtypeStruct((), jnp.int32))
    theta = kernel.theta if kernel._has_ball else None
    tuning = kernel._tuning.but(geometry=kernel._geometry, step_size=step_size, theta=theta)
    return Stepper.of(tuning, kernel._potential.trace(layout), layout)


def _stream_from(noise: Array, step: Array) -> Stream:
    bits = jax.lax.bitcast_convert_type(noise.astype(jnp.float32), jnp.uint32)
    seed = bits.sum(dtype=jnp.uint32), jnp.cumsum(bits).sum(dtype=jnp.uint32)
    return Stream(seed, step, 0)


@jax.jit
def _move(stepper: Stepper, state: State, noise: Array) -> tuple[State, Info]:
    stream = _stream_from(noise, state.step)
    y = stepper.map.backward(stepper.gathered(state.position, stream))
    stepper = stepper.at(stream)
    dynamics = stepper.dynamics(state.step, stream=stream)
    memory = state.memory
    if stepper.scheme.only_caches:  # The caller may have changed the data, or the position.
        memory = stepper.start(y, noise, state.step)
    y, memory, info = stepper.move(y, memory, noise, dynamics)
    x = stepper.image(stepper.map.forward(y), stream._replace(step=state.step + 1))
    return State(x, state.step + 1, memory), info
