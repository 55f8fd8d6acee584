"""Convergence diagnostics for draws shaped `(chains, draws, ...)`, one value for each entry.

They work on the host, in float64, and give NaN where there are too few draws to tell. None of them
sees step-size bias; `jax_plmc.estimate_bias` does.

References:
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), for R-hat and the effective sample size.
    Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman, for nested R-hat.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jax_plmc._checks import count

__all__ = ["ess", "mcse", "nested_rhat", "rhat"]

_MIN_DRAWS = 4
_ENTRIES_AT_ONCE = 2**19


def rhat(draws: ArrayLike, *, rank: bool = False) -> np.ndarray:
    """Return split R-hat, which compares half-chains and falls to 1 as they mix.

    With `rank=True` it is ArviZ's default: the larger of the values for the ranks of the draws and
    for the ranks of their distances to the median. Short chains give values above 1.01 even when
    they have converged; use `nested_rhat` for those.
    """
    return _each_entry(_rank_rhat if rank else lambda x: _rhat(_split(x)), draws, _MIN_DRAWS)


def nested_rhat(draws: ArrayLike, num_superchains: int) -> np.ndarray:
    """Return nested R-hat, √(1 + B / W), which works with as little as one draw for each chain.

    Consecutive chains form `num_superchains` equal groups, and the chains of a group must have
    shared their start. B is the variance of the groups' means, and W the variance within a group.
    """
    groups, chains = count("num_superchains", num_superchains, at_least=2), len(np.asarray(draws))
    if chains % groups:
        raise ValueError(f"num_superchains={groups} must divide the {chains} chains.")
    return _each_entry(functools.partial(_nested_rhat, groups=groups), draws, 1)


def ess(draws: ArrayLike, *, rank: bool = False, across_chains: bool = False) -> np.ndarray:
    """Return the effective sample size for the mean or, with `rank=True`, for the ranks.

    By default it sums autocorrelations, as ArviZ does, which overstates for chains of a few dozen
    draws or fewer. `across_chains=True` uses the spread of the chains' means instead. That holds at
    any length but needs many chains: its relative error is √(2 / chains).

    >>> independent = np.random.default_rng(0).normal(size=(4000, 5))
    >>> bool(18_000 < ess(independent, across_chains=True) < 22_000)
    True
    """
    prepare = _ranks if rank else np.asarray
    if across_chains:
        return _each_entry(lambda x: _ess_across_chains(prepare(x)), draws, 1)
    return _each_entry(lambda x: _ess(prepare(_split(x))), draws, _MIN_DRAWS)


def mcse(draws: ArrayLike, *, across_chains: bool = False) -> np.ndarray:
    """Return the Monte Carlo standard error of the mean. `across_chains` is as for `ess`."""
    return _each_entry(_sd, draws, 1) / np.sqrt(ess(draws, across_chains=across_chains))


def _each_entry(statistic: Callable[..., np.ndarray], draws: ArrayLike, least: int) -> np.ndarray:
    """Apply a statistic of arrays shaped (entries, chains, draws), a cache's worth at a time."""
    array = np.asarray(draws)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"draws must be shaped (chains, draws, ...); got {array.shape}.")
    flat = array.reshape(*array.shape[:2], -1)
    values = np.full(flat.shape[2], np.nan)
    size = max(_ENTRIES_AT_ONCE // flat[..., 0].size, 1)
    with np.errstate(all="ignore"):  # Constant or non-finite draws give NaN.
        for i in range(0, len(values) if array.shape[1] >= least else 0, size):
            part = np.ascontiguousarray(np.moveaxis(flat[..., i : i + size], 2, 0), float)
            values[i : i + size] = statistic(part)
    return values.reshape(array.shape[2:])


def _variance(x: np.ndarray, axis: int) -> np.ndarray:
    """Return the sample variance, or NaN for a single value."""
    return x.var(axis=axis) * (np.float64(x.shape[axis]) / (x.shape[axis] - 1))


def _sd(x: np.ndarray) -> np.ndarray:
    return np.sqrt(_variance(x.reshape(len(x), -1), 1))


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _ranks(x: np.ndarray) -> np.ndarray:
    """Replace draws by the normal quantiles of their ranks, with Blom's offset."""
    rows, scores = x.reshape(len(x), -1), _scores(x[0].size)
    normal = np.full(rows.shape, np.nan)
    for row, output in zip(rows, normal, strict=True):
        if not np.isnan(row).any():
            ordered = row[order := row.argsort()]  # SciPy's `rankdata` is much the slower.
            edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
            output[order] = scores[edges[:-1] + edges[1:] - 1].repeat(np.diff(edges))
    return normal.reshape(x.shape)


@functools.lru_cache(maxsize=1)
def _scores(size: int) -> np.ndarray:
    """Return the normal quantiles of the ranks 1, 1½, 2, … Ties get their mean rank."""
    return np.asarray(
        scipy.special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    )


def _rhat(x: np.ndarray) -> np.ndarray:
    within, between = _variance(x, 2).mean(axis=1), _variance(x.mean(axis=2), 1)
    return np.sqrt(1 - 1 / x.shape[2] + between / within)


def _rank_rhat(x: np.ndarray) -> np.ndarray:
    halves = _split(x)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.maximum(_rhat(_ranks(halves)), _rhat(_ranks(folded)))


def _nested_rhat(x: np.ndarray, groups: int) -> np.ndarray:
    x = x.reshape(len(x), groups, -1, x.shape[2])
    means = x.mean(axis=3)
    between_chains = _variance(means, 2) if x.shape[2] > 1 else 0
    within_chains = _variance(x, 3).mean(axis=2) if x.shape[3] > 1 else np.zeros(x.shape[:2])
    within = np.mean(between_chains + within_chains, axis=1)
    return np.sqrt(1 + _variance(means.mean(axis=2), 1) / within)


def _ess_across_chains(x: np.ndarray) -> np.ndarray:
    return x.shape[1] * _sd(x) ** 2 / _variance(x.mean(axis=2), 1)


def _ess(x: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations, pooled over chains, by Geyer's initial monotone sequence."""
    length, total, means = x.shape[2], x[0].size, x.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(x - means, padded)
    power = np.mean(spectrum.real**2 + spectrum.imag**2, axis=1)
    covariance = scipy.fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + _variance(means, 1))
    correlation[:, 0] = 1

    num_pairs = max((length - 1) // 2, 1)
    even = correlation[:, : 2 * num_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * num_pairs : 2]
    used = np.logical_and.accumulate(pairs > 0, axis=1)
    used[:, -1] = False
    # The first pair left out still gives its even lag, which helps antithetic chains.
    end = (np.arange(len(x)), used.sum(axis=1))
    tail = np.where((even[end] > 0) | (pairs[end] >= 0), even[end], 0)
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1) * used, axis=1) - 1 + tail
    return total / np.maximum(time, 1 / np.log10(total))
