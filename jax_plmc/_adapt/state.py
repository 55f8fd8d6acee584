"""What the adaptation is given, and what it carries from one window to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.mixing import Mixing
from jax_plmc._adapt.population import DRAWS, Population, Window
from jax_plmc._adapt.step_size import Curvature
from jax_plmc._adapt.tuning import Tuning
from jax_plmc._engine import Evaluator
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Flag, Numbers, Scalar


class Limits(NamedTuple):
    """The budgets, in gradients for each chain, and what the user has fixed."""

    run_steps: int
    warm_up_steps: int
    kind: str | None = None
    geometry: Geometry = Geometry()
    step_size: Scalar | None = None
    theta: Scalar | None = None
    gamma: Scalar | None = None
    coupling: bool | None = False  # Whether to fit a coupling map, or None for where it pays.
    effort: float = np.inf  # The gradients of all chains together that count as cheap.


def imposed(given: Geometry, fitted: Geometry) -> Geometry:
    """Return a geometry with the user's centre and preconditioner, where there are any."""
    centre = fitted.centre if given.centre is None else given.centre
    return (fitted if given.scale is None else given)._replace(centre=centre)


class Setup(NamedTuple):
    """What stays the same from window to window. `run` takes so many steps of the chains."""

    target: Evaluator
    run: Callable[[Tuning, Population, Count], Window]
    rng: np.random.Generator  # For the directions of probes.
    starts: Numbers
    limits: Limits


class Schedule(NamedTuple):
    """Where the sequence of windows stands."""

    length: Count = DRAWS
    windows: Count = 0
    level: Scalar = np.inf  # The mean of U at the end of the last window.
    step_cap: Scalar = np.inf  # On the step times the curvature.
    arrived: Flag = np.False_
    done: Flag = np.False_


class Adaptation(NamedTuple):
    """The chains, their settings, and what was last measured of them."""

    tuning: Tuning
    chains: Population
    curvature: Curvature = Curvature()
    mixing: Mixing = Mixing()
    schedule: Schedule = Schedule()
