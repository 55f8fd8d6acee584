"""A scheme with all its settings, and the rule for its ball."""

import dataclasses

import jax

from jax_plmc._arrays import array_module, spaced
from jax_plmc._space import Geometry, projection_radius
from jax_plmc._types import Count, Numbers, PyTree, Scalar
from jax_plmc.kernels import Scheme

_BALL_SDS = 4  # Standard deviations of the draws' distances, between the farthest and the ball.

EXACT_BALL = 16
"""A trajectory's ball is so many times as wide: it cannot blow up, and goes far down the tails."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tuning:
    """All that the warm-up chooses."""

    scheme: Scheme = dataclasses.field(metadata={"static": True})
    geometry: Geometry
    step_size: Scalar
    gamma: Scalar = 1.0
    theta: Scalar = 1.0
    parameters: PyTree = None

    @property
    def gradients(self) -> Count:
        """The gradients in one step."""
        return self.scheme.gradients(self.parameters)

    def but(self, **changes: PyTree) -> "Tuning":
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)


def with_ball(tuning: Tuning, draws: Numbers, theta: Scalar | None) -> Tuning:
    """Put the ball outside the draws, unless the user has fixed ϑ."""
    if theta is not None:
        return tuning.but(theta=theta)
    xp, dim = array_module(tuning, draws), draws.shape[1]
    radii = xp.linalg.norm(tuning.geometry.backward(spaced(draws, max(2**16 // dim, 8))), axis=1)
    radius = (radii.max() + _BALL_SDS * radii.std()) * (EXACT_BALL if tuning.scheme.loops else 1)
    theta = radius / projection_radius(dim, tuning.step_size, tuning.gamma)
    return tuning.but(theta=xp.where(theta > 0, theta, 1.0))
