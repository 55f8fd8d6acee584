"""Whether the draws reach as far down each neck as the mass does.

Let each draw next to a threshold far down a neck jump over it, along the hub. By detailed balance,
a Metropolis test would pass as many jumps outwards as inwards. If mass is missing beyond the
threshold, more pass outwards, in the ratio of what should lie there to what does. That holds for
any form of the scale, and whatever map carries the other entries along. But a map that has kept the
chains out would stop the jumps too, so it is mended by a fit to the deepest draws alone.
"""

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
_JUMP = 0.4  # Standard deviations of the hub.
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
    for hub, side in _necks(target, maps, x).items():
        jump = side * _JUMP * x[:, hub].std(dtype=float) * (np.arange(x.shape[1]) == hub)
        mended = _mended(target, maps, x, hub, side)
        for tail in tails:
            if flows_over(target, mended, x, jump, tail, pieces).lack_mass:
                end = "lowest" if side < 0 else "highest"
                return {"short_of_a_neck": finding(True, entry=hub, end=end)}
    return {}


def flows_over(
    target: Evaluator, maps: Maps, x: np.ndarray, jump: np.ndarray, tail: float, pieces: int
) -> Flows:
    """Measure the flows over the threshold that has this share of the rows of `x` beyond it."""
    hub = np.flatnonzero(jump)[0]
    depth = x[:, hub] / jump[hub]
    depth -= np.quantile(depth, 1 - tail)
    near = np.flatnonzero(abs(depth) < 1)
    rows = spaced(near, affordable(PROBES**2, x.shape[1], points_each=2))
    inside = depth[rows] <= 0

    u = maps.backward(x[rows].astype(float))
    jumped = u + np.where(inside, 1, -1)[:, None] * jump
    (before, after), _ = target.through(maps).where_valid(np.stack([u, jumped]))
    passes = np.nan_to_num(np.exp(np.minimum(before - after, 0)))
    shares = passes * len(near) / len(rows) / len(x)
    piece = rows * pieces // len(x)
    return Flows(*(np.bincount(piece, shares * side, pieces) for side in (inside, ~inside)))


def _necks(target: Evaluator, maps: Maps, x: Numbers) -> dict[int, float]:
    """Return each hub, and the sign of the side on which the other entries have less room."""
    x = spaced(x, affordable(_FITTED, x.shape[1])).astype(float)
    if not maps:
        cloud = Cloud.at(target, x) if x.shape[1] <= VAST else None
        rates = find_scales(target, cloud, MAX_HUBS) if cloud and len(cloud.x) else {}
        return {hub: np.sign(rate) for hub, rate in rates.items() if abs(rate) > _STEEP}

    u = maps.backward(x)
    volumes = maps.log_jacobian(u)
    slopes = {hub: np.cov(u[:, hub], volumes)[0, 1] for hub in maps.parts[0].hubs}
    return {hub: -1 if slope > 0 else 1 for hub, slope in slopes.items()}


def _mended(target: Evaluator, maps: Maps, x: np.ndarray, hub: int, side: float) -> Maps:
    """Add a map for what these leave undone among the deepest draws, where any scale is smooth."""
    if not 1 < x.shape[1] <= VAST:
        return maps
    depth = side * x[:, hub]
    deepest = np.flatnonzero(depth >= np.quantile(depth, 1 - _DEEPEST))
    u = maps.backward(x[spaced(deepest, _FITTED)].astype(float))
    cloud = Cloud.at(target.through(maps), u)
    return Maps((fit_entries(cloud, [hub]), *maps.parts)) if len(cloud.x) > PROBES // 2 else maps
