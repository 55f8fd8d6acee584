"""The ball, which must prevent an overflow and cut off no mass."""

from jax_plmc._arrays import array_module, spaced
from jax_plmc._space import projection_radius
from jax_plmc._types import Numbers, Scalar
from jax_plmc.kernels import Tuning

EXACT_BALL = 16
"""A trajectory's ball is so many times as wide: it cannot blow up, and goes far down the tails."""

_MARGIN = 4  # Standard deviations of the draws' distances, between the farthest and the ball.
_LEAST_ROOM = 1.2  # In many dimensions those distances vary less than a new step changes them.
_ENTRIES = 2**16  # Of the draws that are looked at.


def around(tuning: Tuning, draws: Numbers, fixed_theta: Scalar | None) -> Tuning:
    """Put the ball outside the draws, unless the user has fixed ϑ."""
    if fixed_theta is not None:
        return tuning.but(theta=fixed_theta)
    xp = array_module(tuning, draws)
    dim = draws.shape[1]
    y = tuning.geometry.backward(spaced(draws, max(_ENTRIES // dim, 8)))
    radii = xp.linalg.norm(tuning.confined(y) if tuning.confined else y, axis=1)
    radius = xp.maximum(radii.max() + _MARGIN * radii.std(), _LEAST_ROOM * radii.max())
    radius = radius * (EXACT_BALL if tuning.scheme.loops else 1)
    theta = radius / projection_radius(dim, tuning.step_size, tuning.gamma)
    return tuning.but(theta=xp.where(theta > 0, theta, 1.0))
