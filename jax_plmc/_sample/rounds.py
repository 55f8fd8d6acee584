"""What the rounds of a run have given so far, and the costly checks of their draws."""

import dataclasses
import functools

from jax_plmc._adapt import check_necks
from jax_plmc._engine import Job, Outcome
from jax_plmc._findings import Findings, check_chains, check_pits
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.saved import Tuned
from jax_plmc.kernels import PROJECTED_MALT

_RECENT = 4  # Draws of each chain, which show where it has come to rest.


@dataclasses.dataclass(frozen=True)
class Rounds:
    """All the rounds since a warm-up, as if they were one."""

    problem: Problem  # With the warm-up's anchors.
    tuned: Tuned
    job: Job
    outcome: Outcome
    groups: int | None  # Of chains that shared their start.
    wasted: int = 0  # Gradients, of earlier warm-ups and their runs.

    @property
    def gradients_of_each_chain(self) -> int:
        return self.job.num_steps * self.job.stepper.gradients

    @property
    def projected(self) -> float:
        """The share of the steps after the burn-in."""
        steps = self.job.num_steps - self.job.burn_in
        return float(self.outcome.carry.counts["projected"].mean() / steps)

    @property
    def gradients(self) -> int:
        drawing = self.gradients_of_each_chain * self.job.num_chains
        return int(self.wasted + self.tuned.gradients + drawing)

    @functools.cached_property
    def of_the_chains(self) -> Findings:
        """Any that diverged, stuck or met the ball, and any mass that the float type loses."""
        return check_chains(self.problem.target, self.job, self.outcome)

    @functools.cached_property
    def in_the_necks(self) -> Findings:
        """Any missing mass. That takes many fits, so it waits until something depends on it."""
        tuning = self.tuned.tuning
        if not (self.tuned.settled and tuning.scheme.adjusted):
            return {}
        if self.problem.layout.periods or self.outcome.diverged.any():
            return {}
        return check_necks(self.problem.target.folded(tuning.fold), tuning.maps, self.outcome.draws)

    @functools.cached_property
    def in_pits(self) -> Findings:
        """Any chains that rounding has caught, as a cause of what else has gone wrong."""
        is_exact = self.tuned.tuning.scheme is PROJECTED_MALT
        if not (is_exact and self.tuned.settled) or self.outcome.diverged.any():
            return {}
        return check_pits(self.problem.target, self.outcome.draws[:, -_RECENT:])
