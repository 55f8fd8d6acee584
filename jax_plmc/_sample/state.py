"""What the warm-up knows so far. Each stage takes one `State` and returns the next."""

from typing import NamedTuple

import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._projection import projection_radius
from jax_plmc._sample.population import Population
from jax_plmc._sample.problem import Problem
from jax_plmc.kernels import Scheme, Stepper

_BALL_MARGIN = 0.75  # Beyond the farthest recent draw, as a share of its lead over the median.
_BUDGET_NANOSECONDS, _MIN_STEPS, _MAX_STEPS = 2.5e7, 5000, 300_000  # Half a minute of two cores.


class State(NamedTuple):
    """The chains, and the choices made for them."""

    problem: Problem
    rng: np.random.Generator
    chains: Population
    geometry: Geometry
    step_size: float
    length: int  # Of a window, in steps.
    gamma: float = 1.0
    step_cap: float = np.inf  # Falls whenever chains stray.
    time: float = 0.0  # The slowest autocorrelation time, in steps times their size.
    bias: float = 0.0
    settled: bool = False
    doubts: tuple[str, ...] = ()

    @property
    def max_steps(self) -> int:
        """The budget, which follows the potential's cost and not the clock."""
        dim, work = self.problem.layout.dim, self.problem.landscape.cost.work
        steps = _BUDGET_NANOSECONDS / (3 * dim + work / 2 + self.geometry.dense * dim**2 / 20)
        return self.problem.settings.max_steps or int(np.clip(steps, _MIN_STEPS, _MAX_STEPS))

    @property
    def theta(self) -> float:
        """The ϑ that puts the ball well outside the recent draws."""
        radii = np.linalg.norm(self.geometry.whiten(self.chains.cloud), axis=1)
        radius = radii.max() + _BALL_MARGIN * (radii.max() - np.median(radii))
        theta = radius / projection_radius(self.problem.layout.dim, self.step_size, self.gamma)
        return self.problem.settings.theta or float(theta) or 1.0

    def stepper(self, scheme: Scheme | None = None) -> Stepper:
        """Return a scheme, by default the chosen one, as tuned so far."""
        problem, theta = self.problem, self.theta if self.gamma > 1 else None
        target = problem.landscape.energy, self.geometry.flattened(problem.layout)
        return Stepper(
            scheme or problem.settings.scheme, *target, self.step_size, self.gamma, theta
        )

    def doubting(self, *doubts: str | None) -> "State":
        """Add the warnings that are not None."""
        return self._replace(doubts=(*self.doubts, *filter(None, doubts)))
