"""Which draws go into an export, and in which chains."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import spaced
from jax_plmc._types import Numbers

_JOINED = 4  # Chains, as PyMC and Stan run.
_FEWEST = 4  # Draws of a chain, for ArviZ's diagnostics.
_LONG = 1000  # Draws of a chain. For more, it is better to thin than to drop chains.


class Selection(NamedTuple):
    """The chain and the draw that each place of an export takes, and the places' own labels."""

    chains: Numbers
    draws: Numbers
    labels: Mapping[str, Numbers]
    note: str | None = None

    def of(self, values: Numbers) -> np.ndarray:
        return np.asarray(values)[self.chains, self.draws]


def select(live: Numbers, length: int, most: int | None, grouped: bool) -> Selection:
    """Choose at most so many draws of the `live` chains. If `grouped`, neighbours shared a start.

    Such chains are joined end to end into a few long ones. Each then holds whole groups, so that
    ArviZ's R-hat compares groups, as nested R-hat does. Joining other chains would hide the ones
    that are stuck.
    """
    total = len(live) * length
    if most is None:
        return _as_they_are(live, np.arange(length))
    if grouped and min(most, total) >= _JOINED * _FEWEST:
        size = min(most, total) // _JOINED * _JOINED
        chains, draws = np.divmod(spaced(np.arange(total), size).reshape(_JOINED, -1), length)
        labels = {"chain": np.arange(_JOINED), "draw": np.arange(size // _JOINED)}
        note = f"Each chain joins draws of a quarter of the {len(live):,} chains that were run."
        return Selection(live[chains], draws, labels, note)
    some = spaced(live, min(max(most // min(length, _LONG), _JOINED), most))
    return _as_they_are(some, spaced(np.arange(length), most // len(some)))


def _as_they_are(chains: Numbers, draws: Numbers) -> Selection:
    return Selection(chains[:, None], draws, {"chain": chains, "draw": draws})
