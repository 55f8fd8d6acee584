"""What stays the same from one window to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.population import Population, Window
from jax_plmc._arrays import array_module
from jax_plmc._engine import Evaluator
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Numbers, Scalar
from jax_plmc.kernels import Tuning

AMPLE_ESS = 10_000
"""The effective sample size to aim at by default."""

_LEAST_ESS = 2500  # The same, where a gradient is costly.


class Budget(NamedTuple):
    """What a call may spend, in gradients."""

    run: int  # For each chain.
    warm_up: int  # For each of the warm-up's chains.
    cheap: float = np.inf  # So many, of all chains together, take about as long as compilation.

    def affordable_ess(self, gradients_per_effective_draw: Scalar) -> Scalar:
        """Return the effective sample size that comes cheap, within the default's range."""
        ess = self.cheap / gradients_per_effective_draw
        xp = array_module(ess)
        return xp.fmin(xp.maximum(ess, _LEAST_ESS), AMPLE_ESS)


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
