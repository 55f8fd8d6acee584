"""A reference for modes that are a product of choices in each entry, and too many to list."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import Setup
from jax_plmc._findings import LARGE, MAX_ROUNDS, NEGLIGIBLE
from jax_plmc._modes.descents import BARRIER
from jax_plmc._modes.gaussians import Mode, weights_of
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers
from jax_plmc.kernels import Product

_POINTS = 512  # Along each entry, at least.
_MARGIN = 8  # Widths of the heaviest mode.
_WIDENINGS = 4
_DEEP = 10  # A rise of U that leaves no mass.
_WELLS = 12  # In one entry, at most.
_EFFECTIVE = 0.1  # The share of importance draws that a product must leave effective.


class Factors(NamedTuple):
    """A product law, and the geometry whose y it is in."""

    law: Product
    geometry: Geometry


def fit_product(setup: Setup, modes: Sequence[Mode]) -> Factors | None:
    """Fit U along each entry through the heaviest mode. Return the product, if it fits U."""
    home = modes[0].geometry
    geometry = setup.fixed.imposed_on(Geometry(home.centre, home.widths))
    centres = geometry.backward(np.array([mode.geometry.centre for mode in modes]))
    if centres.shape[1] > LARGE:
        return None
    product = _mixtures_along(*_lines(setup, geometry, centres))

    noise = setup.rng.standard_normal((2, 4 * _POINTS, centres.shape[1]))
    y = np.array([product.draw(*pair) for pair in noise.swapaxes(0, 1)])
    value, _ = setup.target.where_valid(geometry.forward(y))
    log_weights = product.potential(y) - value
    log_total = np.logaddexp.reduce(log_weights)
    effective = np.exp(2 * log_total - np.logaddexp.reduce(2 * log_weights)) / len(y)

    # It must also have each mode that is known, of which its own draws can say nothing.
    expected = product.potential(centres) - (log_total - np.log(len(y)))
    actual, _ = setup.target(geometry.forward(centres))
    lacking = weights_of(modes) @ (actual < expected - BARRIER)
    return Factors(product, geometry) if effective > _EFFECTIVE and lacking < NEGLIGIBLE else None


def _lines(setup: Setup, geometry: Geometry, centres: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Return y and U along each entry, as far out as wells with any mass keep coming."""
    dim = centres.shape[1]
    low, high = np.quantile(centres, [0, 1], axis=0)

    def along(margin: float) -> tuple[np.ndarray, np.ndarray]:
        size = int(np.clip(np.max(high - low) + 2 * margin, _POINTS, 8 * _POINTS))
        grid = np.linspace(low - margin, high + margin, size).T
        heights = []
        for entry in range(dim):
            line = np.where(np.arange(dim) == entry, grid[entry, :, None], centres[0])
            heights.append(setup.target.where_valid(geometry.forward(line))[0])
        return grid, np.array(heights)

    for _ in range(_WIDENINGS):
        span = np.max(high - low)
        grid, heights = along(_MARGIN + 1.25 * span)
        inside = np.where(heights < heights.min(axis=1, keepdims=True) + _DEEP, grid, np.nan)
        low = np.fmin(low, np.nanmin(inside, 1))
        high = np.fmax(high, np.nanmax(inside, 1))
        if np.max(high - low) < span + 2 * _MARGIN:
            break
    return along(_MARGIN)


def _mixtures_along(grid: np.ndarray, heights: np.ndarray) -> Product:
    """Fit a mixture to each row by EM, from a Gaussian on either side of each well."""
    mass = np.exp(heights.min(axis=1, keepdims=True) - heights)
    mass /= mass.sum(axis=1, keepdims=True)
    cell_variance = (grid[:, 1:2] - grid[:, :1]) ** 2 / 12
    owned = _heaviest_slopes(heights, mass)
    for _ in range(MAX_ROUNDS):
        parts = owned * mass + 1e-30
        weights = parts.sum(axis=2, keepdims=True)
        means = np.sum(parts * grid, axis=2, keepdims=True) / weights
        variances = np.sum(parts * (grid - means) ** 2, axis=2, keepdims=True) / weights
        widths = np.sqrt(variances + cell_variance)
        logits = np.log(weights / widths) - ((grid - means) / widths) ** 2 / 2
        owned = np.exp(logits - np.logaddexp.reduce(logits))
    return Product(np.log(weights / weights.sum(axis=0))[..., 0], means[..., 0], widths[..., 0])


def _heaviest_slopes(heights: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Mark the points of each stretch on which U only rises or falls, as (stretch, row, point)."""
    rising = np.diff(heights, append=np.inf) > 0
    numbers = np.cumsum(np.diff(rising, prepend=False), axis=1)
    most = heights.shape[1] + 1
    shares = np.array([np.bincount(n, m, most) for n, m in zip(numbers, mass, strict=True)])
    count = np.clip(np.sum(shares > 1e-4, axis=1).max(), 2, 2 * _WELLS)
    heaviest = np.argsort(-shares, axis=1).T[:count]
    return np.asarray(numbers == heaviest[:, :, None])
