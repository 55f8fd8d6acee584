"""Kinetic Langevin by Leimkuhler and Matthews's BAOAB, with the paper's projection.

The half kick that ends one step is joined to the one that begins the next. A step then takes one
gradient and keeps none, so the target may change between steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_plmc._checks import number
from jax_plmc._potential import Function
from jax_plmc._types import Position, PyTree, Scalar, Unchecked
from jax_plmc.kernels._kernel import Kernel, StepSize
from jax_plmc.kernels._scheme import Dynamics, KineticScheme


class Damping(NamedTuple):
    """The scheme's parameter."""

    friction: Scalar


def _start(y: Array, noise: Array, dynamics: Dynamics) -> Array:
    """Return the velocity from which a whole kick is a half kick from a standard normal one."""
    return noise + dynamics.step_size / 2 * dynamics.gradient(dynamics.project(y))


def _update(y: Array, velocity: Array, noise: Array, dynamics: Dynamics) -> tuple[Array, Array]:
    h = dynamics.step_size
    decay = dynamics.parameters.friction * h
    p = dynamics.project(y)
    kicked = velocity - h * dynamics.gradient(p)
    refreshed = jnp.exp(-decay) * kicked + jnp.sqrt(-jnp.expm1(-2 * decay)) * noise
    return p + h / 2 * (kicked + refreshed), refreshed


PROJECTED_KINETIC = KineticScheme("projected_kinetic", _update, _start, order=2)


def projected_kinetic(
    potential: Function,
    step_size: StepSize,
    *,
    gamma: float,
    theta: float = 1.0,
    friction: float = 1.0,
    args: tuple[PyTree, ...] = (),
    centre: Position = None,
    preconditioner: Unchecked = None,
    bounds: Unchecked = None,
    period: Unchecked = None,
) -> Kernel:
    """Return the kernel for dY = V dt, dV = −∇U(Y) dt − friction V dt + √(2 friction) dW.

    It takes one gradient a step and has no Metropolis test. Its bias is of order h², and nil on a
    Gaussian. The velocity is in the state, so carry that, or `result.chains`, from one step to the
    next. `jax_plmc.kernels.Kernel` describes the other arguments.

    Args:
        step_size: The time step h. It is stable where h² times the curvature is below 4, so the
            ball is that of `plmc` with the step h² / 2.
        friction: The rate at which the velocity forgets. About 1 / sd of the widest direction
            mixes best.
    """
    return Kernel(
        PROJECTED_KINETIC,
        potential,
        step_size,
        gamma=gamma,
        theta=theta,
        args=args,
        centre=centre,
        preconditioner=preconditioner,
        bounds=bounds,
        period=period,
        parameters=Damping(number("friction", friction)),
    )
