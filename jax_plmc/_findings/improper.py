"""Whether exp(−U) can be normalised.

Beyond a barrier U may be ruled by overflow, by rounding, or by a guard against log(0). So a probe
there condemns a target only by a steep or lasting fall, and only where U can be trusted.
"""

import math

import numpy as np

from jax_plmc._arrays import array_module, spaced, stand_ins, when
from jax_plmc._engine import Evaluator
from jax_plmc._findings.sizes import LARGE, MAX_WIDTH, PROBES, affordable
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
from jax_plmc._space import Geometry, Layout
from jax_plmc._types import Numbers, Scalar

_BOTTOMLESS = -1e25
_LEVEL = 1e-4  # A rise of U, over four e-folds of distance, that counts as none.
_FAR = 8  # The last so many distances along a ray.
_SWING = 0.01, 1e6  # The least and the most by which a periodic U goes up and down.
_IMPROPER_POWER = 1.02  # A density that falls as 1 / distance has no finite integral.
_CONFIRMED = 4  # Rays, on which a trace checks that a fall is more than rounding.
_INNER = 6  # E-folds of distance from the last float before a bound,
_OUTER = 2  # between which U must rise.
_ROOM = 24  # E-folds. An interval that holds fewer has no room for that test.
_SHIFTED = 3  # Leaves.
_HUMP = 3  # A rise of U that keeps the mass from an end.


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
    if target.layout.angles.all():
        no_tail = finding(False, entry=0, power=np.inf)
        return {"heavy_tails": no_tail, "no_kurtosis": no_tail}, 1.0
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
    axes = rays.axes
    rise = rays.rise[:, -2 * axes :].reshape(-1, 2, axes)  # (distance, way, axis)
    near = rise[:-_FAR]
    far = rise[-_FAR:]
    whole_axis = (0, 1)

    swing = xp.ptp(far, axis=whole_axis)
    swings = (swing > _SWING[0]) & (swing < _SWING[1])
    changes = xp.diff(far, axis=0)
    falls = xp.any(changes < -swing / 10, axis=0)
    rises = xp.any(changes > swing / 10, axis=0)
    both_ways = (falls & rises).all(axis=0)
    # Rounding far out swings too, but U has then risen on the way there.
    returns = xp.abs(far).min(axis=whole_axis) < swing
    no_barrier = near.max(axis=whole_axis) < far.max(axis=whole_axis) + swing

    periodic = swings & both_ways & returns & no_barrier
    return {"periodic": finding(periodic.any(), entry=rays.entry[-axes:][periodic.argmax()])}


def _check_rays(target: Evaluator, geometry: Geometry, rays: Rays) -> Findings:
    """Look for a ray along which U does not rise."""
    rise = rays.rise
    keeps_falling = _keeps_falling(rays)
    plunges = keeps_falling & (rise[2:] < _BOTTOMLESS) & ~(rise[-1] > 0)
    level = _ends_level(rays)

    def confirmed() -> Numbers:
        return falling & _trusted_at_depth(target, geometry, rays, falling, plunges)

    falling = plunges.any(axis=0) | (level & keeps_falling[-1])
    never_rises = level & (rise < BARRIER).all(axis=0)
    improper = never_rises | when(falling.any(), confirmed, falling)

    ray = improper.argmax()
    down = plunges[:, ray].any() | (rise[-1, ray] < -1)
    return {
        "falls": finding(improper.any() & down, entry=rays.entry[ray]),
        "levels_off": finding(improper.any() & ~down, entry=rays.entry[ray]),
    }


def _keeps_falling(rays: Rays) -> Numbers:
    """Mark, from the third distance on, where U has fallen twice in a row to below its start."""
    xp = array_module(rays)
    rise = rays.rise[1:]
    slope = rays.outward[1:]
    finite = xp.isfinite(rise) & xp.isfinite(slope)
    falls = finite & (rise < rays.rise[:-1]) & (slope < 0)
    return falls[1:] & falls[:-1] & (rise[1:] < 0)


def _ends_level(rays: Rays) -> Numbers:
    """Mark the rays at whose end U rises too slowly for a finite mass."""
    xp = array_module(rays)
    origins = rays.points[0]
    # On a very steep slope, or among stuck chains, a ray is too short to leave its origin.
    has_left = (xp.abs(rays.points[-1] - origins) > xp.abs(origins)).any(axis=1)
    return (rays.power < _IMPROPER_POWER) & xp.isfinite(rays.rise[-1]) & has_left


