"""Once separate modes have shown: list the rest, and hold the draws against the list."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import Adaptation, Setup
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES, Findings, Place, finding
from jax_plmc._modes.descents import minima
from jax_plmc._modes.gaussians import (
    MAX_MODES,
    Mode,
    fit_modes,
    log_mass_of,
    nested,
    total_log_mass,
    unheld,
    weights_of,
)
from jax_plmc._modes.merging import by_mass, joined, weighty
from jax_plmc._modes.multistart import Multistart
from jax_plmc._modes.product import Factors, fit_product
from jax_plmc._types import Numbers

_ROUNDS = 8
_LITTLE = 0.01  # Of the mass.
_MUCH = 0.1
_NESTS = 8  # The heaviest modes, within and around which others are sought.
_SHOWN = 8  # Weights in the summary.


class Catalogue(NamedTuple):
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
        return total_log_mass(self.gaussians)


def list_modes(multistart: Multistart, state: Adaptation, found: Sequence[Mode]) -> Catalogue:
    """Search among the modes, in rounds, for as long as that finds new mass."""
    multistart.thorough = True
    setup = multistart.setup
    catalogue = _extended(setup.target, Catalogue([], np.zeros(0, int)), found)
    tried = list(found)
    for number in range(_ROUNDS):
        if catalogue.size > MAX_MODES and (product := fit_product(setup, catalogue.gaussians)):
            return catalogue._replace(product=product)
        if number > 1 and catalogue.countless:
            break
        new = _one_round(multistart, state, catalogue.gaussians, tried)
        tried += new
        catalogue = _extended(setup.target, catalogue, weighty(new, catalogue.gaussians))
        if not catalogue.fresh > _LITTLE:
            break
    return catalogue


def _one_round(
    multistart: Multistart, state: Adaptation, known: Sequence[Mode], tried: Sequence[Mode]
) -> list[Mode]:
    """Descend from among the known modes, and fit a Gaussian wherever none has been tried."""
    setup = multistart.setup
    at_the_heaviest = state._replace(tuning=state.tuning.but(geometry=known[0].geometry))
    ends = minima(setup, at_the_heaviest, multistart.among(known), at_rest=True)

    gradients_of_a_fit = 8 * PROBES * (8 + setup.target.layout.dim)  # Or as good as.
    most = np.clip(multistart.gradients // gradients_of_a_fit, MAX_MODES + 8, 4 * MAX_MODES)
    new = fit_modes(setup, known, unheld(setup, tried, ends), int(most))
    for mode in known[:_NESTS]:
        new += nested(setup, mode.geometry, [mode.geometry.centre])
    return new


def _extended(target: Evaluator, old: Catalogue, gaussians: Sequence[Mode]) -> Catalogue:
    """Return the catalogue of these Gaussians, among which are the old ones."""
    old_labels = dict(zip(map(id, old.gaussians), old.labels, strict=True))
    is_old = np.array([id(mode) in old_labels for mode in gaussians])
    unused = itertools.count(len(old_labels))
    labels = np.array([old_labels.get(id(mode), next(unused)) for mode in gaussians])
    labels = joined(target, gaussians, labels, is_old)

    # In a mode with a sound fit, the others were on their way to it.
    sound = np.array([mode.fits for mode in gaussians])
    keep = sound | ~np.isin(labels, labels[sound])
    kept = list(itertools.compress(gaussians, keep))
    is_fresh = ~np.isin(labels, labels[is_old])
    _, renumbered = np.unique(labels[keep], return_inverse=True)
    return Catalogue(kept, renumbered, fresh=float(weights_of(kept) @ is_fresh[keep]))


def outline(catalogue: Catalogue) -> list[Mode]:
    """Return as many of the Gaussians as a reference can hold."""
    ranked = []
    for label in np.unique(catalogue.labels):
        first, *others = itertools.compress(catalogue.gaussians, catalogue.labels == label)
        ranked.append((first.log_mass, first))
        # A mode's second Gaussian must not crowd out another mode, unless it is far heavier.
        ranked += [(mode.log_mass + np.log(_MUCH), mode) for mode in others]
    ranked.sort(key=lambda pair: -pair[0])
    return by_mass([mode for _, mode in ranked[:MAX_MODES]])


def check_catalogue(setup: Setup, catalogue: Catalogue, draws: Numbers, log_z: float) -> Findings:
    """Check that the search came to an end, and that the draws reach each mode that it weighed.

    Where the modes are countless the reference lists none, so the second check stands for both.
    """
    unfinished = bool(catalogue.fresh > _LITTLE and not catalogue.countless)
    missed = next((m for m in catalogue.gaussians if _is_missed(setup, m, draws, log_z)), None)
    where = Place(missed.geometry.centre, draws) if missed else ""
    return {
        "search_unfinished": finding(unfinished, modes=catalogue.size, share=catalogue.fresh),
        "mode_not_reached": finding(missed is not None, where=where),
    }


def _is_missed(setup: Setup, mode: Mode, draws: Numbers, log_z: float) -> bool:
    """Whether a mode with real mass has under a tenth of its share of the draws."""
    share = np.mean(mode.distance(draws) < np.sqrt(draws.shape[1]) + 3)
    if not (mode.misfit < 2 and share < _MUCH):
        return False
    least = log_z + np.log(max(10 * share, 2 * _LITTLE))
    # Its fit had few draws, so it is weighed again before anything is said.
    return bool(mode.log_mass > least and log_mass_of(setup, mode.geometry) > least)


def described(catalogue: Catalogue, draws: Numbers) -> str:
    """Say how many modes there are, and which share of the draws each has."""
    size = catalogue.size
    if catalogue.countless:
        return f"modes: too many to count; {size} were examined"
    if size == 1:
        return "modes: 1 found"
    likeliest = np.argmax([mode.log_density(draws) for mode in catalogue.gaussians], axis=0)
    weights = np.bincount(catalogue.labels[likeliest], minlength=size) / len(draws)
    shown = " ".join(f"{weight:.2f}" for weight in sorted(weights, reverse=True)[:_SHOWN])
    return f"modes: {size} found, with weights of about {shown}{' …' * (size > _SHOWN)}"
