"""The few chains of the warm-up, and the rule for those that go astray."""

from typing import NamedTuple

import jax
import numpy as np

from jax_plmc._arrays import array_module, spaced, stand_ins
from jax_plmc._engine import Evaluator, Job, Outcome
from jax_plmc._findings import affordable
from jax_plmc._space import Maps
from jax_plmc._tracing import thaw
from jax_plmc._types import Count, Flag, Numbers, PyTree
from jax_plmc.kernels import TEMPERED, Rungs

DRAWS = 32
"""Of each chain, in a window. The first windows have as many steps."""

FEWEST_DRAWS = 8
"""Of a chain, to show its autocorrelation."""


def draws_for(chains: int, dim: int) -> int:
    """Return how many draws of each chain a window keeps: fewer, of a very large position."""
    return 2 ** int(np.log2(affordable(DRAWS, dim // 4 + 1, chains, least=FEWEST_DRAWS)))


class Window(NamedTuple):
    """What a stretch of steps showed, for each chain."""

    draws: Numbers
    x: Numbers  # The last position,
    value: Numbers  # and U there, which is inf for a chain that diverged.
    sound: Numbers  # Whether it ended among the others.
    accepted: Numbers  # A share of the steps.
    projected: Numbers  # A share of the late steps.
    memory: PyTree = None  # The scheme's own,
    statistics: PyTree = None  # and its statistics, as means over all chains.

    @property
    def failed(self) -> Flag:
        """Whether most chains went astray."""
        return self.sound.mean() < 0.5


class Population(NamedTuple):
    """Where the chains are, and where they have been."""

    x: Numbers
    cloud: Numbers  # Recent draws, in order of chain.
    outliers: Numbers  # Where a chain was when it was replaced, or NaN. Each may mark a mode.
    steps: Count = 0  # The gradients that each chain has taken.
    rungs: Rungs | None = None  # Under tempering, the rest of each ladder.

    @classmethod
    def at(cls, x: Numbers, points: int, steps: Count = 0) -> "Population":
        """Start chains, with a cloud of the size that windows will give."""
        copies = np.arange(len(x)).repeat(DRAWS - DRAWS // 4)
        return cls(x, x[spaced(copies, points)], np.full(x.shape, np.nan, x.dtype), steps)

    def remapped(self, old: Maps, new: Maps) -> "Population":
        """Return the same chains in the variables of other maps."""

        def moved(u: Numbers) -> Numbers:
            return new.backward(old.forward(u))

        return self._replace(
            x=moved(self.x), cloud=moved(self.cloud), outliers=moved(self.outliers)
        )


def window_of(job: Job, outcome: Outcome, target: Evaluator) -> Window:
    """Sum up a finished job, and count its gradients."""
    xp = target.xp
    carry = outcome.carry
    scheme = job.stepper.scheme
    maps = job.stepper.maps
    x = maps.backward(outcome.chains.positions)
    target.gradients += (
        1.0 * job.num_steps * scheme.gradients(thaw(job.stepper.parameters)) * len(x)
    )

    seen = target.as_tuned(job.stepper)
    value = carry.memory.value if scheme.only_caches else seen.where_valid(x)[0]
    value = xp.where(outcome.diverged, np.inf, value)
    steps = xp.maximum(job.num_steps, 1)
    projected = carry.counts["projected_late"] / (steps - steps // 2)
    # Heights differ among modes, and a ladder frees its own chains.
    sound = value < np.inf if scheme is TEMPERED else typical(value) & (projected < 0.5)
    return Window(
        draws=maps.backward(outcome.draws),
        x=x,
        value=value,
        sound=sound,
        accepted=carry.counts.get("accepted", xp.full(len(x), steps)) / steps,
        projected=projected,
        memory=carry.memory,
        statistics=jax.tree.map(lambda a: a.sum(1, float).mean(0) / steps, carry.statistics[0]),
    )


def typical(value: Numbers) -> Numbers:
    """Mark the values of U that are finite and not far above the rest."""
    xp = array_module(value)
    finite = xp.isfinite(value)
    ordered = xp.sort(xp.where(finite, value, np.inf))
    count = finite.sum()
    low = ordered[count // 4]
    middle = ordered[count // 2]
    return finite & (value <= middle + 12 * (middle - low) + 15)


def mended(outliers: Numbers, window: Window, points: int) -> tuple[Population, Window]:
    """Replace the chains that are not sound by copies, and note where they were."""
    xp = array_module(window)
    sound = window.sound
    rows = stand_ins(window.sound)
    outliers = outliers[np.arange(len(rows)) % len(outliers)]
    outliers = xp.where((~sound & xp.isfinite(window.value))[:, None], window.x, outliers)
    window = window._replace(draws=window.draws[rows], x=window.x[rows], value=window.value[rows])
    late = window.draws[:, window.draws.shape[1] // 4 :].reshape(-1, window.x.shape[1])
    return Population(window.x, spaced(late, points), outliers), window
