"""A first centre and scale, from any start.

The centre minimises U averaged over a small Gaussian cloud. U itself would not do: its minimum can
lie far from the mass, down the neck of a funnel, or at −∞ for a hierarchical model.
"""

from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.lbfgs import descend_together
from jax_plmc._adapt.population import typical
from jax_plmc._arrays import array_module, stand_ins
from jax_plmc._engine import Evaluator
from jax_plmc._findings import (
    LARGE,
    MAX_ROUNDS,
    MAX_WIDTH,
    PROBES,
    STRIDE,
    WALL,
    Findings,
    check_bounded,
    finding,
    hopeless,
    refuse,
)
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Flag, Numbers, Scalar

_MOST_SPREAD = 4.0**4  # Of the gradient, so that a round changes a scale by 4 at most.
_UNIFORM_SD = 12**-0.5  # Of a period: no angle is wider.
_LEAST_INSIDE = 0.4  # A cloud with less of its points inside the support shrinks.


class _Turn(NamedTuple):
    """Where the turns of scale and centre stand."""

    geometry: Geometry
    height: Scalar  # The mean of U over the cloud.
    rounds: Count  # That are left.


class _Fit(NamedTuple):
    """A geometry, and U and its gradient in y over its cloud."""

    geometry: Geometry
    value: Numbers
    gradient: Numbers
    rounds: Count  # That are left.

    @property
    def inside(self) -> Numbers:
        return array_module(self).isfinite(self.value)

    @property
    def valid_gradients(self) -> Numbers:
        return self.gradient[stand_ins(self.inside)]


