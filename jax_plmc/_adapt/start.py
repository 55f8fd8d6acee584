"""A first centre and scale, from any start.

The centre minimises U averaged over a small Gaussian cloud. U itself would not do: its minimum can
lie far from the mass, down the neck of a funnel, or at −∞ for a hierarchical model.
"""

from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.lbfgs import descend_together
from jax_plmc._adapt.population import typical
from jax_plmc._arrays import stand_ins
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


class _Fit(NamedTuple):
    """A geometry, and U and its gradient in y over its cloud."""

    geometry: Geometry
    value: Numbers
    gradient: Numbers
    rounds: Count  # That are left.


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
    value = target(starts)[0]
    found = refuse({"bad_start": finding(~xp.isfinite(value).any(), value=value[0])}, layout)
    start = xp.asarray(starts, float)[xp.where(xp.isfinite(value), value, np.inf).argmin()]
    cloud = mirrored_cloud(rng, PROBES, layout.dim)

    def turn(state: tuple[Geometry, Scalar, Count]) -> tuple[Geometry, Scalar, Count]:
        geometry, before, rounds = state
        if xp is np:
            geometry = _away_from_walls(target, geometry, cloud)
        fit = _fit_scale(target, geometry, cloud)
        scale = fit.geometry.scale
        moved, height = _downhill(target, fit, cloud, move=rounds > 1)
        geometry = Geometry(geometry.centre + scale * moved, scale)
        still = (xp.abs(moved).max() < 0.5) | (xp.abs(before - height) < 0.1)
        lost = hopeless(refuse(check_bounded(geometry, start), layout))
        # The last round fits the scale alone.
        return geometry, height, xp.where(still, xp.minimum(rounds - 1, 1), rounds - 1) * ~lost

    geometry = Geometry(start, np.full(layout.dim, STRIDE))
    first: tuple[Geometry, Scalar, Count] = geometry, np.inf, MAX_ROUNDS * ~hopeless(found)
    geometry = target.repeat(lambda state: state[2] > 0, turn, first)[0]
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
    explained = 4 * (slopes + slopes[lowest]) * xp.linalg.norm(y - xp.asarray(y)[lowest], axis=1)
    rounding = 16 * target.epsilon * xp.abs(value[lowest])
    return xp.where(value - value[lowest] > WALL + explained + rounding, np.inf, value), g


def _fit_scale(target: Evaluator, geometry: Geometry, cloud: np.ndarray) -> _Fit:
    """Scale each entry until the gradient in y has unit spread over the cloud."""
    xp = target.xp
    least = xp.maximum(8 * target.epsilon * xp.abs(geometry.centre), 1e-15)

    def valid_gradients(fit: _Fit) -> Numbers:
        return fit.gradient[stand_ins(xp.isfinite(fit.value))]

    def rescaled(fit: _Fit) -> _Fit:
        geometry = fit.geometry._replace(scale=xp.clip(fit.geometry.scale, least, 2 * MAX_WIDTH))
        fit = _Fit(geometry, *_inside(target, geometry, cloud), fit.rounds - 1)
        share = xp.isfinite(fit.value).mean()
        # The square root of the Gaussian's full correction: a quartic would make that swing.
        spread = xp.clip(valid_gradients(fit).std(axis=0), xp.where(share == 1, 4.0**-4, 1), 4.0**4)
        factors = xp.where(share >= 0.4, xp.nan_to_num(spread**-0.25, nan=0.25), 0.25)
        done = (xp.abs(xp.log(factors)).max() < 0.05) | (fit.rounds == 0)
        geometry = geometry._replace(scale=geometry.scale * xp.where(done, 1, factors))
        return fit._replace(geometry=geometry, rounds=fit.rounds * ~done)

    fit = _Fit(geometry, cloud[:, 0], cloud, MAX_ROUNDS)
    fit = target.repeat(lambda fit: fit.rounds > 0, rescaled, fit)
    # On a straight slope the gradient has no spread, and the cloud has grown until it met a bend or
    # a wall, on which it would stick. There the slope itself sets the scale: its median, since
    # the few points beyond a bend can rule the mean.
    slope = xp.median(valid_gradients(fit), axis=0)
    spread = valid_gradients(fit).std(axis=0)
    straight = (xp.abs(xp.log(spread)) > 1) & (xp.abs(slope) > 1)
    scale = xp.maximum(fit.geometry.scale / xp.where(straight, xp.abs(slope), 1), least)
    return fit._replace(geometry=geometry._replace(scale=scale))


def _downhill(
    target: Evaluator, fit: _Fit, cloud: np.ndarray, move: Flag | bool
) -> tuple[Numbers, Scalar]:
    """Return the shift in y that L-BFGS finds for the cloud, and the mean of U there."""
    xp = target.xp
    geometry = fit.geometry
    valid = target.xp.isfinite(fit.value)
    points = xp.asarray(cloud)[stand_ins(valid)] * valid.any()

    def objective(shift: Numbers) -> tuple[Numbers, Numbers]:
        value, gradient = target.where_valid(geometry.forward(points + shift))
        return value.mean()[None], geometry.pull(gradient.mean(axis=0))[None]

    end = descend_together(target, objective, 0 * cloud[:1], move)
    return end.y[0], end.value[0]


def _away_from_walls(target: Evaluator, geometry: Geometry, cloud: np.ndarray) -> Geometry:
    """Move a centre that is on a wall or in a corner, where no smaller cloud would fit better.

    It seldom acts, and would cost a trace three more compilations of the gradient.
    """
    dim = cloud.shape[1]
    size = len(cloud)
    for shrink in 8.0 ** -np.arange(4):
        y = shrink * np.concatenate([cloud, np.abs(cloud[:8]), -np.abs(cloud[:8])])
        valid = np.isfinite(_inside(target, geometry, y)[0])
        if valid[:size].all():
            return geometry
        if not valid.any() and dim <= LARGE:  # Each entry may have its wall on another side.
            steps = shrink * np.concatenate([np.eye(dim), -np.eye(dim)])
            y = np.isfinite(_inside(target, geometry, steps)[0]) @ steps[None]
            valid = np.isfinite(_inside(target, geometry, y)[0])
        if valid.any():
            middle = np.stack([y[valid].mean(axis=0), y[valid][0]])  # The first may be a hole.
            best = np.isfinite(_inside(target, geometry, middle)[0]).argmax()
            return geometry._replace(centre=geometry.forward(middle[best]))
    return geometry
