"""Whether a stretch of draws shows chains that have settled."""

from typing import NamedTuple

import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._sample.fitting import widest_direction

MAX_DRIFT = 0.05
_MIN_PIECES = 64


class Mixing(NamedTuple):
    """The worst case over all features.

    Attributes:
        memory: The share of the variance that lies between the means of chains (or of pieces of
            them, if they are few). It is about the autocorrelation time over a piece's length.
        pieces: The number of pieces in one chain.
        drift: The change of the mean from the first quarter to the last, in standard deviations,
            less what noise explains.
    """

    memory: float
    pieces: int
    drift: float

    def time(self, length: int) -> float:
        """Return the autocorrelation time, which a short window understates by the last factor."""
        return self.memory * length / self.pieces / max(1 - self.memory / 1.5, 0.1)


def mixing_in(geometry: Geometry, draws: np.ndarray) -> Mixing:
    """Judge the entries, and two features that can be slower: the widest direction, and ‖y‖."""
    y = geometry.whiten(draws)
    y -= y.mean(axis=(0, 1))
    # Each half of the chains finds the direction for the other, or noise would look slow.
    halves = np.array_split(y, min(len(y), 2))
    axes = [widest_direction(half.reshape(-1, y.shape[2])) for half in halves]
    along = np.concatenate([half @ axis for half, axis in zip(halves, axes[::-1], strict=True)])
    return mixing_of(draws, np.stack([along, np.linalg.norm(y, axis=2)], axis=2))


def mixing_of(draws: np.ndarray, extra: np.ndarray | None = None) -> Mixing:
    """Judge the entries of draws shaped (chains, draws, d), their spreads, and `extra` features."""
    chains, length, dim = draws.shape
    pieces = max(min(-(-_MIN_PIECES // chains), length // 4), 1)
    parts = [draws[..., i : i + 64] for i in range(0, dim, 64)] + ([] if extra is None else [extra])
    memory, drift = 0.0, 0.0
    for part in parts:
        part = part - part.mean(axis=(0, 1), dtype=float)
        # Distances, unlike squares, are not ruled by a few draws far out in a tail.
        for feature in (part, np.abs(part)):
            variance = feature.var(axis=(0, 1))
            means = feature[:, length % pieces :].reshape(chains * pieces, -1, part.shape[2])
            share = np.nan_to_num(means.mean(axis=1).var(axis=0) / variance, nan=0.0)
            quarter = max(length // 4, 1)
            change = np.mean(feature[:, -quarter:] - feature[:, :quarter], axis=(0, 1))
            noise = np.sqrt(2 * np.minimum(4 * share / pieces, 1) / chains)
            memory = max(memory, share.max())
            drift = max(drift, np.nan_to_num(np.abs(change) / np.sqrt(variance) - 4 * noise).max())
    return Mixing(float(memory), pieces, float(drift))