def _trusted_at_depth(
    target: Evaluator, geometry: Geometry, rays: Rays, falling: Numbers, plunges: Numbers
) -> Numbers:
    """Mark the rays on which U is more than rounding, where it plunges or else at their end."""
    xp = target.xp
    count = len(falling)
    checked = xp.argsort(~falling, stable=True)[: count if xp is np else _CONFIRMED]
    depth = xp.where(plunges.any(axis=0), plunges.argmax(axis=0), len(plunges) - 1)
    sound = trusted(target, rays.points[depth[checked] + 2, checked], geometry.widths)
    is_ray = checked[:, None] == np.arange(count)
    return (is_ray & sound[:, None]).any(axis=0)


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
    entries = xp.argsort(-geometry.widths * units)[
        : affordable(PROBES, len(centre), points_each=18)
    ]
    largest = np.finfo(dtype).max / 64
    ends = bounds.backward(xp.clip(bounds.extremes(dtype), -largest, largest))[:, entries]
    has_room = xp.abs(ends[1] - ends[0]) * units[entries] > _ROOM  # No unbounded entry has.

    inwards = xp.sign(ends[::-1] - ends) / xp.where(units > 0, units, 1)[entries]
    inner = ends + _INNER * inwards
    outer = ends + _OUTER * inwards
    along = xp.concatenate([xp.linspace(centre[entries][None], inner, 8), outer[None]])
    own = entries[:, None] == np.arange(len(centre))
    points = xp.where(own, along[..., None].astype(dtype), centre)  # (place, end, entry, d)
    value, _ = target(bounds.backward(bounds.forward(points)))  # Where x is exact.

    rounding = 8 * target.epsilon * xp.abs(value[-1])
    level = value[-1] - value[-2] < _LEVEL + rounding
    already_there = (centre[entries] - inner) * inwards < 0
    no_hump = value.max(axis=0) < value[0] + _HUMP
    reached = xp.isfinite(value).all(axis=0) & (already_there | no_hump)

    is_open = (level & reached & has_room).ravel()
    end, place = divmod(is_open.argmax(), len(entries))
    limit = xp.array([bounds.lower, bounds.upper])[end, entries[place]]
    return {"open_end": finding(is_open.any(), entry=entries[place], limit=limit)}


def _check_lines(rng: np.random.Generator, target: Evaluator, geometry: Geometry) -> Findings:
    """Look for a potential that is constant along an oblique line, which the rays all miss."""
    xp = target.xp
    dim = target.layout.dim
    straight = ~target.layout.angles
    if not straight.any():
        return {}
    if not straight.all():
        geometry = Geometry(geometry.centre, geometry.widths)
    searched = dim <= 2 * LARGE  # The search costs d³.
    x = geometry.forward(rng.standard_normal((PROBES + dim * searched, dim)))
    value, gradient = target.where_valid(x)
    valid = xp.isfinite(value)

    # A lattice's zero mode, or a shift of particles, at any dimension.
    shifted = _shiftable(target.layout)
    lines = [marks * (marks @ geometry.widths / marks.sum()) for marks in shifted]
    if searched:
        g = xp.where(valid[:, None], geometry.pull(gradient), 0)
        g = g[:, straight]
        _, directions = xp.linalg.eigh(xp.nan_to_num(g.T @ g))
        flattest = np.eye(dim)[:, straight] @ directions[:, 0]
        lines.append(geometry.stretch(flattest))

    origins = x[spaced(stand_ins(valid), 8)]
    distances = np.array([0, -1, 1]) * target.epsilon**-0.6
    value, _ = target(origins + distances[:, None, None, None] * xp.stack(lines)[:, None])
    resolved = xp.abs(value[0]).max() * target.epsilon < 1
    level = (xp.abs(value[1:] - value[0]) < 0.1).all(axis=(0, 2))
    level &= resolved
    is_shift = level[: len(shifted)]
    entry = xp.asarray(shifted.argmax(axis=1))[is_shift.argmax()]
    moved = xp.asarray(shifted.sum(axis=1))[is_shift.argmax()]
    return {
        "level_shift": finding(is_shift.any(), entry=entry, moved=moved),
        "level_line": finding(level.any()),
    }


def _shiftable(layout: Layout) -> np.ndarray:
    """Mark, in one row each, all the entries and those of each of the largest leaves: no angles."""
    sizes = np.array([math.prod(shape) for shape in layout.shapes])
    largest = np.argsort(-sizes, stable=True)[:_SHIFTED]
    leaves = largest[(sizes[largest] > 1) & (sizes[largest] < layout.dim)]
    leaf_of_entry = np.arange(len(sizes)).repeat(sizes)
    marks = np.vstack([np.ones(layout.dim, bool), leaves[:, None] == leaf_of_entry])
    marks &= ~layout.angles
    return marks[marks.any(axis=1)]
