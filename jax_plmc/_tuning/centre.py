"""A first centre and scale, from any start.

The centre minimises U averaged over a small Gaussian cloud. U itself would not do: its minimum can
lie far from the mass, down the neck of a funnel, or at −∞ for a hierarchical model.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from jax_plmc._tuning import tails
from jax_plmc._tuning.geometry import Geometry
from jax_plmc._tuning.landscape import Landscape

_CLOUD = 32
_LBFGS = optax.scale_by_lbfgs()
_lbfgs_start, _lbfgs_update = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


def first_geometry(rng: np.random.Generator, landscape: Landscape, start: np.ndarray) -> Geometry:
    """Fit the scale and move the centre by turns, until the centre stays put."""
    half = rng.standard_normal((_CLOUD // 2, len(start)))
    half /= np.sqrt(np.mean(half**2, axis=0))
    cloud = np.concatenate([half, -half])  # Mirrored, so that on a Gaussian the mean is exact.
    geometry = Geometry(start.astype(float), np.full(len(start), 0.1))
    for _ in range(12):
        geometry = _fit_scale(landscape, geometry, cloud)
        moved = _descend(landscape, geometry, cloud)
        geometry = geometry._replace(centre=geometry.colour(moved))
        tails.check_bounded(geometry, start)
        if np.abs(moved).max() < 0.5:
            break
    return _fit_scale(landscape, geometry, cloud)


def _fit_scale(landscape: Landscape, geometry: Geometry, cloud: np.ndarray) -> Geometry:
    """Scale each entry until the gradient in y has unit spread over the cloud."""
    least = np.maximum(8 * landscape.epsilon * np.abs(geometry.centre), 1e-15)
    for _ in range(40):
        geometry = geometry._replace(scale=np.clip(geometry.scale, least, tails.MAX_WIDTH * 2))
        value, gradient = landscape.where_valid(geometry.colour(cloud))
        valid = np.isfinite(value)
        factors = np.full(len(least), 0.25)
        if valid.mean() >= 0.5:
            # The square root of the Gaussian's full correction: a quartic would make that swing.
            spread = geometry.pull(gradient[valid]).std(axis=0)
            factors = np.clip(spread, 4.0**-4 if valid.all() else 1, 4.0**4) ** -0.25
        if np.abs(np.log(factors)).max() < 0.05:
            break
        geometry = geometry._replace(scale=geometry.scale * factors)
    return geometry._replace(scale=np.maximum(geometry.scale, least))


def _descend(landscape: Landscape, geometry: Geometry, cloud: np.ndarray) -> np.ndarray:
    """Return the shift in y that L-BFGS finds for the cloud."""
    valid = np.isfinite(landscape.where_valid(geometry.colour(cloud))[0])
    cloud = cloud[valid] if valid.any() else 0 * cloud[:1]

    def objective(shift: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = landscape.where_valid(geometry.colour(cloud + shift))
        return value.mean(), geometry.pull(gradient.mean(axis=0))

    shift = np.zeros(cloud.shape[1])
    value, gradient = objective(shift)
    # Optax works in float32, so its gradients are measured against the first.
    unit, state = np.linalg.norm(gradient), _lbfgs_start(np.float32(shift))
    for _ in range(100):
        if not np.isfinite(value) or np.linalg.norm(gradient) < max(0.01, 1e-9 * unit):
            break
        direction, state = _lbfgs_update(np.float32(gradient / unit), state, np.float32(shift))
        step = -np.asarray(direction, float)
        if not step @ gradient < 0:  # Negative curvature has spoilt the memory.
            step, state = -gradient / np.linalg.norm(gradient), _lbfgs_start(np.float32(shift))
        found = _line_search(objective, shift, step, value, step @ gradient)
        if found is None:
            break
        shift, value, gradient = found
    return shift


def _line_search(
    objective: Callable[[np.ndarray], Any],
    at: np.ndarray,
    step: np.ndarray,
    value: float,
    slope: float,
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Return a lower point on the line, where the slope has eased if it ever does.

    Optax's own search would compile the potential again, for longer than all this takes.
    """
    low, high, length, best = 0.0, np.inf, 1.0, None
    for _ in range(30):
        point = at + length * step
        new_value, gradient = objective(point)
        # Where rounding hides the change in value, the slope still shows the way down.
        if new_value < value or (new_value == value and gradient @ step < -slope):
            best, low = (point, new_value, gradient), length
            if gradient @ step > 0.9 * slope:
                break
        else:
            high = length
        length = 4 * length if np.isinf(high) else low + (high - low) / 3
    return best
