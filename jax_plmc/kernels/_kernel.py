"""A kernel: a scheme with its target and settings, as a pytree with BlackJAX's protocol."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jax_plmc._checks import is_traced, number
from jax_plmc._noise import normal_at, seed_from
from jax_plmc._positions import Layout, Position
from jax_plmc.kernels._frame import Frame, checked_frame
from jax_plmc.kernels._scheme import Scheme
from jax_plmc.kernels._static import freeze, thaw
from jax_plmc.kernels._stepper import Info, Stepper, scalar_potential

Potential: TypeAlias = Callable[..., Any]
StepSize: TypeAlias = float | Array | Callable[[Array], Any]


class State(NamedTuple):
    """One chain: its position, the steps it has taken, and what its scheme remembers."""

    position: Position
    step: Array
    memory: Any


def checked_target(potential: Potential, args: Any) -> tuple[Any, Any]:
    """Return the potential and its arguments as a pytree whose leaves are all arrays."""
    if not callable(potential):
        raise TypeError(f"potential must be a function of the position; got {potential!r}.")
    if type(args) not in (tuple, list):
        raise TypeError(f"args must be a tuple; got {type(args).__name__}. Write args=(data,).")
    return freeze((potential, tuple(args)))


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
            deviations as a number, a vector of length d or a pytree like the position.
    """

    _LEAVES = ("_target", "_step_size", "_gamma", "_theta", "_frame")

    def __init__(
        self,
        scheme: Scheme,
        potential: Potential,
        step_size: StepSize,
        *,
        gamma: Any = 1.0,
        theta: Any = 1.0,
        args: tuple[Any, ...] = (),
        centre: Position = None,
        preconditioner: Any = None,
    ) -> None:
        self.scheme = scheme
        self._target = checked_target(potential, args)
        schedule = callable(step_size)
        self._step_size = freeze(step_size if schedule else number("step_size", step_size))
        self._gamma, self._theta = number("gamma", gamma, at_least=1), number("theta", theta)
        self._frame = checked_frame(centre, preconditioner)
        self._has_ball = scheme.uses_ball and (is_traced(gamma) or self._gamma > 1)

    step_size = property(lambda self: thaw(self._step_size), doc="h, or its schedule.")
    gamma = property(lambda self: self._gamma, doc="The growth order γ.")
    theta = property(lambda self: self._theta, doc="The factor ϑ on the radius.")
    centre = property(lambda self: self._frame[0], doc="c, or None.")
    preconditioner = property(lambda self: self._frame[1], doc="L, or None.")

    def init(self, position: Position, rng_key: Array | None = None) -> State:
        """Return the state of one chain. The key gives `projected_lm` its first half-noise."""
        layout = Layout.of(position)
        stepper, x = self._bind(layout), jnp.asarray(layout.ravel(position))
        noise = jnp.zeros(stepper.noise_size, layout.dtype)
        if rng_key is not None:
            noise = normal_at(seed_from(rng_key, 1), 0, noise.shape, layout.dtype)
        step = jnp.zeros((), jnp.int32)
        return State(layout.unravel(x), step, stepper.start(stepper.frame.whiten(x), noise, step))

    @jax.jit
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """Take one step of one chain."""
        layout = Layout.of(state.position)
        shape = (layout.dim + self.scheme.extra_noise,)
        return self.move(state, normal_at(seed_from(key), state.step, shape, layout.dtype))

    @jax.jit
    def move(self, state: State, noise: Any) -> tuple[State, Info]:
        """Take one step with the given standard normal noise, flat or shaped like the position."""
        layout = Layout.of(state.position)
        stepper = self._bind(layout)
        y = stepper.frame.whiten(layout.ravel(state.position))
        y, memory, info = stepper.move(y, state.memory, layout.ravel(noise), state.step)
        return State(layout.unravel(stepper.frame.colour(y)), state.step + 1, memory), info

    @property
    def _args(self) -> tuple[Any, ...]:
        return thaw(self._target)[1]

    def _bind(self, layout: Layout) -> Stepper:
        potential, args = thaw(self._target)
        return Stepper(
            self.scheme,
            layout,
            Frame.of(layout, *self._frame),
            functools.partial(scalar_potential, potential, args=args),
            self.step_size,
            self._gamma,
            self._theta if self._has_ball else None,
        )

    def _with_step_size(self, step_size: Any) -> "Kernel":
        kernel = jax.tree.map(lambda leaf: leaf, self)
        kernel._step_size = step_size
        return kernel

    def tree_flatten(self) -> tuple[list[Any], tuple[Scheme, bool]]:
        """Split into numbers and structure, for JAX."""
        return [getattr(self, name) for name in self._LEAVES], (self.scheme, self._has_ball)

    @classmethod
    def tree_unflatten(cls, static: tuple[Scheme, bool], children: list[Any]) -> "Kernel":
        """Rebuild without checks, since JAX passes placeholders."""
        kernel = object.__new__(cls)
        kernel.scheme, kernel._has_ball = static
        vars(kernel).update(zip(cls._LEAVES, children, strict=True))
        return kernel

    def __repr__(self) -> str:
        kind = "dense" if self._frame[2] is not None else "diagonal"
        return (
            f"<{self.scheme.name} kernel: step_size={self.step_size}, gamma={self.gamma}, "
            f"theta={self.theta}, {'no' if self.preconditioner is None else kind} preconditioner>"
        )