def mirrored_cloud(rng: np.random.Generator, size: int, dim: int) -> np.ndarray:
    """Return points of unit variance, in opposite pairs so that on a Gaussian the mean is exact."""
    half = rng.standard_normal((size // 2, dim))
    half /= np.sqrt(np.mean(half**2, axis=0))
    return np.concatenate([half, -half])


def first_geometry(
    rng: np.random.Generator, target: Evaluator, starts: Numbers
) -> tuple[Geometry, Findings]:
    """From the lowest start, fit the scale and move the centre by turns, until that stays put."""
    xp = target.xp
    layout = target.layout
    value, _ = target(starts)
    found = refuse({"bad_start": finding(~xp.isfinite(value).any(), value=value[0])}, layout)
    lowest = xp.where(xp.isfinite(value), value, np.inf).argmin()
    start = xp.asarray(starts, float)[lowest]
    cloud = mirrored_cloud(rng, PROBES, layout.dim)

    def turn(last: _Turn) -> _Turn:
        geometry = _away_from_walls(target, last.geometry, cloud) if xp is np else last.geometry
        fit = _fit_scale(target, geometry, cloud)
        scale = fit.geometry.scale
        # The last round fits the scale alone.
        moved, height = _downhill(target, fit, cloud, move=last.rounds > 1)
        geometry = Geometry(geometry.centre + scale * moved, scale)

        still = (xp.abs(moved).max() < 0.5) | (xp.abs(last.height - height) < 0.1)
        rounds = xp.where(still, xp.minimum(last.rounds - 1, 1), last.rounds - 1)
        lost = hopeless(refuse(check_bounded(geometry, start), layout))
        return _Turn(geometry, height, rounds * ~lost)

    geometry = Geometry(start, np.full(layout.dim, STRIDE))
    first = _Turn(geometry, np.inf, MAX_ROUNDS * ~hopeless(found))
    geometry = target.repeat(lambda last: last.rounds > 0, turn, first).geometry
    return geometry, found | check_bounded(geometry, start)


def first_positions(
    rng: np.random.Generator, target: Evaluator, geometry: Geometry, size: int
) -> tuple[Numbers, Findings]:
    """Return a cloud around the centre, in which copies take the place of bad points."""
    y = rng.standard_normal((size, target.layout.dim))
    sound = typical(_inside(target, geometry, y)[0])
    found = refuse({"nowhere_finite": finding(~sound.any())}, target.layout)
    return geometry.forward(y)[stand_ins(sound)], found


def _inside(target: Evaluator, geometry: Geometry, y: np.ndarray) -> tuple[Numbers, Numbers]:
    """Return U and its gradient in y, with U = inf beyond any wall, finite or not."""
    xp = target.xp
    value, gradient = target.where_valid(geometry.forward(y))
    g = geometry.pull(gradient)
    lowest = value.argmin()
    slopes = xp.linalg.norm(g, axis=1)
    distances = xp.linalg.norm(y - xp.asarray(y)[lowest], axis=1)
    explained = 4 * (slopes + slopes[lowest]) * distances
    rounding = 16 * target.epsilon * xp.abs(value[lowest])
    beyond_a_wall = value - value[lowest] > WALL + explained + rounding
    return xp.where(beyond_a_wall, np.inf, value), g


def _fit_scale(target: Evaluator, geometry: Geometry, cloud: np.ndarray) -> _Fit:
    """Scale each entry until the gradient in y has unit spread over the cloud."""
    xp = target.xp
    least = xp.maximum(8 * target.epsilon * xp.abs(geometry.centre), 1e-15)
    periods = target.layout.periods
    most = periods.of(cloud[0], np.inf) * _UNIFORM_SD if periods else np.inf

    def rescaled(fit: _Fit) -> _Fit:
        geometry = fit.geometry._replace(scale=xp.clip(fit.geometry.scale, least, 2 * MAX_WIDTH))
        fit = _Fit(geometry, *_inside(target, geometry, cloud), fit.rounds - 1)
        factors = xp.minimum(_scale_factors(fit), most / geometry.scale)
        done = (xp.abs(xp.log(factors)).max() < 0.05) | (fit.rounds == 0)
        geometry = geometry._replace(scale=geometry.scale * xp.where(done, 1, factors))
        return fit._replace(geometry=geometry, rounds=fit.rounds * ~done)

    fit = _Fit(geometry, cloud[:, 0], cloud, MAX_ROUNDS)
    fit = target.repeat(lambda fit: fit.rounds > 0, rescaled, fit)
    scale = xp.maximum(fit.geometry.scale / _straight_slopes(fit), least)
    return fit._replace(geometry=geometry._replace(scale=scale))


def _scale_factors(fit: _Fit) -> Numbers:
    """Return the root of the correction that a Gaussian needs. All of it makes a quartic swing."""
    xp = array_module(fit)
    inside = fit.inside.mean()
    least_spread = xp.where(inside == 1, 1 / _MOST_SPREAD, 1)  # A cloud at a wall does not grow.
    spread = xp.clip(fit.valid_gradients.std(axis=0), least_spread, _MOST_SPREAD)
    return xp.where(inside >= _LEAST_INSIDE, xp.nan_to_num(spread**-0.25, nan=0.25), 0.25)


def _straight_slopes(fit: _Fit) -> Numbers:
    """Return the slope of each entry in which U is straight and steep, and 1 for the others.

    There the gradient has no spread, and the cloud has grown until it met a bend or a wall, on
    which it would stick. The slope is a median, since the few points beyond a bend rule the mean.
    """
    xp = array_module(fit)
    slope = xp.abs(xp.median(fit.valid_gradients, axis=0))
    spread = fit.valid_gradients.std(axis=0)
    straight = (xp.abs(xp.log(spread)) > 1) & (slope > 1)
    return xp.where(straight, slope, 1)


def _downhill(
    target: Evaluator, fit: _Fit, cloud: np.ndarray, move: Flag | bool
) -> tuple[Numbers, Scalar]:
    """Return the shift in y that L-BFGS finds for the cloud, and the mean of U there."""
    xp = target.xp
    geometry = fit.geometry
    points = xp.asarray(cloud)[stand_ins(fit.inside)] * fit.inside.any()

    def objective(shift: Numbers) -> tuple[Numbers, Numbers]:
        value, gradient = target.where_valid(geometry.forward(points + shift))
        return value.mean()[None], geometry.pull(gradient.mean(axis=0))[None]

    end = descend_together(target, objective, 0 * cloud[:1], move)
    return end.y[0], end.value[0]


def _away_from_walls(target: Evaluator, geometry: Geometry, cloud: np.ndarray) -> Geometry:
    """Move a centre that is on a wall or in a corner, where no smaller cloud would fit better.

    It seldom acts, and would cost a trace three more compilations of the gradient.
    """
    size, dim = cloud.shape

    def inside(y: np.ndarray) -> np.ndarray:
        value, _ = _inside(target, geometry, y)
        return np.isfinite(value)

    corners = [np.abs(cloud[:8]), -np.abs(cloud[:8])]
    for shrink in 8.0 ** -np.arange(4):
        y = shrink * np.concatenate([cloud, *corners])
        valid = inside(y)
        if valid[:size].all():
            return geometry
        if not valid.any() and dim <= LARGE:  # Each entry may have its wall on another side.
            steps = shrink * np.concatenate([np.eye(dim), -np.eye(dim)])
            y = inside(steps) @ steps[None]
            valid = inside(y)
        if valid.any():
            middle = np.stack([y[valid].mean(axis=0), y[valid][0]])  # The first may be a hole.
            return geometry._replace(centre=geometry.forward(middle[inside(middle).argmax()]))
    return geometry
