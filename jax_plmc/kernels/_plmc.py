"""Projected Langevin Monte Carlo (Pang, Wang and Wu), and plain Langevin as its case γ = 1."""

import jax.numpy as jnp
from jax import Array

from jax_plmc._potential import Function
from jax_plmc._types import Position, PyTree, Unchecked
from jax_plmc.kernels._kernel import Kernel, StepSize
from jax_plmc.kernels._scheme import Dynamics, Scheme


def _update(y: Array, memory: PyTree, noise: Array, dynamics: Dynamics) -> tuple[Array, PyTree]:
    h = dynamics.step_size
    p = dynamics.project(y)
    return p - h * dynamics.gradient(p) + jnp.sqrt(2 * h) * noise, memory


PLMC = Scheme("plmc", _update)
ULA = Scheme("ula", _update, uses_ball=False)


def plmc(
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
    """Return the paper's kernel: Y′ = P(Y) − h ∇U(P(Y)) + √(2h) ξ.

    P projects onto the ball of radius ϑ (d / h)^(1 / (2γ)). The ball is a stabiliser and not a
    constraint: Y′ may lie outside it. `jax_plmc.kernels.Kernel` describes the arguments.

    >>> kernel = plmc(lambda x: x**4 / 4, step_size=2**-6, gamma=3)  # The radius is 2.
    >>> state, info = kernel.move(kernel.init(100.0), noise=0.0)
    >>> round(float(state.position), 4), bool(info.projected)  # 2 − 2³ / 64
    (1.875, True)
    """
    frame = {"centre": centre, "preconditioner": preconditioner, "bounds": bounds, "period": period}
    return Kernel(PLMC, potential, step_size, gamma=gamma, theta=theta, args=args, **frame)


def ula(
    potential: Function,
    step_size: StepSize,
    *,
    args: tuple[PyTree, ...] = (),
    centre: Position = None,
    preconditioner: Unchecked = None,
    bounds: Unchecked = None,
    period: Unchecked = None,
) -> Kernel:
    """Return the unadjusted Langevin kernel: Y′ = Y − h ∇U(Y) + √(2h) ξ.

    It can blow up when ∇U grows faster than linearly.
    `jax_plmc.kernels.Kernel` describes the arguments.
    """
    frame = {"centre": centre, "preconditioner": preconditioner, "bounds": bounds, "period": period}
    return Kernel(ULA, potential, step_size, args=args, **frame)
