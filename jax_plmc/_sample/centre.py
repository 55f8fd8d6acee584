"""A first centre and scale, from any start.

The centre minimises U averaged over a small Gaussian cloud. U itself would not do: its minimum can
lie far from the mass, down the neck of a funnel, or at −∞ for a hierarchical model.
"""

import numpy as np
import scipy

from jax_plmc._geometry import Geometry
from jax_plmc._sample import tails
from jax_plmc._sample.landscape import Landscape, typical

_CLOUD = 32


def first_geometry(rng: np.random.Generator, landscape: Landscape, starts: np.ndarray) -> Geometry:
    """From the lowest start, fit the scale and move the centre by turns, until that stays put."""
    value = landscape(starts)[0]
    start = starts[np.argmin(np.where(np.isfinite(value), value, np.inf))]
    if not np.isfinite(value).any():
        raise ValueError(
            f"The potential is {value[0]} at the start. Start where it is finite. For a "
            "bounded parameter, sample an unbounded transform of it, such as its logarithm."
        )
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


def first_positions(
    rng: np.random.Generator, landscape: Landscape, geometry: Geometry, starts: np.ndarray
) -> np.ndarray:
    """Return a cloud around the centre. Distinct starts that are as good as it are kept."""
    x = geometry.colour(rng.standard_normal(starts.shape))
    value = landscape.where_valid(x)[0]
    sound = typical(value)
    if not sound.any():
        raise ValueError(
            "The potential or its gradient is not finite anywhere near the start. Look for a "
            "square root or logarithm of zero, also in the unused branch of a jnp.where."
        )
    x = np.where(sound[:, None], x, x[rng.choice(np.flatnonzero(sound), len(x))])
    if (starts != starts[0]).any():
        keep = landscape.where_valid(starts)[0] <= value[sound].max()
        x[keep] = starts[keep]
    return x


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

    heights: list[float] = []

    def objective(shift: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = landscape.where_valid(geometry.colour(cloud + shift))
        heights.append(value.mean())
        if not heights[-1] <= heights[0] + abs(heights[0]) + 1:  # The line search needs a number.
            return heights[0] + abs(heights[0]) + 1, 0 * shift
        return heights[-1], geometry.pull(gradient.mean(axis=0))

    limits = {"gtol": 0.01, "ftol": 0, "maxfun": 150}
    start = np.zeros(cloud.shape[1])
    return scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=limits).x
