"""Whether the draws reach as far down each neck as the mass does.

Let each draw next to a threshold far down a neck jump over it, along the hub. By detailed balance,
a Metropolis test would pass as many jumps outwards as inwards. If mass is missing beyond the
threshold, more pass outwards, in the ratio of what should lie there to what does. That holds for
any form of the scale, and whatever map carries the other entries along. But a map that has kept the
chains out would stop the jumps too, so it is mended by a fit to the deepest draws alone. Each
half of the chains jumps by the other half's fit, as one that depends on the jumper has no balance.
"""

import itertools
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
_JUMP = 0.4  # Standard deviations of the hub, at most.
_JUMPERS = 12 * PROBES  # Draws on each side of a threshold, at most.
_STEEP = 0.5  # The rate of a scale whose neck can hold chains back.
_PIECES = 128  # Of chains, at least, whose scatter gives the standard error.
_FITTED = 8 * PROBES  # Draws.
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


def check_necks(target: Evaluator, maps: Maps, draws: Numbers) -> Findings:
    """Look for missing mass in the neck of each hub, from draws shaped (chains, draws, d)."""
    x = np.asarray(draws).reshape(-1, draws.shape[2])
    if _DEEPEST * len(x) < 2 * _FEWEST:
        return {}
    tails = np.unique(np.maximum(_TAILS, _FEWEST / len(x)))
    pieces = max(len(draws), _PIECES)
    for hub, side in _ends(target, maps, x):
        mended = _mended_for_each_half(target, maps, x, hub, side)
        for tail in tails:
            if _flows(target, mended, x, hub, side, tail, pieces).lack_mass:
                end = "lowest" if side < 0 else "highest"
                return {"short_of_a_neck": finding(True, entry=hub, end=end)}
    return {}


def _flows(
    target: Evaluator,
    mended: list[Maps],
    x: np.ndarray,
    hub: int,
    side: float,
    tail: float,
    pieces: int,
) -> Flows:
    """Measure the flows over the threshold that has this share of the rows of `x` beyond it."""
    depth = side * x[:, hub].astype(float)
    deep, threshold = np.quantile(depth, [1 - _DEEPEST, 1 - tail])
    length = min(_JUMP * depth.std(), threshold - deep)  # Next to a wall, a neck is short.
    jump = side * length * (np.arange(x.shape[1]) == hub)

    def chances(maps: Maps, rows: np.ndarray, jump: np.ndarray) -> np.ndarray:
        u = maps.backward(x[rows].astype(float))
        (before, after), _ = target.through(maps).where_valid(np.stack([u, u + jump]))
        return np.nan_to_num(np.exp(np.minimum(before - after, 0)))

    def flow(jumpers: np.ndarray, jump: np.ndarray) -> np.ndarray:
        rows = spaced(np.flatnonzero(jumpers), affordable(_JUMPERS, x.shape[1], points_each=2))
        halves = np.split(rows, [np.searchsorted(rows, len(x) / 2)])
        passes = np.concatenate([chances(*own, jump) for own in zip(mended, halves, strict=True)])
        return np.bincount(rows * pieces // len(x), passes * jumpers.mean() / len(rows), pieces)

    near = abs(depth - threshold) < length
    inside = depth <= threshold
    return Flows(flow(near & inside, jump), flow(near & ~inside, -jump))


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


def _mended_for_each_half(
    target: Evaluator, maps: Maps, x: np.ndarray, hub: int, side: float
) -> list[Maps]:
    return [_mended(target, maps, other, hub, side) for other in np.array_split(x, 2)[::-1]]


def _mended(target: Evaluator, maps: Maps, x: np.ndarray, hub: int, side: float) -> Maps:
    """Add a map for what these leave undone among the deepest draws, where any scale is smooth."""
    if not 1 < x.shape[1] <= VAST:
        return maps
    depth = side * x[:, hub]
    deepest = np.flatnonzero(depth >= np.quantile(depth, 1 - _DEEPEST))
    u = maps.backward(x[spaced(deepest, _FITTED)].astype(float))
    cloud = Cloud.at(target.through(maps), u)
    return Maps((fit_entries(cloud, [hub]), *maps.parts)) if len(cloud.x) > PROBES // 2 else maps
