"""What a call may spend, and the share that each part of it gets.

It follows the price of a step on the device and never the clock, so that one key always gives the
same choices.
"""

from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._engine import Cost, prices
from jax_plmc._types import Scalar

AMPLE_ESS = 10_000
"""The effective sample size to aim at by default."""

CUT_IF_WARNING = 16
"""A run that will warn anyway gets this many times less of the budget."""

BURN_IN = 2.5
"""Autocorrelation times that copies of a chain take to part. That is five relaxation times."""

_LEAST_ESS = 2500  # To aim at, where a gradient is costly.
_MIN_STEPS = 5000
_MAX_STEPS = 600_000
_DRAWS = 100  # The run must be able to pay for twice so many trajectories.
_STEPS_FOR_A_DRAW = 40  # An effective one, on a target slow enough for the guess to matter.
_SHARE = 0.5  # Of the answer's cost, for a phase that the answer can do without.
_TRIFLE = 1 / 8  # Of what is cheap. Such a phase may always have so much.
_PATIENCE = 4  # Times the gradients that count as cheap, before a run keeps fewer draws.

# In nanoseconds.
_EACH_CHAIN = 1.5e8  # Under three minutes of two cores, for 1,024.
_CHEAP = 3e9  # For all chains: about what compilation takes.
_QUICK_SEARCH = 5e7  # For each stage of a round of the search for modes.
_THOROUGH_SEARCH = 1e9


class Aim(NamedTuple):
    """The size of the answer."""

    chains: int = 1024
    draws: int = _DRAWS  # Of each chain.
    ess: float | None = None  # None is the default, which gives way where it is costly.

    @property
    def steps(self) -> float:
        """A guess at the steps of all chains together, before their mixing is known."""
        return max(self.chains * self.draws, _STEPS_FOR_A_DRAW * (self.ess or _LEAST_ESS))


class Budget(NamedTuple):
    """What a call may spend, in gradients."""

    run: int  # For each chain.
    warm_up: int  # For each of the warm-up's chains.
    cheap: float = np.inf  # So many, of all chains together, take about as long as compilation.
    aim: Aim = Aim()

    @classmethod
    def of(
        cls,
        cost: Cost,
        platform: str,
        *,
        dense: bool,
        max_steps: int | None,
        traced: bool,
        will_warn: bool,
        aim: Aim,
    ) -> "Budget":
        """Price a step. The warm-up has an eighth of the run's chains, and twice its steps.

        Under `vmap` all data sets wait for the slowest, so a trace gets the least.
        """
        price = prices.of_step(cost, platform, dense)
        cheap = _CHEAP / price
        if max_steps:
            return cls(max_steps, max_steps, cheap, aim)
        steps = np.clip(_EACH_CHAIN / price, _MIN_STEPS, _MIN_STEPS if traced else _MAX_STEPS)
        steps = int(steps / CUT_IF_WARNING if will_warn else steps)
        return cls(steps, 2 * steps, cheap, aim)

    @property
    def to_arrive(self) -> float:
        """For bringing the chains to the mass."""
        return self.run / 3

    @property
    def for_a_trajectory(self) -> float:
        return self.run / (2 * _DRAWS)

    @property
    def for_a_window_in_one_mode(self) -> float:
        """If the chains need longer windows, separate modes become the likelier cause."""
        return max(self.run / 64, min(self.run / 4, 1024))

    @property
    def for_all_draws(self) -> float:
        """For all chains together, before the run keeps fewer draws."""
        return _PATIENCE * self.cheap

    @staticmethod
    def for_the_search(price: float, thorough: bool) -> int:
        """Return the points of this price that a stage of the search for modes may evaluate."""
        return int((_THOROUGH_SEARCH if thorough else _QUICK_SEARCH) / price)

    def for_the_answer(self, time: float, gradients: int = 1) -> float:
        """Return what the run will take, from the autocorrelation time and a step's gradients."""
        effective_draws = self.wanted_ess(time * gradients)
        burn_in = BURN_IN * time * self.aim.chains
        steps = burn_in + max(effective_draws * time, self.aim.chains * self.aim.draws)
        return float(steps * gradients)

    def for_an_optional_phase(self, time: float, gradients: int = 1) -> float:
        """Return its share of that."""
        return max(_SHARE * self.for_the_answer(time, gradients), _TRIFLE * self.cheap)

    def wanted_ess(self, gradients_per_effective_draw: Scalar) -> Scalar:
        """Return the user's effective sample size, or else the affordable one."""
        return self.aim.ess or self.affordable_ess(gradients_per_effective_draw)

    def affordable_ess(self, gradients_per_effective_draw: Scalar) -> Scalar:
        """Return the effective sample size that comes cheap, within the default's range."""
        ess = self.cheap / gradients_per_effective_draw
        xp = array_module(ess)
        return xp.fmin(xp.maximum(ess, _LEAST_ESS), AMPLE_ESS)
