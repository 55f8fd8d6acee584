"""The paper's projection with the noise of Leimkuhler and Matthews."""

import jax.numpy as jnp
from jax import Array

from jax_plmc._potential import Function
from jax_plmc._types import Position, PyTree, Unchecked
from jax_plmc.kernels._kernel import Kernel, StepSize
from jax_plmc.kernels._scheme import Dynamics, Scheme


def _update(y: Array, last_noise: Array, noise: Array, dynamics: Dynamics) -> tuple[Array, Array]:
    h = dynamics.step_size
    p = dynamics.project(y)
    return p - h * dynamics.gradient(p) + jnp.sqrt(h / 2) * (last_noise + noise), noise


PROJECTED_LM = Scheme("projected_lm", _update, start=lambda y, noise, dynamics: noise, order=2)


def projected_lm(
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
    """Return the kernel Y′ = P(Y) − h ∇U(P(Y)) + √(h / 2) (ξₙ + ξₙ₊₁).

    It takes one gradient a step, as `plmc` does, but its long-run bias is of order h², and nil on
    a Gaussian. Each ξ serves two steps, so carry the state, or `result.chains`, from one step to
    the next: a fresh start at every step loses half of the noise. `jax_plmc.kernels.Kernel`
    describes the arguments.
    """
    frame = {"centre": centre, "preconditioner": preconditioner, "bounds": bounds, "period": period}
    return Kernel(PROJECTED_LM, potential, step_size, gamma=gamma, theta=theta, args=args, **frame)
