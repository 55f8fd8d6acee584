"""What a run returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_plmc._driver.export import to_arviz
from jax_plmc._driver.job import Chains, Job
from jax_plmc._driver.loop import segment_length
from jax_plmc._driver.simulate import Outcome
from jax_plmc._driver.summary import summarise
from jax_plmc._positions import Position, array_module
from jax_plmc.kernels import Kernel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The draws and diagnostics of a run. Chains that diverged count in no average or rate.

    Attributes:
        draws: The position's pytree, each leaf shaped `(chains, draws, ...)`.
        chains: The final `Chains`. As `start`, with the same key, they continue the run.
        means: Each observable's average over chains and over all steps after burn-in.
        standard_errors: The Monte Carlo standard errors of `means`.
        projection_rate: The share of steps after burn-in that were projected.
        diverged: One flag for each chain: it met a non-finite value.
        acceptance_rate: The share of proposals accepted; None for an unadjusted kernel.
        kernel: From `sample`: the tuned kernel.
        bias: From `sample`: the estimated step-size bias, in standard deviations of the target.
        num_superchains: From `sample`: the number of groups of chains that shared a start.
    """

    draws: Position
    chains: Chains
    means: dict[str, Any]
    standard_errors: dict[str, Any]
    projection_rate: Array
    diverged: Array
    acceptance_rate: Array | None = None
    kernel: Kernel | None = None
    bias: float | None = None
    num_superchains: int | None = dataclasses.field(default=None, metadata={"static": True})

    def summary(self, max_rows: int = 12) -> str:
        """Return a table of the parameters and diagnostics, cut to about `max_rows` rows."""
        return summarise(self, max_rows)

    def to_arviz(self, transform: Callable[[Position], Position] | None = None) -> Any:
        """Return the installed ArviZ's own object: `InferenceData` in 0.x, a `DataTree` in 1.x.

        Chains that diverged are left out; the others keep their numbers. `transform`, such as the
        `constrain` of `from_numpyro`, is applied to all the draws first.
        """
        return to_arviz(
            transform(self.draws) if transform else self.draws, np.asarray(self.diverged)
        )

    def __repr__(self) -> str:
        return f"<Result: draws of shape {jax.tree.map(np.shape, self.draws)}; see .summary()>"


def make_result(job: Job, outcome: Outcome) -> Result:
    """Pool the chains' counts and sums, and give the positions their own structure back."""
    xp, carry = array_module(outcome), outcome.carry
    live, steps = ~outcome.diverged, job.num_steps - job.burn_in

    def rate(name: str) -> Any:
        if name not in carry.counts:
            return None
        share = xp.where(live, carry.counts[name], 0) / max(steps, 1)
        return (share.sum() / xp.maximum(live.sum(), 1)).astype(job.layout.dtype)

    with jax.numpy_dtype_promotion("standard"):
        pooled = jax.tree.map(lambda sums: _pool(sums, live, steps), carry.sums)
        projected, accepted = rate("projected"), rate("accepted")
    means, errors = (jax.tree.map(lambda _, pair, i=i: pair[i], carry.sums, pooled) for i in (0, 1))
    chains = outcome.chains
    return Result(
        draws=job.layout.unravel(outcome.draws),
        chains=dataclasses.replace(chains, positions=job.layout.unravel(chains.positions)),
        means=means,
        standard_errors=errors,
        projection_rate=projected,
        diverged=outcome.diverged,
        acceptance_rate=accepted,
    )


def _pool(sums: Any, live: Any, steps: int) -> tuple[Any, Any]:
    """Return a mean and its standard error from sums shaped (chains, segments, ...).

    Chains are independent, so the spread of their means gives the error whatever the
    autocorrelation. A few chains are cut into segments, which are taken to be independent too.
    """
    xp, dtype, segments = array_module((sums, live)), sums.dtype, sums.shape[1]
    length = segment_length(steps, segments)
    lengths = np.clip(steps - length * np.arange(segments), 0, length)
    weights = live[:, None] * (lengths[None] / steps).astype(float if xp is np else dtype)
    weights = weights.reshape(sums.shape[:2] + (1,) * (sums.ndim - 2))
    shares = xp.where(weights > 0, sums, 0).astype(xp.result_type(weights, dtype)) / steps
    terms = live.sum() * math.ceil(steps / length)
    with np.errstate(all="ignore"):  # With no chain left, NaN is the answer.
        mean = shares.sum(axis=(0, 1)) / live.sum()
        squares = xp.sum(xp.abs(shares - weights * mean[None, None]) ** 2, axis=(0, 1))
        error = xp.sqrt(squares * terms / (terms - 1)) / live.sum()
    return mean.astype(dtype), error.astype(dtype)
