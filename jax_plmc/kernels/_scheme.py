"""What a scheme is, and what it may use."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jax_plmc._projection import project_flat


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """One step's view of the target. Points are flat vectors, centred and preconditioned.

    Attributes:
        potential: U, as a function of the flat vector alone.
        step_size: This step's h.
        gamma: The growth order γ of the gradient.
        radius: This step's radius, or None when there is no ball.
    """

    potential: Callable[[Array], Array]
    step_size: Array
    gamma: Array
    radius: Array | None

    def gradient(self, y: Array) -> Array:
        """Return ∇U(y)."""
        return jax.grad(self.potential)(y)

    def project(self, y: Array) -> Array:
        """Return P(y)."""
        return y if self.radius is None else project_flat(y, self.radius)[0]


def _no_memory(y: Array, noise: Array, dynamics: Dynamics) -> tuple[()]:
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
        extra_noise: How many normals a step needs beyond one for each coordinate.
        accepted: For a Metropolis-adjusted scheme, `memory -> bool`. The memory of such a scheme
            is a cache, which `start` may rebuild at any time.
    """

    name: str
    update: Callable[[Array, Any, Array, Dynamics], tuple[Array, Any]]
    start: Callable[[Array, Array, Dynamics], Any] = _no_memory
    order: int = 1
    uses_ball: bool = True
    extra_noise: int = 0
    accepted: Callable[[Any], Array] | None = None

    @property
    def adjusted(self) -> bool:
        """Whether a Metropolis–Hastings test removes the step-size bias."""
        return self.accepted is not None
