"""A scheme with all its settings, and the rule for its ball."""

import dataclasses

import jax

from jax_plmc._arrays import array_module, spaced
from jax_plmc._space import Coupling, Geometry, Map, composed, projection_radius
from jax_plmc._types import Count, Numbers, PyTree, Scalar
from jax_plmc.kernels import Scheme, Trajectory

FIRST_TRAJECTORY = Trajectory(num_leapfrogs=2, step_range=30.0)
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
    coupling: Coupling | None = None  # The geometry and the warm-up's chains are in its variables.

    @property
    def map(self) -> Map:
        """From y to the position."""
        return composed(self.geometry, self.coupling)

    @property
    def hubs(self) -> list[int]:
        """Those of the coupling map."""
        return self.coupling.hubs if self.coupling else []

    def placed(self, u: Numbers) -> Numbers:
        """Return the positions of the warm-up's chains."""
        return u if self.coupling is None else self.coupling.forward(u)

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
