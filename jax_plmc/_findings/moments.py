"""Diagnostics from a few moments of each chain, which take one pass and little memory."""

import functools
import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jax_plmc._arrays import array_module, when
from jax_plmc._engine import Placement, Stretches
from jax_plmc._findings.sizes import VAST
from jax_plmc._types import Count, Numbers

FEW_ENTRIES = 16
"""What chance adds to the worst of so many entries is left in an estimate, as a margin."""

MAX_DRIFT = 0.05
_MIN_PIECES = 64  # Fewer chains are cut up, so that the spread of their means says something.
_SMALL = 2**22  # Entries. NumPy does this many sooner than JAX compiles for them.
_SLAB = 2**20  # Entries at a time, so that all passes over them stay in the cache.
_SLABS = 64  # In flight at a time.
_SURE = 4.0  # Standard errors.
_FAR = 20  # Typical spreads from the bulk.


class Moments(NamedTuple):
    """For each entry, what the draws show. Pieces are chains or, if those are few, parts of them.

    Attributes:
        between: The share of the variance that lies between the means of pieces, for the entry and
            for its distance from the centre. It is about the autocorrelation time over a piece's
            length. Distances, unlike squares, are not ruled by a few draws far out in a tail.
        drift: The change of those two means from the first half of the pieces to the second, in
            standard deviations, less what noise explains.
        runaway: The share of the variance that is due to pieces which end far from all the rest.
    """

    pieces: int
    mean: Numbers
    sd: Numbers
    between: Numbers
    drift: Numbers
    runaway: Numbers
    r_hat: Numbers
    nested_r_hat: Numbers | None

    @property
    def ess(self) -> Numbers:
        """The effective sample sizes, in the shape of `between`."""
        return self.pieces / array_module(self).maximum(self.between, 1e-12)


def worst_of(variances: Numbers, samples: int, allowed_for: int = 2) -> Numbers:
    """Return the largest of the entries' variances, each from so many samples, on the last axis.

    Among more than `VAST` entries it is lowered by what chance adds, but not below their mean. The
    caller may have `allowed_for` the chance among some number of entries.
    """
    if variances.shape[-1] <= VAST:
        return variances.max()
    return less_chance(variances, samples, allowed_for)


def less_chance(variances: Numbers, samples: int, allowed_for: int = 2) -> Numbers:
    """Return the largest of them lowered in that way, for any number of entries."""
    entries = variances.shape[-1]
    if entries <= allowed_for or samples < 2:
        return variances.max()
    chances = [1 / entries, 1 / allowed_for]
    among_all, among_few = scipy.special.chdtri(samples - 1, chances).tolist()
    lowered = variances.max() * (among_few / among_all)
    return array_module(variances).maximum(lowered, variances.mean(axis=-1).max())


def _sure(samples: int, entries: int) -> float:
    """Return the standard errors by which no entry's mean strays by chance."""
    if entries <= VAST or samples < 2:
        return _SURE
    return float(-scipy.special.stdtrit(samples - 1, scipy.special.ndtr(-_SURE) * VAST / entries))


