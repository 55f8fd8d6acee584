"""Once separate modes have shown: find the rest, and hold the draws against them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import Adaptation, Setup
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES, Findings, finding
from jax_plmc._modes.descents import minima, passes
from jax_plmc._modes.gaussians import (
    BARRIER,
    MAX_MISFIT,
    MAX_MODES,
    PLAIN,
    Mode,
    concentric,
    fit_modes,
    log_mass_of,
    merged,
    nested,
    weights_of,
    weighty,
)
from jax_plmc._modes.product import Factors, fit_product
from jax_plmc._modes.scouts import Scouts
from jax_plmc._types import Numbers

_ROUNDS = 8
_JOININGS = 4
_LITTLE = 0.01  # Of the mass.
_MUCH = 0.1
_RIDGE = 4  # Gaussians. More than so many light ones in one mode are merged.
_SHOWN = 8  # Weights in the summary.


class Census(NamedTuple):
    """What the search has found.

    Attributes:
        gaussians: The heaviest first. A ridge has several.
        labels: The number of the mode that each belongs to.
        fresh: The share of the mass that lies in the modes of the last round.
        product: What stands for all the modes, if they are many and a product fits them.
    """

    gaussians: Sequence[Mode]
    labels: np.ndarray = np.zeros(1, int)
    fresh: float = 0.0
    product: Factors | None = None

    @property
    def size(self) -> int:
        return len(np.unique(self.labels))

    @property
    def countless(self) -> bool:
        """Whether there are too many to list."""
        return bool(self.product) or (self.size > MAX_MODES and self.fresh > _MUCH)

    @property
    def log_mass(self) -> float:
        return float(np.logaddexp.reduce([mode.log_mass for mode in self.gaussians]))


def take_census(scouts: Scouts, state: Adaptation, found: Sequence[Mode]) -> Census:
    """Scout among the modes for as long as that finds new mass."""
    scouts.thorough = True
    setup = scouts.setup
    tried = list(found)
    census = _joined(setup.target, Census([], np.zeros(0, int)), found)
    fit = 8 * PROBES * (8 + setup.target.layout.dim)  # Gradients, or as good as.
    most = int(np.clip(scouts.evaluations(per_entry=150) // fit, MAX_MODES + 8, 4 * MAX_MODES))
    for round_ in range(_ROUNDS):
        if census.size > MAX_MODES and (product := fit_product(setup, census.gaussians)):
            return census._replace(product=product)
        if round_ > 1 and census.countless:
            break
        heaviest = census.gaussians[0].geometry
        there = state._replace(tuning=state.tuning.but(geometry=heaviest))
        ends = minima(setup, there, scouts.among(census.gaussians), at_rest=True)
        if len(ends):
            value = setup.target(ends)[0]
            ends = ends[~np.any([mode.holds(ends, value) for mode in tried], axis=0)]
        new = fit_modes(setup, heaviest, ends, most, census.log_mass)
        for mode in census.gaussians[: PROBES // 4]:
            new += nested(setup, mode.geometry, [mode.geometry.centre])
        tried += new
        census = _joined(setup.target, census, weighty(new, census.gaussians))
        if not census.fresh > _LITTLE:
            break
    return census


def _joined(target: Evaluator, old: Census, gaussians: Sequence[Mode]) -> Census:
    """Take in more Gaussians. Two modes are one if the pass between them is no barrier."""
    known = dict(zip(map(id, old.gaussians), old.labels, strict=True))
    labels = np.array([known.get(id(mode), len(known) + i) for i, mode in enumerate(gaussians)])
    centres = np.array([mode.geometry.centre for mode in gaussians])
    aged = labels < len(known)
    gaps = np.array([mode.distance(centres) for mode in gaussians])
    heights = target(centres)[0]
    gaps = np.where(aged[:, None] & aged, np.inf, np.minimum(gaps, gaps.T))
    for _ in range(_JOININGS):  # Each mode tries its nearest other, as in Borůvka's algorithm.
        gaps[labels[:, None] == labels] = np.inf
        least = gaps.min(axis=1)
        first = np.array([np.where(labels == k, least, np.inf).argmin() for k in np.unique(labels)])
        if not len(first := first[least[first] < np.inf]):
            break
        second = gaps[first].argmin(axis=1)
        gaps[first, second] = gaps[second, first] = np.inf
        ways = passes(target, gaussians[0].geometry, centres[first], centres[second])
        for way, i, j in sorted(zip(ways, first, second, strict=True)):
            floor = max(heights[labels == labels[k]].min() for k in (i, j))
            if way < floor + BARRIER and not concentric(gaussians[i], gaussians[j]):
                labels[labels == labels[i]] = labels[j]
    # In a mode with a sound fit, the others were on their way to it.
    sound = np.array([m.misfit < (MAX_MISFIT if m.settled else PLAIN) for m in gaussians])
    keep = sound | ~np.isin(labels, labels[sound])
    fresh = ~np.isin(labels, labels[aged])
    kept = list(itertools.compress(gaussians, keep))
    labels = np.unique(labels[keep], return_inverse=True)[1]
    return Census(kept, labels, float(weights_of(kept) @ fresh[keep]))


def outline(setup: Setup, census: Census) -> list[Mode]:
    """Return Gaussians for the reference: each mode's main ones, and one for the rest of it."""
    firsts = []
    others = []
    for label in np.unique(census.labels):
        own = list(itertools.compress(census.gaussians, census.labels == label))
        main = int(np.sum(weights_of(own) > 2 * _MUCH))
        own = [*own[:main], merged(setup, own[main:])] if len(own) > main + _RIDGE else own
        firsts.append(own[0])
        others += own[1:]
    # A mode's second Gaussian must not crowd out another mode, unless it is far heavier.
    ranks = [mode.log_mass for mode in firsts] + [mode.log_mass + np.log(_MUCH) for mode in others]
    kept = [(firsts + others)[i] for i in np.argsort(ranks)[::-1][:MAX_MODES].tolist()]
    return sorted(kept, key=lambda mode: -mode.log_mass)


def check_census(setup: Setup, census: Census, draws: Numbers, log_z: float) -> Findings:
    """Check that the search came to an end, and that the draws reach each mode that it weighed.

    Where the modes are countless the reference lists none, so the second check stands for both.
    """

    def missed(mode: Mode) -> bool:
        seen = np.mean(mode.distance(draws) < np.sqrt(draws.shape[1]) + 3)
        least = log_z + np.log(max(10 * seen, 2 * _LITTLE))
        heavy = mode.misfit < 2 and seen < 0.1 and mode.log_mass > least
        return bool(heavy and log_mass_of(setup, mode.geometry) > least)

    lost = next(filter(missed, census.gaussians), None)
    where = lost and np.array2string(lost.geometry.centre, precision=3, threshold=6)
    unfinished = census.fresh > _LITTLE and not census.countless
    return {
        "search_unfinished": finding(bool(unfinished), modes=census.size, share=census.fresh),
        "mode_not_reached": finding(bool(lost), where=where or ""),
    }


def described(census: Census, draws: Numbers) -> str:
    """Say how many modes there are, and which share of the draws each has."""
    if census.countless:
        return f"modes: too many to count; {census.size} were examined"
    heights = [mode.log_density(draws) for mode in census.gaussians]
    counts = np.bincount(census.labels[np.argmax(heights, axis=0)], minlength=census.size)
    shown = " ".join(f"{weight:.2f}" for weight in np.sort(counts)[::-1][:_SHOWN] / len(draws))
    weights = f", with weights of about {shown}{' …' * (census.size > _SHOWN)}"
    return f"modes: {census.size} found" + weights * (census.size > 1)
