"""The PLMC step as a proposal, with a Metropolis–Hastings test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_plmc._potential import Function
from jax_plmc._types import Position, PyTree, Unchecked
from jax_plmc.kernels._kernel import Kernel, StepSize
from jax_plmc.kernels._scheme import Dynamics, Scheme


class _Point(NamedTuple):
    """What is known at the chain's position y."""

    value: Array  # U(y)
    mean: Array  # The mean of a proposal from y.
    accepted: Array


def _start(y: Array, noise: Array, dynamics: Dynamics) -> _Point:
    p = dynamics.project(y)
    mean = p - dynamics.step_size * dynamics.gradient(p)
    return _Point(dynamics.potential(y), mean, jnp.array(True))


def _update(y: Array, here: _Point, noise: Array, dynamics: Dynamics) -> tuple[Array, _Point]:
    h, xi = dynamics.step_size, noise[:-2]
    proposal = here.mean + jnp.sqrt(2 * h) * xi
    there = _start(proposal, noise, dynamics)

    xi_back = (y - there.mean) / jnp.sqrt(2 * h)
    log_ratio = here.value - there.value + jnp.sum(xi**2 - xi_back**2) / 2
    log_uniform = -jnp.sum(noise[-2:] ** 2) / 2  # Half a χ² of two degrees is exponential.
    accept = (log_uniform < log_ratio) & jnp.isfinite(there.value)  # NaN compares false.

    return jnp.where(accept, proposal, y), _Point(
        jnp.where(accept, there.value, here.value), jnp.where(accept, there.mean, here.mean), accept
    )


PROJECTED_MALA = Scheme(
    "projected_mala", _update, _start, extra_noise=2, accepted=lambda point: point.accepted
)


def projected_mala(
    potential: Function,
    step_size: StepSize,
    *,
    gamma: float,
    theta: float = 1.0,
    args: tuple[PyTree, ...] = (),
    centre: Position = None,
    preconditioner: Unchecked = None,
    bounds: Unchecked = None,
    period: Unchecked = None,
) -> Kernel:
    """Return the kernel that proposes a `plmc` step and accepts it by Metropolis–Hastings.

    It has no step-size bias, and it rejects a proposal where U or ∇U is not finite.
    `jax_plmc.kernels.Kernel` describes the arguments.
    """
    frame = {"centre": centre, "preconditioner": preconditioner, "bounds": bounds, "period": period}
    return Kernel(
        PROJECTED_MALA, potential, step_size, gamma=gamma, theta=theta, args=args, **frame
    )
