"""What a tempered run shows of its ladder, and the normalising constant."""

from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._types import Numbers, PyTree
from jax_plmc.kernels import Ladder, Stepper, Traffic


class Tempering(NamedTuple):
    """The diagnostics of a tempered run, after burn-in.

    Attributes:
        betas: The rungs, from the reference at 0 to the target at 1.
        swap_rates: The probability of a swap between each rung and the next.
        round_trips: How many draws of the reference reached the target, in all chains.
    """

    betas: Numbers
    swap_rates: Numbers
    round_trips: Numbers


def log_ratios(ladder: Ladder, traffic: Traffic) -> Numbers:
    """Return ln(Zₖ₊₁ / Zₖ) for each pair of rungs, from sums or means over all chains."""
    xp = array_module(traffic)
    return ladder.offsets + xp.log(traffic.upward) - xp.log(traffic.downward)


@np.errstate(all="ignore")
def read_ladder(
    stepper: Stepper, sums: Traffic, steps: int, groups: int | None
) -> dict[str, PyTree]:
    """Return the fields of a `Result`, from sums shaped (chains, segments, ...).

    The error of ln Z is the spread of its first-order change over independent units: groups of
    chains that shared a start or, with no groups, chains and their segments.
    """
    xp, chains, ladder = array_module(sums), len(sums.swapped), stepper.parameters
    rows = [a.reshape(-1, *a.shape[2:]).astype(float if xp is np else a.dtype) for a in sums]
    each, total = Traffic(*rows), Traffic(*(a.sum(axis=0) for a in rows))
    shares = (each.upward / total.upward[None] - each.downward / total.downward[None]).sum(axis=1)
    shares = shares.reshape(groups, -1).sum(axis=1) if groups else shares
    error = xp.sqrt(xp.sum(shares**2) * len(shares) / (len(shares) - 1))
    found = Tempering(ladder.betas, total.swapped / (chains * max(steps, 1)), total.round_trips)
    log_z = log_ratios(ladder, total).sum() + stepper.geometry.log_jacobian()  # From y to x.
    log_z += stepper.fold.log_excess()
    return {"log_z": log_z, "log_z_error": error, "tempering": found}
