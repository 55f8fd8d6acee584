"""How the potential behaves far out, along rays: its growth order, and heavy tails."""

import math
from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._engine import Evaluator
from jax_plmc._findings.sizes import PROBES, affordable
from jax_plmc._findings.table import Findings, finding
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers, Scalar

DISTANCES = 4.0 ** np.arange(12)
BARRIER = 25.0  # A rise of U that no chain crosses.
MAX_ORDER = 12


class Rays(NamedTuple):
    """U along random directions, and both ways along the axes of the widest entries.

    The arrays are shaped (distances, rays, ...), but for `power` and `entry`, which are (rays,).
    """

    points: Numbers
    rise: Numbers  # Of U, from the ray's origin.
    slope: Numbers  # ‖∇U‖, in y.
    outward: Numbers  # The slope along the ray.
    power: Numbers  # Far out, the density falls as distance^−power.
    entry: Numbers  # Whose axis the ray follows, or −1.
    dim: int  # Of the space that they span.
    axes: int  # That the last rays follow.


def cast_rays(rng: np.random.Generator, target: Evaluator, geometry: Geometry) -> Rays:
    """Follow the rays. They turn no angle."""
    xp = target.xp
    dim = target.layout.dim
    straight = ~target.layout.angles
    widths = geometry.widths * straight
    probes = affordable(PROBES, dim, points_each=3 * len(DISTANCES))
    entries = xp.argsort(-widths)[: min(probes, straight.sum())]
    random = geometry.stretch(rng.standard_normal((math.ceil(probes / 4), dim))) * straight
    axes = xp.where(entries[:, None] == np.arange(dim), widths, 0)
    directions = xp.concatenate([random, -random, axes, -axes])
    # A ray through the centre itself could follow a ridge that holds no mass.
    origins = geometry.forward(0.3 * rng.standard_normal(directions.shape))
    points = origins + np.append(0, DISTANCES)[:, None, None] * directions
    value, gradient = target(points)
    # An origin may lie beyond a wall, high above the rest.
    floor = xp.where(xp.isnan(value[0]), np.inf, value[0]).min() + BARRIER + dim
    return Rays(
        points=points[1:],
        rise=value[1:] - xp.fmin(value[1], floor),
        slope=_length(geometry.pull(gradient[1:])),
        outward=xp.sum(gradient[1:] * directions, axis=-1),
        power=(value[-1] - value[-4]) / math.log(DISTANCES[-1] / DISTANCES[-4]),
        entry=xp.concatenate([np.full(2 * len(random), -1), entries, entries]),
        dim=int(straight.sum()),
        axes=len(entries),
    )


def growth_order(rays: Rays) -> Scalar:
    """Return the largest growth order of the gradient, over each ray's last finite stretch."""
    xp = array_module(rays)
    finite = xp.cumprod(xp.isfinite(rays.slope), axis=0).sum(axis=0)  # Distances, from the first.
    places = np.arange(len(DISTANCES))[:, None]
    last = xp.where(places < finite, rays.slope, 0).max(axis=0)
    before = xp.where(places < finite - 1, rays.slope, 0).max(axis=0)
    orders = xp.where(before > 0, xp.log(last / before) / math.log(DISTANCES[1]), 1)
    overflows_at_once = (finite < 2) & xp.isinf(rays.slope).any(axis=0)
    order = xp.where(overflows_at_once, np.inf, orders).max()
    return xp.where(order > MAX_ORDER, np.inf, xp.maximum(xp.round(order, 1), 1))


def check_moments(rays: Rays) -> Findings:
    """Look for a tail with no variance, and for one with no fourth moment."""
    xp = array_module(rays)
    dim = rays.dim
    random = rays.entry < 0
    moments = rays.power - xp.where(random, dim, 1) - 0.05  # Those of lower order exist.
    # A power law that begins only high above the mass holds none of it.
    by_the_power = rays.power * math.log(DISTANCES[-1] * math.sqrt(dim))
    holds_mass = rays.rise[-1] < by_the_power + 15
    heavy = (rays.power > 0.5) & holds_mass & (moments < 4)
    # A random ray stands for the whole sphere, so it counts only if all the others agree.
    all_random_heavy = (heavy | ~random).all()
    moments = xp.where(heavy & (~random | all_random_heavy), moments, np.inf)

    ray = moments.argmin()
    quoted = {"entry": rays.entry[ray], "power": rays.power[ray]}
    return {
        "heavy_tails": finding(moments[ray] < 2, **quoted),
        "no_kurtosis": finding(moments[ray] < 4, **quoted),
    }


def _length(rows: Numbers) -> Numbers:
    """Return the lengths of rows whose squares may overflow."""
    xp = array_module(rows)
    size = xp.abs(rows).max(axis=-1)
    scaled = size * xp.linalg.norm(rows / size[..., None], axis=-1)
    return xp.where((size > 0) & (size < np.inf), scaled, size)
