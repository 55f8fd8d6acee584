"""What a window gives the controllers, and what they make of it together."""

from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.curvature import Curvature
from jax_plmc._adapt.mixing import Mixing
from jax_plmc._adapt.population import Window
from jax_plmc._types import Count, Flag
from jax_plmc.kernels import Tuning

STEADY = 1.5
"""A change of the scales or the step by a smaller factor leaves a window's lessons valid."""

FEW_WINDOWS = 4
"""What has not come to rest after so many needs longer windows, or a longer trajectory."""


class Evidence(NamedTuple):
    """One window, and the settings under which it ran."""

    tuning: Tuning
    curvature: Curvature
    window: Window
    mixing: Mixing
    length: Count  # In steps.
    number: Count  # Of windows before it.
    arrived: Flag  # Whether the chains had reached the mass before it.
    gradients: Count  # Of each chain, since the warm-up began.

    @property
    def shows_mixing(self) -> Flag:
        """Whether `mixing` was measured."""
        return self.arrived & ~self.window.failed


class Verdict(NamedTuple):
    """What the controllers make of a window. With the defaults, nothing follows from it."""

    steady: Flag = np.False_  # The step was about right.
    lengthen: Flag = np.False_  # The trajectory should double.
    out_of_budget: Flag = np.False_
    done: Flag = np.False_  # It was the last, and its settings stay.
