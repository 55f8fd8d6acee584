"""What stays the same from one window to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.budget import Budget
from jax_plmc._adapt.population import Population, Window
from jax_plmc._engine import Evaluator
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Numbers, Scalar
from jax_plmc.kernels import Tuning


class Fixed(NamedTuple):
    """What the user has fixed. None leaves a setting to its controller."""

    kind: str | None = None  # Of the preconditioner.
    geometry: Geometry = Geometry()
    step_size: Scalar | None = None
    theta: Scalar | None = None
    gamma: Scalar | None = None
    coupling: bool | None = False  # Whether to fit a coupling map, or None for where it pays.

    def imposed_on(self, fitted: Geometry) -> Geometry:
        """Return a geometry with the user's centre and preconditioner, where there are any."""
        given = self.geometry
        centre = fitted.centre if given.centre is None else given.centre
        return (fitted if given.scale is None else given)._replace(centre=centre)


class Setup(NamedTuple):
    """The target, and the means to adapt to it. `run` takes so many steps of the chains."""

    target: Evaluator
    run: Callable[[Tuning, Population, Count], Window]
    rng: np.random.Generator  # For the directions of probes.
    starts: Numbers
    budget: Budget
    fixed: Fixed
