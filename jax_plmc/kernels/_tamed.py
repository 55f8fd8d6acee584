"""Tamed schemes, which shrink a large gradient where PLMC moves the point."""

import jax.numpy as jnp
from jax import Array

from jax_plmc._potential import Function
from jax_plmc._space import norm
from jax_plmc._types import Position, PyTree, Unchecked
from jax_plmc.kernels._kernel import Kernel, StepSize
from jax_plmc.kernels._scheme import Dynamics, Scheme


def _tame_by_position(
    y: Array, memory: PyTree, noise: Array, dynamics: Dynamics
) -> tuple[Array, PyTree]:
    h = dynamics.step_size
    taming = jnp.hypot(1, jnp.sqrt(h) * norm(y) ** (dynamics.gamma - 1))
    return y - h / taming * dynamics.gradient(y) + jnp.sqrt(2 * h) * noise, memory


def _tame_by_gradient(
    y: Array, memory: PyTree, noise: Array, dynamics: Dynamics
) -> tuple[Array, PyTree]:
    h, gradient = dynamics.step_size, dynamics.gradient(y)
    return y - h / (1 + h * norm(gradient)) * gradient + jnp.sqrt(2 * h) * noise, memory


MTLMC = Scheme("mtlmc", _tame_by_position, uses_ball=False)
TULA = Scheme("tula", _tame_by_gradient, uses_ball=False)


def mtlmc(
    potential: Function,
    step_size: StepSize,
    *,
    gamma: float,
    args: tuple[PyTree, ...] = (),
    centre: Position = None,
    preconditioner: Unchecked = None,
    bounds: Unchecked = None,
    period: Unchecked = None,
) -> Kernel:
    """Return the modified tamed kernel: Y′ = Y − h ∇U(Y) / √(1 + h ‖Y‖^(2(γ−1))) + √(2h) ξ.

    It is the paper's comparison, after Neufeld, Ng and Zhang.
    `jax_plmc.kernels.Kernel` describes the arguments.
    """
    frame = {"centre": centre, "preconditioner": preconditioner, "bounds": bounds, "period": period}
    return Kernel(MTLMC, potential, step_size, gamma=gamma, args=args, **frame)


def tula(
    potential: Function,
    step_size: StepSize,
    *,
    args: tuple[PyTree, ...] = (),
    centre: Position = None,
    preconditioner: Unchecked = None,
    bounds: Unchecked = None,
    period: Unchecked = None,
) -> Kernel:
    """Return the tamed kernel: Y′ = Y − h ∇U(Y) / (1 + h ‖∇U(Y)‖) + √(2h) ξ.

    It is due to Brosse, Durmus, Moulines and Sabanis.
    `jax_plmc.kernels.Kernel` describes the arguments.
    """
    frame = {"centre": centre, "preconditioner": preconditioner, "bounds": bounds, "period": period}
    return Kernel(TULA, potential, step_size, args=args, **frame)
