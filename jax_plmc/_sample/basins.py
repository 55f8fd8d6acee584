"""Separate modes as Gaussians: fit one to each, weigh them, and tell whether walls part them."""

from typing import NamedTuple

import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._sample.centre import mirrored_cloud
from jax_plmc._sample.fitting import refit
from jax_plmc._sample.landscape import Landscape, typical

MAX_DENSE = 160
"""Above this dimension each basin's Gaussian is diagonal."""

_FITS = 14
_BARRIER = 4.0  # A rise of U that chains seldom cross.
_NEGLIGIBLE = 1e-3  # Of the mass, or ten times this of the variance that the basin would add.
_SAME = 1.5  # Standard deviations between two centres.


class Basin(NamedTuple):
    """A Gaussian, and an estimate of ln ∫ exp(−U) around it."""

    geometry: Geometry
    log_mass: float
    misfit: float = 0.0  # The standard deviation of the logarithm of the importance weights.

    def distance(self, x: np.ndarray) -> np.ndarray:
        """Return how many standard deviations points lie from the centre."""
        return np.linalg.norm(self.geometry.whiten(x), axis=-1)


def fit_basin(rng: np.random.Generator, landscape: Landscape, geometry: Geometry) -> Basin:
    """Fit a Gaussian to its own draws, again and again. It slides out of a dip that has no mass."""
    dim = len(geometry.centre)
    diagonal = Geometry(geometry.centre, geometry.widths)
    geometry = geometry.as_dense() if dim <= MAX_DENSE else diagonal
    cloud = mirrored_cloud(rng, 32 * (1 + dim // 8 * geometry.dense), dim)
    basin = Basin(geometry, -np.inf, np.inf)
    for _ in range(_FITS):
        x = geometry.colour(cloud)
        value, gradient = landscape.where_valid(x)
        # Importance sampling.
        weights = np.sum(cloud**2, axis=1) / 2 - value
        constant = geometry.log_volume + dim * np.log(2 * np.pi) / 2 - np.log(len(x))
        log_mass, keep = np.logaddexp.reduce(weights) + constant, typical(value)
        if keep.any():  # A slope that ends at a wall leads the Gaussian out of the support.
            basin = Basin(geometry, float(log_mass), float(np.std(weights[keep])))
        if keep.mean() < 0.5:
            geometry = shrunk(geometry, 3)
            continue
        fitted, change = refit(geometry, x[keep], gradient[keep], "diagonal")
        newton = -fitted.pull(gradient[keep].mean(axis=0))
        length = np.linalg.norm(newton)
        if change < 1.1 and length < 0.2:
            break
        geometry = fitted._replace(centre=fitted.colour(newton / max(1.25, length / 2)))
    return basin


def shrunk(geometry: Geometry, factor: float) -> Geometry:
    """Return a Gaussian that is narrower by this factor."""
    inverse = None if geometry.inverse is None else geometry.inverse * factor
    return geometry._replace(scale=geometry.scale / factor, inverse=inverse)


def weighty(basins: list[Basin]) -> list[Basin]:
    """Return the distinct basins that matter, the heaviest first."""
    basins, kept = sorted(basins, key=lambda basin: -basin.log_mass), list[Basin]()
    for basin in basins:
        offset = (basin.geometry.centre - basins[0].geometry.centre) / basins[0].geometry.widths
        leverage = 1 + 0.1 * np.max(offset**2)
        matters = basin.log_mass - basins[0].log_mass + np.log(leverage) > np.log(_NEGLIGIBLE)
        if matters and not any(_same(basin, other) for other in kept):
            kept.append(basin)
    return kept


def _same(a: Basin, b: Basin) -> bool:
    return bool(max(a.distance(b.geometry.centre), b.distance(a.geometry.centre)) < _SAME)


def parted(landscape: Landscape, here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """Mark the rows of `there` that a barrier parts from `here`, on the straight way."""
    path = landscape.where_valid(here + np.linspace(0, 1, 32)[:, None, None] * (there - here))[0]
    banks = np.maximum(np.minimum.accumulate(path), np.minimum.accumulate(path[::-1])[::-1])
    return (path - banks > _BARRIER).any(axis=0)
