"""Separate modes as Gaussians: fit one to each, weigh them, and tell whether walls part them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import CHEAPLY_DENSE, Setup, first_positions, mirrored_cloud, refit, typical
from jax_plmc._engine import Evaluator
from jax_plmc._findings import MAX_ROUNDS, NEGLIGIBLE, PROBES
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_BARRIER = 4.0  # A rise of U that chains seldom cross.
_SAME = 1.5  # Standard deviations between two centres.


class Mode(NamedTuple):
    """A Gaussian, and an estimate of ln ∫ exp(−U) around it."""

    geometry: Geometry
    log_mass: float = -np.inf
    misfit: float = np.inf  # The standard deviation of the logarithm of the importance weights.

    def distance(self, x: Numbers) -> np.ndarray:
        """Return how many standard deviations points lie from the centre."""
        return np.linalg.norm(self.geometry.backward(x), axis=-1)


def fit_mode(setup: Setup, geometry: Geometry) -> Mode:
    """Fit a Gaussian to its own draws, again and again. It slides out of a dip that has no mass."""
    dim = len(geometry.centre)
    diagonal = Geometry(geometry.centre, geometry.widths)
    geometry = geometry.as_dense() if dim <= CHEAPLY_DENSE else diagonal
    cloud = mirrored_cloud(setup.rng, PROBES * (1 + dim // 8 * geometry.dense), dim)
    mode = Mode(geometry)
    for _ in range(MAX_ROUNDS // 3):
        x = geometry.forward(cloud)
        value, gradient = setup.target.where_valid(x)
        # Importance sampling.
        weights = np.sum(cloud**2, axis=1) / 2 - value
        constant = geometry.log_jacobian() + dim * np.log(2 * np.pi) / 2 - np.log(len(x))
        log_mass, keep = np.logaddexp.reduce(weights) + constant, typical(value)
        if keep.any():  # A slope that ends at a wall leads the Gaussian out of the support.
            mode = Mode(geometry, float(log_mass), float(np.std(weights[keep])))
        if keep.mean() < 0.5:
            geometry = shrunk(geometry, 3)
            continue
        fitted, change = refit(geometry, x[keep], gradient[keep], "diagonal")
        newton = -fitted.pull(gradient[keep].mean(axis=0))
        length = np.linalg.norm(newton)
        if change < 1.1 and length < 0.2:
            break
        geometry = fitted._replace(centre=fitted.forward(newton / max(1.25, length / 2)))
    return mode


def draws_in(setup: Setup, modes: Sequence[Mode], size: int) -> np.ndarray:
    """Return so many starts in each mode, in the order of the modes."""
    clouds = [first_positions(setup.rng, setup.target, m.geometry, size)[0] for m in modes]
    return np.concatenate(clouds)


def shrunk(geometry: Geometry, factor: float) -> Geometry:
    """Return a Gaussian that is narrower by this factor."""
    inverse = None if geometry.inverse is None else geometry.inverse * factor
    return geometry._replace(scale=geometry.scale / factor, inverse=inverse)


def weighty(modes: Sequence[Mode]) -> list[Mode]:
    """Return the distinct modes that matter, the heaviest first."""
    modes, kept = sorted(modes, key=lambda mode: -mode.log_mass), list[Mode]()
    for mode in modes:
        offset = (mode.geometry.centre - modes[0].geometry.centre) / modes[0].geometry.widths
        # A distant mode matters for the variance that it adds.
        leverage = 1 + 0.1 * np.max(offset**2)
        matters = mode.log_mass - modes[0].log_mass + np.log(leverage) > np.log(NEGLIGIBLE)
        if matters and not any(_same(mode, other) for other in kept):
            kept.append(mode)
    return kept


def _same(a: Mode, b: Mode) -> bool:
    return bool(max(a.distance(b.geometry.centre), b.distance(a.geometry.centre)) < _SAME)


def parted(target: Evaluator, here: Numbers, there: Numbers) -> np.ndarray:
    """Mark the rows of `there` that a barrier parts from `here`, on the straight way."""
    path = target.where_valid(here + np.linspace(0, 1, PROBES)[:, None, None] * (there - here))[0]
    banks = np.maximum(np.minimum.accumulate(path), np.minimum.accumulate(path[::-1])[::-1])
    return np.asarray((path - banks > _BARRIER).any(axis=0))
