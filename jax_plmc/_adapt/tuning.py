"""A scheme with all its settings."""

import dataclasses

import jax

from jax_plmc._space import Coupling, Geometry, Map, composed
from jax_plmc._types import Count, Numbers, PyTree, Scalar
from jax_plmc.kernels import Scheme, Trajectory

FIRST_TRAJECTORY = Trajectory(num_leapfrogs=2, step_range=30.0)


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