@np.errstate(all="ignore")  # Constant draws give NaN.
def moments_of(
    draws: Numbers, num_superchains: int | None = None, shortest: int = 4, least: int = _MIN_PIECES
) -> Moments:
    """Measure draws shaped (chains, draws, d), cut into at `least` so many pieces if they allow."""
    xp = array_module(draws)
    pieces = _in_pieces(draws, shortest, least)
    centre = _rough_centre(pieces)
    if xp is not np or pieces.size <= _SMALL:
        sums = _half_means(pieces, centre, xp)
    else:
        sums = _half_means_in_slabs(pieces, centre)
    features = sums[:2]  # The deviation and its size, shaped (feature, half, piece, entry).
    grand = ((features[:, 0] + features[:, 1]) / 2).mean(axis=1, dtype=float)
    variances = sums[2].mean(axis=(0, 1), dtype=float) - grand**2
    half = max(pieces.shape[1] // 2, 1)
    mean = centre + grand[0]
    return _compared(features, sums[2], variances, mean, half, num_superchains, len(mean))


def stretches_for(num_chains: int) -> int:
    """Return how many stretches each chain needs for `moments_in`: two halves of each piece."""
    return 2 * math.ceil(_MIN_PIECES / num_chains)


@np.errstate(all="ignore")
def moments_in(stretches: Stretches, num_superchains: int | None = None) -> Moments:
    """Measure a run that kept only sums.

    The second feature is then the square, and is taken to vary as a Gaussian's does. For an angle
    that is a wrapped Gaussian.
    """
    chains, count, dim = stretches.first.shape
    live = np.ones(chains, bool)

    def measure(some: Stretches) -> Moments:
        xp = array_module(some)
        some = some.centred(live)
        mean, variance = (a[0, 0] for a in some.summed_up(live))
        lengths = xp.maximum(some.lengths, 1)[None, :, None].astype(mean.dtype)
        features = xp.stack([some.first / lengths, some.second / lengths])
        features = features.reshape(2, chains * count // 2, 2, -1).swapaxes(1, 2)
        of_first = variance * (1 + some.resultant_squared(variance)) / 2
        variances = xp.stack([of_first, 2 * variance**2])
        half = some.lengths[0]
        return _compared(features, features[1], variances, mean, half, num_superchains, dim)

    return stretches.by_entry(measure)


def _compared(
    features: Numbers,
    squares: Numbers,
    variances: Numbers,
    mean: Numbers,
    half: Count,
    num_superchains: int | None,
    entries: int,
) -> Moments:
    """Compare the pieces and their halves, which have this length. Each feature has a variance."""
    xp = array_module(features)
    deviations = features[0]
    means = (features[:, 0] + features[:, 1]) / 2
    within_halves = xp.maximum(squares - deviations**2, 0)
    nested = _nested_r_hat(means[0], variances[0], num_superchains) if num_superchains else None
    return Moments(
        pieces=means.shape[1],
        mean=mean,
        sd=xp.sqrt(variances[0]),
        between=xp.stack([_variance(feature) for feature in means]) / variances,
        drift=xp.max(_drift(features, entries) / xp.sqrt(variances), axis=0),
        runaway=_runaway(deviations[1], within_halves[1]) / variances[0],
        r_hat=_split_r_hat(deviations, within_halves, half),
        nested_r_hat=nested,
    )


def _in_pieces(draws: Numbers, shortest: int, least: int) -> Numbers:
    chains, length, dim = draws.shape
    cuts = max(min(math.ceil(least / chains), length // shortest), 1)
    return draws[:, length % cuts :].reshape(chains * cuts, -1, dim)


def _rough_centre(pieces: Numbers) -> Numbers:
    """Return a point from which the deviations lose no precision."""
    some = pieces[:256, :: max(pieces.shape[1] // 4, 1)]
    return some.mean(axis=(0, 1), dtype=float).astype(pieces.dtype)


def _drift(features: Numbers, entries: int) -> Numbers:
    """Return the mean change from the first halves to the second, less what chance gives."""
    change = features[:, 1] - features[:, 0]
    pieces = change.shape[1]
    return abs(change.mean(axis=1)) - _sure(pieces, entries) * change.std(axis=1) / math.sqrt(
        pieces
    )


def _split_r_hat(means: Numbers, variances: Numbers, length: Count) -> Numbers:
    """Return R-hat from the moments of the halves, which have this length."""
    within = (
        variances.mean(axis=(0, 1), dtype=float)
        * length
        / array_module(length).subtract(length, 1.0)
    )
    between = _variance(means.reshape(-1, means.shape[-1]))
    return array_module(means).sqrt(1 - 1 / length + between / within)


def _nested_r_hat(means: Numbers, variance: Numbers, groups: int) -> Numbers:
    """Return nested R-hat from the means of the pieces, and the variance of all draws."""
    between = _variance(means.reshape(groups, -1, means.shape[-1]).mean(axis=1))
    within = variance - between * (1 - 1 / groups)
    return array_module(means).sqrt(1 + between / within)


def _half_means(draws: Numbers, centre: Numbers, xp: ModuleType = jnp) -> Numbers:
    """Return the mean deviation, its size and its square, over each half of each piece."""
    half = max(draws.shape[1] // 2, 1)
    first = draws[:, :half] - centre[None, None]
    second = draws[:, -half:] - centre[None, None]
    features = xp.asarray, xp.abs, xp.square
    return xp.stack([xp.stack([f(first).mean(axis=1), f(second).mean(axis=1)]) for f in features])


_compiled_half_means = jax.jit(_half_means)


def _half_means_in_slabs(draws: Numbers, centre: Numbers) -> np.ndarray:
    """Return `_half_means` of many draws on the host.

    Beside a GPU NumPy takes them, which is quicker than to compile and to send the draws there.
    """
    on_cpu = Placement(None).platform == "cpu"
    half_means = _compiled_half_means if on_cpu else functools.partial(_half_means, xp=np)
    size = max(_SLAB // draws[0].size, 1)
    starts = [min(i, len(draws) - size) for i in range(0, len(draws), size)]
    sums = np.empty((3, 2, len(draws), draws.shape[2]), draws.dtype)
    for group in np.array_split(starts, math.ceil(len(starts) / _SLABS)):
        parts = jax.device_get([half_means(draws[i : i + size], centre) for i in group])
        for i, part in zip(group, parts, strict=True):
            sums[:, :, i : i + size] = part
    return sums


def _variance(rows: Numbers) -> Numbers:
    return rows.var(axis=0) * (len(rows) / np.float64(len(rows) - 1))


def _runaway(means: Numbers, variances: Numbers) -> Numbers:
    """Return the variance that is due to pieces which stay far away through their second half."""
    xp = array_module(means)
    some = slice(None, None, max(len(means) // _MIN_PIECES, 1))
    middle = xp.median(means[some], axis=0)
    limit = _FAR**2 * xp.median((means[some] - middle) ** 2 + variances[some], axis=0)
    reach = xp.maximum(means.max(axis=0) - middle, middle - means.min(axis=0))

    def due() -> Numbers:
        squares = (means - middle) ** 2
        stays_away = (squares > limit) & (squares > 2 * variances)
        return xp.mean(squares * stays_away, axis=0) / 2

    return when((reach**2 > limit).any(), due, xp.zeros_like(limit))
