"""A kinetic Langevin trajectory with the force at the projected point, and one Metropolis test.

Leapfrog is reversible and keeps volume under any force that depends on the position alone, so the
projection costs the test none of its exactness. The trajectory is Riou-Durand and Vogrinc's MALT.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._checks import count, number
from jax_plmc._potential import Function
from jax_plmc._tracing import Static
from jax_plmc._types import Count, Position, PyTree, Scalar, Unchecked
from jax_plmc.kernels._kernel import Kernel, StepSize
from jax_plmc.kernels._scheme import Scheme, StepDynamics


class Trajectory(NamedTuple):
    """The settings of a trajectory, as `projected_malt` describes them."""

    num_leapfrogs: Count | Static  # A kernel hides it from `jit`, which then sees a fixed loop.
    step_range: Scalar
    friction: Scalar = 0.7


FIRST_TRAJECTORY = Trajectory(num_leapfrogs=2, step_range=30.0)
"""That with which a warm-up begins."""


class Point(NamedTuple):
    """What is known at the chain's position y."""

    value: Array  # U(y)
    force: Array  # ∇U(P(y))
    accepted: Array | bool


def _start(y: Array, noise: Array, dynamics: StepDynamics) -> Point:
    return Point(dynamics.potential(y), dynamics.force(y), True)


def _stretch(num_leapfrogs: Count) -> Count:
    """Return the leapfrogs between two meetings with friction, whose noise costs more than they.

    It divides their number, so that the trajectory reads the same backwards.
    """
    stretch: Count = 1
    for length, multiple in ((2, 2), (4, 4), (16, 64)):
        divides = (multiple - num_leapfrogs % multiple) // multiple  # 1 or 0, traced or not.
        stretch += divides * (length - stretch)
    return stretch


def _update(y: Array, here: Point, noise: Array, dynamics: StepDynamics) -> tuple[Array, Point]:
    # The first windows of a warm-up pass NumPy's arrays, with a column for each chain.
    xp = np if isinstance(y, np.ndarray) else jnp
    num_leapfrogs, step_range, friction = dynamics.parameters
    # Half a χ² of two degrees is exponential.
    log_uniform = -(noise[-4:-2] ** 2 + noise[-2:] ** 2) / 2
    # The step must not depend on the state, or the way back would take another.
    eps = xp.sqrt(2 * dynamics.step_size * step_range ** -xp.exp(log_uniform[0]))
    stretch = _stretch(num_leapfrogs)
    keep = xp.exp(-friction / xp.asarray(num_leapfrogs // stretch, y.dtype))

    def leapfrog(_: Count, state: PyTree) -> PyTree:
        q, velocity, force = state
        half = velocity - eps / 2 * force
        q = q + eps * half
        force = dynamics.force(q)
        return q, half - eps / 2 * force, force

    def glide_and_refresh(k: Count, state: PyTree) -> PyTree:
        q, before, force, heat = state
        q, after, force = dynamics.repeat(stretch, leapfrog, (q, before, force))
        refreshed = keep * after + xp.sqrt(1 - keep**2) * dynamics.stream.normal(k, y)
        return q, refreshed, force, heat + (after - before) * (after + before) / 2

    start = y, noise[:-4], here.force, xp.zeros_like(y)
    end, _, force, heat = dynamics.repeat(
        num_leapfrogs // stretch, glide_and_refresh, start, stretch
    )
    value = dynamics.potential(end)
    # NaN compares false.
    accept = (log_uniform[1] < here.value - value - heat.sum(axis=0)) & xp.isfinite(value)
    value, force = xp.where(accept, value, here.value), xp.where(accept, force, here.force)
    return xp.where(accept, end, y), Point(value, force, accept)


PROJECTED_MALT = Scheme(
    "projected_malt",
    _update,
    _start,
    extra_noise=4,
    accepted=lambda point: point.accepted,
    gradients=lambda trajectory: trajectory.num_leapfrogs,
)


def projected_malt(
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
    num_leapfrogs: int = 8,
    step_range: float = 100.0,
    friction: float = 0.7,
) -> Kernel:
    """Return the kernel whose step is a trajectory with momentum, and which has no bias.

    Each trajectory draws h′ log-uniformly between `step_size / step_range` and `step_size`, so
    some steps suit every curvature in that range. A leapfrog step lasts √(2h′), which makes one
    of them the proposal of `projected_mala`. A trajectory that meets a non-finite force, or ends
    where U is not finite, is rejected. `jax_plmc.kernels.Kernel` describes the other arguments.

    Args:
        num_leapfrogs: The gradients in one trajectory.
        step_range: The ratio of the largest h′ to the smallest.
        friction: Over a trajectory, the velocity keeps e^(−friction) of its past.
    """
    trajectory = Trajectory(
        Static(count("num_leapfrogs", num_leapfrogs)),
        number("step_range", step_range, at_least=1),
        number("friction", friction),
    )
    frame = {"centre": centre, "preconditioner": preconditioner, "bounds": bounds, "period": period}
    options: PyTree = {"gamma": gamma, "theta": theta, "args": args, "parameters": trajectory}
    return Kernel(PROJECTED_MALT, potential, step_size, **options, **frame)
