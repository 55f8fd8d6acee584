"""Whether a stretch of draws shows chains that have settled."""

from typing import NamedTuple

import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._results import moments_of

MAX_DRIFT = 0.05
_MAX_MEMORY = 0.3  # A window is then six relaxation times long.


class Mixing(NamedTuple):
    """The worst memory and drift over all features, as in `Moments`, and what follows from them."""

    memory: float
    drift: float
    time: float  # The autocorrelation time, in steps.
    width: float  # The standard deviation of y in its widest direction.

    @property
    def settled(self) -> bool:
        return self.memory < _MAX_MEMORY and self.drift < MAX_DRIFT


def mixing_in(geometry: Geometry, draws: np.ndarray, length: int) -> Mixing:
    """Judge the entries, and two features that can be slower: the widest direction, and ‖y‖."""
    single = Geometry(*(a if a is None else a.astype(draws.dtype) for a in geometry))
    y = single.whiten(draws)
    y -= y.mean(axis=(0, 1))
    # Each half of the chains finds the direction for the other, or noise would look slow.
    halves = np.array_split(y, min(len(y), 2))
    axes = [_widest_direction(half[:, ::2].reshape(-1, y.shape[2])) for half in halves]
    along = np.concatenate([half @ axis for half, axis in zip(halves, axes[::-1], strict=True)])
    extra = np.stack([along, np.sqrt(np.einsum("cnd,cnd->cn", y, y))], axis=2)
    found = [moments_of(features) for features in (draws, extra)]
    memory = max(np.nan_to_num(part.memory, nan=1.0).max() for part in found)
    drift = max(np.nan_to_num(part.drift).max() for part in found)
    # A short window understates the time, by about the last factor.
    time = memory * length * len(draws) / found[0].pieces / max(1 - memory / 1.5, 0.1)
    return Mixing(float(memory), float(drift), float(time), float(along.std()))


def _widest_direction(rows: np.ndarray) -> np.ndarray:
    """Return the direction in which centred rows vary most, by power iteration."""
    direction = rows[0] + 1e-15
    for _ in range(10):
        direction = (rows @ (direction / np.linalg.norm(direction))) @ rows + 1e-15
    return direction / np.linalg.norm(direction)
