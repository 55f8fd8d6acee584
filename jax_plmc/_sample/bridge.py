"""ln Z of a folded target, which has separate modes and yet no ladder to give it."""

import numpy as np

from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES, affordable
from jax_plmc._results import Tempering
from jax_plmc._types import Numbers, PyTree
from jax_plmc.kernels import Tuning

_POINTS = 8192  # Of the chains, and as many of the Gaussian.
_ROUNDS = 20
_OVERLAP = 16  # Points' worth, without which the estimate and its error are both unsound.


def bridged(
    target: Evaluator, tuning: Tuning, draws: Numbers, rng: np.random.Generator
) -> dict[str, PyTree]:
    """Return a `Result`'s fields, by Bennett's bridge from the preconditioner's own Gaussian.

    That is a ladder of two rungs, which make no swaps. If they hardly overlap, there are none.
    """
    dim = draws.shape[2]
    size = affordable(_POINTS, dim, points_each=2)
    y = tuning.map.backward(spaced(draws.reshape(-1, dim), size).astype(float))
    y = np.stack([rng.standard_normal(y.shape), y])
    value, _ = target.as_tuned(tuning).where_valid(tuning.geometry.forward(y))
    of_gaussian, of_chains = np.sum(y**2, axis=2) / 2 - value

    offset = np.median(of_chains)
    for _ in range(_ROUNDS):
        upward = 1 / (1 + np.exp(offset - of_gaussian))
        downward = 1 / (1 + np.exp(of_chains - offset))
        offset += np.log(upward.mean() / downward.mean())
    if not upward.sum() > _OVERLAP:
        return {}

    shares = upward / upward.sum() - downward / downward.sum()
    pieces = [piece.sum() for piece in np.array_split(shares, PROBES)]  # Of whole chains, or long.
    volume = tuning.geometry.log_jacobian() + dim * np.log(2 * np.pi) / 2
    swap_rate = np.exp(np.minimum(of_gaussian - of_chains, 0)).mean()
    return {
        "log_z": offset + volume + tuning.fold.log_excess(),
        "log_z_error": np.std(pieces, ddof=1) * PROBES**0.5,
        "tempering": Tempering(np.arange(2.0), np.array([swap_rate]), np.zeros(())),
    }
