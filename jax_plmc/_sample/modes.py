"""A search for mass that the chains have missed: they cannot report a mode they never saw."""

import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._sample.landscape import Landscape

_SCOUTS = 128
_BARRIER = 4.0  # A rise of U that chains seldom cross.


def missed_mode(
    rng: np.random.Generator,
    landscape: Landscape,
    geometry: Geometry,
    cloud: np.ndarray,
    starts: np.ndarray,
) -> str | None:
    """Send scouts downhill from far and wide. Return a warning if one ends in a deep basin that
    lies beyond every point of the cloud, behind a barrier."""
    geometry = geometry._replace(centre=cloud.mean(axis=0))
    noise = rng.standard_normal((4, _SCOUTS // 4, cloud.shape[1]))
    around_cloud = noise[:3] * np.geomspace(2, 200, noise.shape[1])[:, None]
    widths = np.geomspace(0.1, 30, noise.shape[1])[:, None]
    around_start = rng.choice(starts, noise.shape[1]) + noise[3] * widths
    y = np.concatenate([*around_cloud, geometry.whiten(around_start)])
    y, value, slope = _descend(landscape, geometry, y)

    typical = landscape(cloud[:: max(len(cloud) // 256, 1)])[0]
    lowest = min(value.min(), typical.min())
    # A wide basin can hold real mass at a greater height, but only so much.
    deep = value < lowest + np.clip(np.quantile(typical, 0.99) - lowest + 3, 8, 20)
    # A scout that is still sliding along a curved ridge has found no basin.
    deep &= (slope < 0.02) | (value < lowest + 3)
    beyond = np.sum(y**2, axis=1) > (geometry.whiten(cloud) @ y.T).max(axis=0)
    for scout in y[deep & beyond]:
        path = landscape.where_valid(geometry.colour(np.linspace(0, 1, 64)[:, None] * scout))[0]
        banks = np.maximum(np.minimum.accumulate(path), np.minimum.accumulate(path[::-1])[::-1])
        if (path - banks > _BARRIER).any():
            where = np.array2string(geometry.colour(scout), precision=3, threshold=6)
            return (
                f"The target has another mode, near {where}, that no chain reached, so the draws "
                "may miss much of its mass. Langevin chains do not cross high barriers: use "
                "tempering or sequential Monte Carlo, or sample each mode from its own start."
            )
    return None


def _descend(landscape: Landscape, geometry: Geometry, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Run gradient descent on all rows at once, each with Barzilai and Borwein's step length.

    Return where they end, U there, and the length of its gradient.
    """
    value, gradient = landscape.where_valid(geometry.colour(y))
    g = geometry.pull(gradient)
    length = np.minimum(1, np.linalg.norm(y, axis=1) / np.linalg.norm(g, axis=1) / 4)
    for _ in range(80):
        step = -length[:, None] * g
        new_value, gradient = landscape.where_valid(geometry.colour(y + step))
        new_g, better = geometry.pull(gradient), new_value < value
        secant = np.sum(step**2, axis=1) / np.sum(step * (new_g - g), axis=1)
        longer = np.where(secant > 0, np.fmin(secant, 8 * length), 4 * length)
        length = np.where(better, longer, length / 4)
        y[better], g[better], value[better] = (y + step)[better], new_g[better], new_value[better]
    return y, value, np.linalg.norm(g, axis=1)
