"""Whether the draws reach as far down each neck as the mass does.

Let each draw next to a threshold far down a neck jump over it, along the hub. By detailed balance,
a Metropolis test would pass as many jumps outwards as inwards. If mass is missing beyond the
threshold, more pass outwards, in the ratio of what should lie there to what does. That holds for
any form of the scale, and whatever map carries the other entries along. But a map that has kept the
chains out would stop the jumps too, so a poor one is mended by a fit to the deepest draws alone.
Each half of the chains jumps by the other's map, as one that depends on the jumper has no balance.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.coupling.basis import find_scales
from jax_plmc._adapt.coupling.cloud import Cloud
from jax_plmc._adapt.coupling.finish import MAX_HUBS
from jax_plmc._adapt.coupling.regression import fit_entries
from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings import NEGLIGIBLE, PROBES, VAST, Findings, affordable, finding
from jax_plmc._space import Maps
from jax_plmc._types import Numbers

_TAILS = 0.0002, 0.002  # The share of the draws beyond each threshold,
_FEWEST = 16  # or so many if that is more.
_DEEPEST = 0.02  # The share of the draws that mends the map.
_JUMP = 0.4  # Standard deviations of the hub, at most,
_LEAP = 2.0  # but in a tail that is longer than so many, the draws also jump its whole length.
_JUMPERS = 12 * PROBES  # Draws on each side of a threshold, at most.
_STEEP = 0.5  # The rate of a scale whose neck can hold chains back.
_PIECES = 128  # Of chains, at least, whose scatter gives the standard error.
_FITTED = 8 * PROBES  # Draws.
_SMOOTH = 1.0  # A scatter in the rises of U, at which most jumps pass that any map would let pass.
_SURE = 4.0  # Standard errors.
_LACKING = 2.0  # The ratio of the two flows that is worth a warning.


class Flows(NamedTuple):
    """The share of all draws whose jumps would pass a threshold, from each piece of a chain."""

    outwards: np.ndarray
    inwards: np.ndarray

    @property
    def lack_mass(self) -> bool:
        """Whether the net flow is beyond chance, and large enough to matter."""
        net = self.outwards - self.inwards
        error = np.sqrt(len(net) * net.var())
        lopsided = self.outwards.sum() > _LACKING * self.inwards.sum()
        return bool(lopsided and net.sum() > max(_SURE * error, NEGLIGIBLE))


class _Threshold(NamedTuple):
    """A depth of a hub, and the draws that a jump would take over it."""

    jump: np.ndarray  # Outwards.
    inside: np.ndarray  # A mark for each draw.
    outside: np.ndarray

    @classmethod
    def at(cls, x: np.ndarray, hub: int, side: float, tail: float, most: float) -> "_Threshold":
        """Return the one that has this share of the rows of `x` beyond it."""
        depth = side * x[:, hub].astype(float)
        threshold = np.quantile(depth, 1 - tail)
        length = min(most * depth.std(), _length_of_a_neck(depth, tail))
        jump = side * length * (np.arange(x.shape[1]) == hub)
        near = abs(depth - threshold) < length
        return cls(jump, near & (depth <= threshold), near & (depth > threshold))


def _length_of_a_neck(depth: np.ndarray, tail: float) -> float:
    """Return the way from where the deepest draws begin to a threshold. By a wall it is short."""
    return float(np.ptp(np.quantile(depth, [1 - _DEEPEST, 1 - tail])))


def check_necks(target: Evaluator, maps: Maps, draws: Numbers) -> Findings:
    """Look for missing mass in the neck of each hub, from draws shaped (chains, draws, d)."""
    x = np.asarray(draws).reshape(-1, draws.shape[2])
    if _DEEPEST * len(x) < 2 * _FEWEST:
        return {}
    tails = np.unique(np.maximum(_TAILS, _FEWEST / len(x)))
    pieces = max(len(draws), _PIECES)
    for hub, side in _ends(target, maps, x):
        if any(flows.lack_mass for flows in _tests(target, maps, x, hub, side, tails, pieces)):
            end = "lowest" if side < 0 else "highest"
            return {"short_of_a_neck": finding(True, entry=hub, end=end)}
    return {}


def _tests(
    target: Evaluator,
    maps: Maps,
    x: np.ndarray,
    hub: int,
    side: float,
    tails: np.ndarray,
    pieces: int,
) -> Iterator[Flows]:
    """Yield the flows over each threshold. Draws that thin out slowly show only in long jumps."""
    is_long = _length_of_a_neck(side * x[:, hub], tails[0]) > _LEAP * x[:, hub].std()
    others = [_Half(target, maps, half, hub, side) for half in np.array_split(x, 2)[::-1]]
    for most in [_JUMP, np.inf] if is_long else [_JUMP]:
        carriers = [other.smoothest(tails[0], most) for other in others]
        for tail in tails:
            yield _flows(target, carriers, x, _Threshold.at(x, hub, side, tail, most), pieces)


def _flows(
    target: Evaluator, carriers: list[Maps], x: np.ndarray, threshold: _Threshold, pieces: int
) -> Flows:
    def flow(jumpers: np.ndarray, jump: np.ndarray) -> np.ndarray:
        rows = spaced(np.flatnonzero(jumpers), affordable(_JUMPERS, x.shape[1], points_each=2))
        halves = np.split(rows, [np.searchsorted(rows, len(x) / 2)])
        rises = [
            _rises(target, maps, x[half], jump) for maps, half in zip(carriers, halves, strict=True)
        ]
        passes = np.nan_to_num(np.exp(-np.maximum(np.concatenate(rises), 0)))
        return np.bincount(rows * pieces // len(x), passes * jumpers.mean() / len(rows), pieces)

    return Flows(flow(threshold.inside, threshold.jump), flow(threshold.outside, -threshold.jump))


def _rises(target: Evaluator, maps: Maps, x: np.ndarray, jump: np.ndarray) -> np.ndarray:
    """Return the change of the potential of u in each draw's jump."""
    u = maps.backward(x.astype(float))
    return np.asarray(target.through(maps).rises(u, u + jump))


