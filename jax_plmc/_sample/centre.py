"""A first centre and scale, from any start.

The centre minimises U averaged over a small Gaussian cloud. U itself would not do: its minimum can
lie far from the mass, down the neck of a funnel, or at −∞ for a hierarchical model.
"""

import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._sample import tails
from jax_plmc._sample.descent import descend
from jax_plmc._sample.landscape import Landscape, typical

_CLOUD = 32
_ROUNDS, _RESCALINGS, _DESCENT = 40, 40, 100  # Enough to cross thirty orders of magnitude.
_FIRST_SCALE = 0.1
_WALL = 1000.0  # A rise of U, across the cloud, beyond what the gradients explain.
_NOWHERE_FINITE = (
    "The potential or its gradient is not finite anywhere near the start. Start nearer to the "
    "mass, or look for a square root or logarithm of zero, also in the unused branch of a "
    "jnp.where."
)


def mirrored_cloud(rng: np.random.Generator, size: int, dim: int) -> np.ndarray:
    """Return points of unit variance, in opposite pairs so that on a Gaussian the mean is exact."""
    half = rng.standard_normal((size // 2, dim))
    half /= np.sqrt(np.mean(half**2, axis=0))
    return np.concatenate([half, -half])


def first_geometry(rng: np.random.Generator, landscape: Landscape, starts: np.ndarray) -> Geometry:
    """From the lowest start, fit the scale and move the centre by turns, until that stays put."""
    value = landscape(starts)[0]
    if not np.isfinite(value).any():
        raise ValueError(
            f"The potential is {value[0]} at the start. Start where it is finite. For a "
            "bounded parameter, pass bounds=(lower, upper)."
        )
    start = starts[np.argmin(np.where(np.isfinite(value), value, np.inf))].astype(float)
    cloud = mirrored_cloud(rng, _CLOUD, len(start))
    geometry = Geometry(start, np.full(len(start), _FIRST_SCALE))
    height = np.inf
    for _ in range(_ROUNDS):
        geometry = _fit_scale(landscape, geometry, cloud)
        before, (moved, height) = height, _downhill(landscape, geometry, cloud)
        geometry = geometry._replace(centre=geometry.colour(moved))
        tails.check_bounded(geometry, start)
        if np.abs(moved).max() < 0.5 or abs(before - height) < 0.1:
            break
    geometry = _fit_scale(landscape, geometry, cloud)
    if not np.isfinite(_inside(landscape, geometry, cloud)[0]).any():
        raise ValueError(_NOWHERE_FINITE)
    return geometry


def first_positions(
    rng: np.random.Generator, landscape: Landscape, geometry: Geometry, size: int
) -> np.ndarray:
    """Return a cloud around the centre, in which copies take the place of bad points."""
    y = rng.standard_normal((size, len(geometry.centre)))
    sound = typical(_inside(landscape, geometry, y)[0])
    if not sound.any():
        raise ValueError(_NOWHERE_FINITE)
    return geometry.colour(np.where(sound[:, None], y, y[rng.choice(np.flatnonzero(sound), size)]))


def _inside(landscape: Landscape, geometry: Geometry, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return U and its gradient in y, with U = inf beyond any wall, finite or not."""
    value, gradient = landscape.where_valid(geometry.colour(y))
    g, lowest = geometry.pull(gradient), np.argmin(value)
    slopes = np.linalg.norm(g, axis=1)
    explained = 4 * (slopes + slopes[lowest]) * np.linalg.norm(y - y[lowest], axis=1)
    rounding = 16 * landscape.epsilon * abs(value[lowest])
    return np.where(value - value[lowest] > _WALL + explained + rounding, np.inf, value), g


def _fit_scale(landscape: Landscape, geometry: Geometry, cloud: np.ndarray) -> Geometry:
    """Scale each entry until the gradient in y has unit spread over the cloud."""
    least = np.maximum(8 * landscape.epsilon * np.abs(geometry.centre), 1e-15)
    geometry = _away_from_walls(landscape, geometry, cloud)
    for _ in range(_RESCALINGS):
        geometry = geometry._replace(scale=np.clip(geometry.scale, least, tails.MAX_WIDTH * 2))
        value, g = _inside(landscape, geometry, cloud)
        valid, factors = np.isfinite(value), np.full(len(least), 0.25)
        if valid.mean() >= 0.4:
            # The square root of the Gaussian's full correction: a quartic would make that swing.
            factors = np.clip(g[valid].std(axis=0), 4.0**-4 if valid.all() else 1, 4.0**4) ** -0.25
        if np.abs(np.log(factors)).max() < 0.05:
            break
        geometry = geometry._replace(scale=geometry.scale * factors)
    # On a straight slope the gradient has no spread, and the cloud has grown until it met a bend or
    # a wall, on which it would stick. There the slope itself sets the scale.
    value, g = _inside(landscape, geometry, cloud)
    if (valid := np.isfinite(value)).any():
        slope, spread = np.abs(g[valid].mean(axis=0)), g[valid].std(axis=0)
        straight = (np.abs(np.log(spread)) > 1) & (slope > 1)
        geometry = geometry._replace(scale=geometry.scale / np.where(straight, slope, 1))
    return geometry._replace(scale=np.maximum(geometry.scale, least))


def _away_from_walls(landscape: Landscape, geometry: Geometry, cloud: np.ndarray) -> Geometry:
    """Move a centre that is on a wall or in a corner, where no smaller cloud would fit better."""
    dim, size = cloud.shape[1], len(cloud)
    for shrink in 8.0 ** -np.arange(4):
        y = shrink * np.concatenate([cloud, np.abs(cloud[:8]), -np.abs(cloud[:8])])
        valid = np.isfinite(_inside(landscape, geometry, y)[0])
        if valid[:size].all() and valid.any():
            return geometry
        if not valid.any() and dim <= 256:  # Each entry may have its wall on another side.
            steps = shrink * np.concatenate([np.eye(dim), -np.eye(dim)])
            y = np.isfinite(_inside(landscape, geometry, steps)[0]) @ steps[None]
            valid = np.isfinite(_inside(landscape, geometry, y)[0])
        if valid.any():
            middle = np.stack([y[valid].mean(axis=0), y[valid][0]])  # The first may be a hole.
            best = np.isfinite(_inside(landscape, geometry, middle)[0]).argmax()
            return geometry._replace(centre=geometry.colour(middle[best]))
    return geometry


def _downhill(
    landscape: Landscape, geometry: Geometry, cloud: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the shift in y that L-BFGS finds for the cloud, and the mean of U there."""
    valid = np.isfinite(_inside(landscape, geometry, cloud)[0])
    cloud = cloud[valid] if valid.any() else 0 * cloud[:1]

    def objective(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = landscape.where_valid(geometry.colour(cloud + shift))
        return value.mean()[None], geometry.pull(gradient.mean(axis=0))[None]

    ends, heights, _ = descend(objective, 0 * cloud[:1], _DESCENT, landscape.epsilon)
    return ends[0], heights[0]
