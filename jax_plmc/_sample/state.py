"""What the warm-up knows so far. Each stage takes one `State` and returns the next."""

from typing import Any, NamedTuple

import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._projection import projection_radius
from jax_plmc._sample.population import Population
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.tuning import Tuning

# The ball lies beyond the farthest recent draw by a share of that draw's lead over the median,
# and some standard deviations beyond the median at least.
# An exact scheme cannot blow up, and goes where tails are long, so its ball is far wider.
_BALL_MARGIN, _BALL_SDS, _EXACT_BALL_FACTOR = 0.75, 7, 16
_BUDGET_NANOSECONDS = 1.5e8  # For each chain: under three minutes of two cores for 1,024.
_DOOMED = 16  # A run that will warn anyway gets this many times less.
_MIN_STEPS, _MAX_STEPS = 5000, 600_000


class State(NamedTuple):
    """The chains, the choices made for them, and what was found."""

    problem: Problem
    chains: Population
    tuning: Tuning
    length: int = 32  # Of a window, in steps.
    time: float = np.inf  # The slowest autocorrelation time, in steps.
    memory: float = 1.0  # That time, roughly, over the last window's length.
    settled: bool = False
    bias: float = 0.0
    suspects: Any = ()  # Basins with real mass that the chains may not reach.
    basins: Any = None  # The separate modes; False if there are some, but tempering is ruled out.
    flaw: Any = None
    doomed: bool = False  # Whether no number of steps would spare the run a warning.
    tail_power: float = np.inf  # The density falls as distance^−tail_power,
    heavy_tail: str | None = None  # as these words say.
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def geometry(self) -> Geometry:
        return self.tuning.geometry

    @property
    def max_steps(self) -> int:
        """The budget, in gradients for each chain. It follows their cost and not the clock."""
        dim, work = self.problem.layout.dim, self.problem.landscape.cost.work
        steps = _BUDGET_NANOSECONDS / (3 * dim + work / 4 + self.geometry.dense * dim**2 / 30)
        steps = np.clip(steps, _MIN_STEPS, _MAX_STEPS) / (_DOOMED if self.doomed else 1)
        return self.problem.settings.max_steps or int(steps)

    @property
    def warm_up_steps(self) -> int:
        """The warm-up's own budget. By default it is larger, as it has an eighth of the chains."""
        return self.problem.settings.max_steps or 2 * self.max_steps

    def retuned(self, **changes: Any) -> "State":
        """Change the tuning, but for what the user fixed, and put the ball outside the draws."""
        tuning, given = self.tuning._replace(**changes), self.problem.given
        geometry = tuning.geometry if given.scale is None else given
        centre = tuning.geometry.centre if given.centre is None else given.centre
        tuning = tuning._replace(geometry=geometry._replace(centre=centre))
        radii = self.chains.radii(tuning.geometry)
        radius = radii.max() + _BALL_MARGIN * (radii.max() - np.median(radii))
        radius = max(radius, np.median(radii) + _BALL_SDS * radii.std())
        radius *= _EXACT_BALL_FACTOR if tuning.scheme.loops else 1
        theta = radius / projection_radius(len(centre), tuning.step_size, tuning.gamma)
        theta = self.problem.settings.theta or float(theta) or 1.0
        return self._replace(tuning=tuning._replace(theta=theta))

    def doubting(self, *doubts: str | None) -> "State":
        """Add the warnings that are not None."""
        return self._replace(doubts=(*self.doubts, *filter(None, doubts)))

    def noting(self, *notes: str | None) -> "State":
        """Add lines to the summary."""
        return self._replace(notes=(*self.notes, *filter(None, notes)))
