"""What a scheme is, and what it may use."""

import dataclasses
from collections.abc import Callable
from typing import SupportsIndex

import jax
import jax.numpy as jnp
from jax import Array

from jax_plmc._arrays import Tree
from jax_plmc._context import Context
from jax_plmc._noise import NO_STREAM, Stream
from jax_plmc._space import project_flat, project_part
from jax_plmc._types import Count, Foreign, PyTree, Scalar


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """One step's view of the target. Points are flat vectors, centred and preconditioned.

    Attributes:
        potential: U, as a function of the flat vector alone.
        step_size: This step's h.
        gamma: The growth order γ of the gradient.
        radius: This step's radius, or None when there is no ball.
        parameters: The scheme's own settings, as the kernel was given them.
    """

    potential: Callable[[Array], Array]
    step_size: Array
    gamma: Array
    radius: Array | None
    parameters: PyTree = dataclasses.field(default=None, kw_only=True)

    def gradient(self, y: Array) -> Array:
        """Return ∇U(y)."""
        return jax.grad(self.potential)(y)

    def project(self, y: Array) -> Array:
        """Return P(y)."""
        return y if self.radius is None else project_flat(y, self.radius)[0]


@dataclasses.dataclass(frozen=True)
class StepDynamics(Dynamics):
    """The dynamics that a `Stepper` hands out, with what it already knows.

    Attributes:
        value_and_gradient: U and ∇U, as traced once for the call.
        confined: Gives the part of y that the ball holds, if that is not all.
        in_context: Gives `potential` and `value_and_gradient`, by name, for another context.
        projected: A point and its projection, if the loop has made that for a whole tile.
        stream: Further noise for this step.
        unroll: How many gradients of `repeat` the compiler should see at once.
    """

    value_and_gradient: Callable[[Array], tuple[Array, Array]]
    in_context: Callable[[Context], dict[str, PyTree]] | None = None
    confined: Callable[[Array], Array] | None = None
    projected: tuple[Array, Array] | None = None
    stream: Stream = NO_STREAM
    unroll: int = 1

    def repeat(
        self, times: Count, step: Callable[[Count, Tree], Tree], state: Tree, gradients: Count = 1
    ) -> Tree:
        """Apply `step(i, state)`, which takes so many gradients, for i = 0, …, times − 1."""
        first = 0
        if self.unroll > 1 and isinstance(times, int):
            # A loop would begin by copying the state that it is given, so one turn goes before it.
            first = times if times * gradients <= self.unroll else int(gradients <= self.unroll)
            for i in range(first):
                state = step(i, state)
            if first == times:
                return state
        return jax.lax.fori_loop(first, times, step, state)

    def gradient(self, y: Array) -> Array:
        return self.value_and_gradient(y)[1]

    def project(self, y: Array) -> Array:
        if self.projected and y is self.projected[0]:
            return self.projected[1]
        return y if self.radius is None else project_part(y, self.radius, self.confined)[0]

    def force(self, y: Array) -> Array:
        """Return ∇U(P(y)), for a scheme that is exact under any force: here ‖y‖² may overflow."""
        if self.confined:
            y = self.project(y)
        elif self.radius is not None:
            y = y * jax.lax.rsqrt(jnp.maximum(jnp.sum(y**2) / self.radius**2, 1))
        return self.gradient(y)


def _one(parameters: PyTree) -> int:
    return 1


def _nothing(*_: object) -> tuple[()]:
    return ()


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A way to take one step, as a pure function of state and noise.

    Attributes:
        name: Identifies the scheme in messages and checkpoints.
        update: `(y, memory, noise, dynamics) -> (y, memory)`, with standard normal `noise`.
        start: `(y, noise, dynamics) -> memory` before the first step. By default there is none.
        order: The bias falls as h^order.
        uses_ball: Whether `update` calls `dynamics.project`.
        extra_noise: How many normals a step needs beyond one for each coordinate, or a function
            from the dimension to that number.
        accepted: For a Metropolis-adjusted scheme, `memory -> bool`. The memory of such a scheme
            is a cache, which `start` may rebuild at any time.
        statistics: `(y, memory, dynamics) -> pytree`, which a run averages as it does
            observables. They are in `Result.means`: a dict's by its keys, and others as one.
        gradients: `parameters -> int`, the gradients in one step. By default there is one.
        remembers: Whether an adjusted scheme's memory is more than a cache.
    """

    name: str
    update: Callable[[Array, PyTree, Array, PyTree], tuple[Array, PyTree]]
    start: Callable[[Array, Array, PyTree], PyTree] = _nothing
    order: int = 1
    uses_ball: bool = True
    extra_noise: int | Callable[[int], int] = 0
    accepted: Callable[[PyTree], Array] | None = None
    statistics: Callable[[Array, PyTree, PyTree], PyTree] = _nothing
    gradients: Callable[[PyTree], PyTree] = _one
    remembers: bool = False

    def __reduce_ex__(self, protocol: SupportsIndex) -> Foreign:
        # The package's own schemes hold lambdas, and are told apart by their identity.
        return (
            (own_scheme, (self.name,))
            if OWN.get(self.name) is self
            else super().__reduce_ex__(protocol)
        )

    def noise_size(self, dim: int) -> int:
        """Return the normals in one step."""
        return dim + (self.extra_noise(dim) if callable(self.extra_noise) else self.extra_noise)

    @property
    def loops(self) -> bool:
        """Whether a step may take many gradients."""
        return self.gradients is not _one

    @property
    def only_caches(self) -> bool:
        """Whether `start` may rebuild the memory at any time."""
        return self.adjusted and not self.remembers

    @property
    def adjusted(self) -> bool:
        """Whether a Metropolis–Hastings test removes the step-size bias."""
        return self.accepted is not None


class KineticScheme(Scheme):
    """A scheme with momentum, whose step size is a time step h, and whose parameter is friction."""


def step_for_stability(scheme: Scheme, h: Scalar) -> Scalar:
    """Return the step of plain Langevin that is as stable as the scheme is with h."""
    return h**2 / 2 if isinstance(scheme, KineticScheme) else h


def step_for_drift(scheme: Scheme, dynamics: Dynamics) -> Array:
    """Return how far one step's gradient moves the chain in the end, for a unit of its size."""
    h = dynamics.step_size
    if isinstance(scheme, KineticScheme):
        return h**2 / 2 / jnp.tanh(dynamics.parameters.friction * h / 2)
    return h


OWN: dict[str, Scheme] = {}
"""The package's own schemes, by name."""


def own_scheme(name: str) -> Scheme:
    """Return one of the package's own schemes. Pickles name this function."""
    return OWN[name]
