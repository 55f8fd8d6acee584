"""Whether exp(−U) can be normalised.

Beyond a barrier U may be ruled by overflow, by rounding, or by a guard against log(0). So a probe
there condemns a target only by a steep or lasting fall, and only where U can be trusted.
"""

import numpy as np

from jax_plmc._arrays import array_module, spaced, stand_ins, when
from jax_plmc._engine import Evaluator
from jax_plmc._findings.sizes import LARGE, MAX_WIDTH, PROBES
from jax_plmc._findings.smoothness import trusted
from jax_plmc._findings.table import Findings, finding
from jax_plmc._findings.tails import (
    BARRIER,
    MAX_ORDER,
    Rays,
    cast_rays,
    check_moments,
    growth_order,
)
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers, Scalar

_BOTTOMLESS = -1e25
_LEVEL = 1e-4  # A rise of U, over four e-folds of distance, that counts as none.


def check_bounded(geometry: Geometry, starts: Numbers, level: Scalar = 0.0) -> Findings:
    """Look for a fit, or a level of U, that has run off without bound."""
    xp = array_module(geometry, starts)
    near = xp.abs(geometry.centre).max() < MAX_WIDTH + 2 * xp.nanmax(xp.abs(starts))
    return {
        "keeps_falling": finding(~near | (level < _BOTTOMLESS)),
        "flat": finding(~(geometry.widths.max() < MAX_WIDTH), width=MAX_WIDTH),
    }


def check_tails(
    rng: np.random.Generator, target: Evaluator, geometry: Geometry
) -> tuple[Findings, Scalar]:
    """Look along rays for an improper target and for heavy tails. Also return γ."""
    rays = cast_rays(rng, target, geometry)
    found = _check_periodic(rays) | _check_rays(target, geometry, rays) | check_moments(rays)
    # A large order stands in for exponential growth; ϑ then sets the radius anyway.
    return found, target.xp.minimum(growth_order(rays), MAX_ORDER)


def check_support(rng: np.random.Generator, target: Evaluator, geometry: Geometry) -> Findings:
    """Look for the ways out that no ray takes."""
    return _check_ends(target, geometry) | _check_lines(rng, target, geometry)


def _check_periodic(rays: Rays) -> Findings:
    """Look for a potential that still goes up and down far out along an axis, both ways."""
    xp = array_module(rays)
    axes = min(rays.points.shape[-1], PROBES)
    rise = rays.rise[:, -2 * axes :].reshape(-1, 2, axes)
    near = rise[:-8]
    far = rise[-8:]
    both = (0, 1)
    swing = xp.ptp(far, axis=both)
    falls, rises = (xp.any(s * xp.diff(far, axis=0) > swing / 10, axis=0) for s in (-1, 1))
    # Rounding far out swings too, but U has then risen on the way there.
    returns = (swing > 0.01) & (swing < 1e6) & (xp.abs(far).min(axis=both) < swing)
    periodic = returns & (near.max(axis=both) < far.max(axis=both) + swing)
    periodic &= (falls & rises).all(axis=0)
    return {"periodic": finding(periodic.any(), entry=rays.entry[-axes:][periodic.argmax()])}


def _check_rays(target: Evaluator, geometry: Geometry, rays: Rays) -> Findings:
    """Look for a ray along which U does not rise."""
    xp = target.xp
    rise = rays.rise
    falls = xp.isfinite(rise[1:]) & (rise[1:] < rise[:-1]) & (rays.outward[1:] < 0)
    falls &= xp.isfinite(rays.outward[1:])
    steady = falls[1:] & falls[:-1] & (rise[2:] < 0)
    plunges = steady & (rise[2:] < _BOTTOMLESS) & ~(rise[-1] > 0)
    # On a very steep slope, or among stuck chains, a ray is too short to leave its origin.
    left = (xp.abs(rays.points[-1] - rays.points[0]) > xp.abs(rays.points[0])).any(axis=1)
    level = (rays.power < 1.02) & xp.isfinite(rise[-1]) & left
    open_ = level & (rise < BARRIER).all(axis=0)
    falling = plunges.any(axis=0) | (level & steady[-1])

    def confirmed() -> Numbers:
        order = xp.argsort(~falling, stable=True)[: len(falling) if xp is np else 4]
        depth = xp.where(plunges.any(axis=0), plunges.argmax(axis=0), len(plunges) - 1)[order]
        sound = trusted(target, rays.points[depth + 2, order], geometry.widths)
        return falling & ((order[:, None] == np.arange(len(falling))) & sound[:, None]).any(axis=0)

    improper = open_ | when(falling.any(), confirmed, falling)
    ray = improper.argmax()
    down = plunges[:, ray].any() | (rise[-1, ray] < -1)
    return {
        "falls": finding(improper.any() & down, entry=rays.entry[ray]),
        "levels_off": finding(improper.any() & ~down, entry=rays.entry[ray]),
    }