def _ends(target: Evaluator, maps: Maps, x: Numbers) -> list[tuple[int, float]]:
    """Return hubs and signs: both ends of a map's hubs, or else the narrow end of a steep scale.

    Where a ridge bends away from a map, that is as hard to enter as any neck.
    """
    if maps:
        return list(itertools.product(maps.parts[0].hubs, [-1, 1]))
    if x.shape[1] > VAST:
        return []
    cloud = Cloud.at(target, spaced(x, _FITTED))
    rates = find_scales(target, cloud, MAX_HUBS) if len(cloud.x) else {}
    return [(hub, np.sign(rate)) for hub, rate in rates.items() if abs(rate) > _STEEP]


@dataclasses.dataclass
class _Half:
    """The draws of half of the chains, which choose a map for the jumps of the others."""

    target: Evaluator
    maps: Maps
    x: np.ndarray
    hub: int
    side: float

    def smoothest(self, tail: float, most: float) -> Maps:
        """Return the maps as they are, unless jumps by them are rough and others do better.

        With a perfect map the rise of the potential depends on the hub alone. A fit for each entry
        can be far worse than none, where the entries hang together or are very many.
        """
        threshold = _Threshold.at(self.x, self.hub, self.side, tail, most)
        jumpers = self.x[spaced(np.flatnonzero(threshold.inside), 2 * PROBES)]

        def scatter(maps: Maps) -> float:
            rises = _rises(self.target, maps, jumpers, threshold.jump)
            rises = rises[np.isfinite(rises)]
            return float(np.ptp(np.quantile(rises, [0.16, 0.84])) / 2) if len(rises) else np.inf

        if (own := scatter(self.maps)) < _SMOOTH:
            return self.maps
        rivals = [self.mended, self.maps, Maps()]
        return rivals[np.argmin([scatter(self.mended), own, scatter(Maps())])]

    @functools.cached_property
    def mended(self) -> Maps:
        """With a map for what these leave undone among the deepest draws, where all is smooth."""
        if not 1 < self.x.shape[1] <= VAST:
            return self.maps
        depth = self.side * self.x[:, self.hub]
        deepest = np.flatnonzero(depth >= np.quantile(depth, 1 - _DEEPEST))
        u = self.maps.backward(self.x[spaced(deepest, _FITTED)].astype(float))
        cloud = Cloud.at(self.target.through(self.maps), u)
        if len(cloud.x) <= PROBES // 2:
            return self.maps
        return Maps((fit_entries(cloud, [self.hub]), *self.maps.parts))
