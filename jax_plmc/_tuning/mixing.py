"""Whether a stretch of draws shows chains that have settled."""

from typing import NamedTuple

import numpy as np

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
