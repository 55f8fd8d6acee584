"""Which of the fitted Gaussians matter, and which of them belong to one mode."""

from collections.abc import Sequence

import numpy as np

from jax_plmc._engine import Evaluator
from jax_plmc._findings import NEGLIGIBLE
from jax_plmc._modes.descents import BARRIER, passes
from jax_plmc._modes.gaussians import Mode, unlike

_SAME = 1.5  # Standard deviations between two centres.
_JOININGS = 4


def heaviest(modes: Sequence[Mode]) -> Mode:
    """Return the mode with the most mass."""
    return max(modes, key=lambda mode: mode.log_mass)


def by_mass(modes: Sequence[Mode]) -> list[Mode]:
    """Return the modes with the heaviest first."""
    return sorted(modes, key=lambda mode: -mode.log_mass)


def weighty(modes: Sequence[Mode], known: Sequence[Mode] = ()) -> list[Mode]:
    """Return the `known` modes and the other distinct ones that matter, the heaviest first."""
    kept = list(known)
    top = heaviest([*modes, *known])
    best_fits_first = sorted(by_mass(modes), key=lambda mode: not mode.settled)
    for mode in best_fits_first:
        if _matters(mode, top) and not any(_covers(other, mode) for other in kept):
            kept.append(mode)
    return by_mass(kept)


def joined(
    target: Evaluator, gaussians: Sequence[Mode], labels: np.ndarray, old: np.ndarray
) -> np.ndarray:
    """Give one label to the Gaussians whose pass is no barrier. Two `old` ones are not tried again.

    Each mode tries its nearest other, as in Borůvka's algorithm.
    """
    labels = labels.copy()
    centres = np.array([mode.geometry.centre for mode in gaussians])
    heights, _ = target(centres)
    gaps = np.array([mode.distance(centres) for mode in gaussians])
    gaps = np.minimum(gaps, gaps.T)
    gaps[old[:, None] & old] = np.inf

    for _ in range(_JOININGS):
        gaps[labels[:, None] == labels] = np.inf
        here, there = _nearest_pairs(gaps, labels)
        if not len(here):
            break
        gaps[here, there] = np.inf
        gaps[there, here] = np.inf
        tops = passes(target, gaussians[0].geometry, centres[here], centres[there])
        for top, i, j in sorted(zip(tops, here, there, strict=True)):
            higher_floor = max(heights[labels == labels[k]].min() for k in (i, j))
            if top < higher_floor + BARRIER and not _concentric(gaussians[i], gaussians[j]):
                labels[labels == labels[i]] = labels[j]
    return labels


def _nearest_pairs(gaps: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of each mode's shortest gap, if it has one left."""
    least = gaps.min(axis=1)
    here = np.array([np.where(labels == k, least, np.inf).argmin() for k in np.unique(labels)])
    here = here[least[here] < np.inf]
    return here, gaps[here].argmin(axis=1)


def _matters(mode: Mode, top: Mode) -> bool:
    """Whether a mode has real mass or, being distant or wide, adds to the variance."""
    widths = top.geometry.widths
    offset = (mode.geometry.centre - top.geometry.centre) / widths
    spread = (mode.geometry.widths / widths) ** 2 if mode.nested else 0
    leverage = 1 + 0.1 * np.max(offset**2 + spread)
    return bool(mode.log_mass - top.log_mass + np.log(leverage) > np.log(NEGLIGIBLE))


def _covers(kept: Mode, mode: Mode) -> bool:
    """Whether a mode is the same as one that is kept, or a fit that was still on its way there."""
    centre = mode.geometry.centre
    distance = kept.distance(centre)
    if distance > 2 * _SAME:
        return False
    if _concentric(kept, mode) or (mode.nested and unlike(kept.geometry, mode.geometry)):
        return False
    if max(distance, mode.distance(kept.geometry.centre)) < _SAME:
        return True
    return not mode.settled and bool(kept.explains(centre, -mode.log_density(centre)))


def _concentric(a: Mode, b: Mode) -> bool:
    """Whether one is a spike within the other."""
    near = min(a.distance(b.geometry.centre), b.distance(a.geometry.centre)) < _SAME
    return bool(near) and a.settled and b.settled and unlike(a.geometry, b.geometry)