def _check_ends(target: Evaluator, geometry: Geometry) -> Findings:
    """Look for a potential that never rises on the way to either end of a bounded entry's range.

    A ray is soon past the last value that the float type has there, where U shows only the map.
    """
    xp = target.xp
    bounds = target.layout.bounds
    dtype = target.layout.dtype
    if bounds is None:
        return {}
    units = xp.asarray(bounds.units(dtype))
    centre = geometry.centre.astype(dtype)
    entries = xp.argsort(-geometry.widths * units)[:PROBES]
    largest = np.finfo(dtype).max / 64
    ends = bounds.backward(xp.clip(bounds.extremes(dtype), -largest, largest))[:, entries]
    inwards = xp.sign(ends[::-1] - ends) / xp.where(units > 0, units, 1)[entries]
    inner, outer = (ends + distance * inwards for distance in (6, 2))
    along = xp.concatenate([xp.linspace(centre[entries][None], inner, 8), outer[None]])
    own = entries[:, None] == np.arange(len(centre))
    points = xp.where(own, along[..., None].astype(dtype), centre)  # (place, end, entry, d)
    value = target(bounds.backward(bounds.forward(points)))[0]  # Where x is exact.
    level = value[-1] - value[-2] < _LEVEL + 8 * target.epsilon * xp.abs(value[-1])
    there = (centre[entries] - inner) * inwards < 0
    reached = xp.isfinite(value).all(axis=0) & (there | (value.max(axis=0) < value[0] + 3))
    # An interval that holds few floats has no room for the test, and an unbounded entry no ends.
    open_ = (level & reached & (xp.abs(ends[1] - ends[0]) * units[entries] > 24)).ravel()
    end = open_.argmax() // len(entries)
    entry = entries[open_.argmax() % len(entries)]
    limit = xp.array([bounds.lower, bounds.upper])[end, entry]
    return {"open_end": finding(open_.any(), entry=entry, limit=limit)}


def _check_lines(rng: np.random.Generator, target: Evaluator, geometry: Geometry) -> Findings:
    """Look for a potential that is constant along an oblique line, which the rays all miss."""
    xp = target.xp
    dim = target.layout.dim
    searched = dim <= 2 * LARGE  # The search costs d³.
    x = geometry.forward(rng.standard_normal((PROBES + dim * searched, dim)))
    value, gradient = target.where_valid(x)
    valid = xp.isfinite(value)
    lines = [xp.full(dim, geometry.widths.mean())]  # A lattice's zero mode, at any dimension.
    if searched:
        g = xp.where(valid[:, None], geometry.pull(gradient), 0)
        lines.append(geometry.stretch(xp.linalg.eigh(xp.nan_to_num(g.T @ g))[1][:, 0]))
    reach = np.array([0, -1, 1])[:, None, None, None] * target.epsilon**-0.6
    value = target(x[spaced(stand_ins(valid), 8)] + reach * xp.stack(lines)[:, None])[0]
    resolved = xp.abs(value[0]).max() * target.epsilon < 1
    level = (xp.abs(value[1:] - value[0]) < 0.1).all(axis=(0, 2))
    return {"level_line": finding(resolved & level.any())}
