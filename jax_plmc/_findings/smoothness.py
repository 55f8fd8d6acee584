"""What the gradient does not show: walls, jumps, and a potential that rounding has spoilt."""

import math
from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._engine import Evaluator
from jax_plmc._findings.sizes import LARGE, NEGLIGIBLE, PROBES, STRIDE, WALL, affordable
from jax_plmc._findings.table import Findings, finding
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_JUMP = 0.03  # Of U: it would move a probability by under 1%.
_DISAGREEMENT = 0.3  # Of U, along a path: more than a solver's tolerance would explain.
_NOISE = 0.1  # Of U, from point to point.


class _Paths(NamedTuple):
    """U along straight paths, with a column for each."""

    value: Numbers
    gaps: np.ndarray  # Each change of U near the mass, less Simpson's integral of its slope.
    errors: np.ndarray  # Of that integral, at most.
    steepest: np.ndarray  # The largest change of U that the slope gives between two points.


def check_smoothness(
    rng: np.random.Generator, target: Evaluator, geometry: Geometry, draws: Numbers
) -> Findings:
    """Follow paths as long as a bold step, and look closer at those where U disagrees most."""
    dim = target.layout.dim
    paths = affordable(PROBES if dim > LARGE else 4 * PROBES, dim, points_each=3)
    start = draws[rng.integers(len(draws), size=paths)]
    step = geometry.stretch(rng.standard_normal(start.shape))

    rough = _follow(target, start, step, points=3)
    excuse = 1 + rough.steepest / 4  # One stretch of Simpson's rule errs more on a steep path.
    worst = np.argsort(-np.abs(rough.gaps[0]) / excuse)[: affordable(PROBES // 4, dim, PROBES)]
    close = _follow(target, start[worst], step[worst], points=PROBES + 1)
    value = close.value
    gaps = np.sign(close.gaps) * np.maximum(np.abs(close.gaps) - close.errors, 0)
    rounding = 4 * target.epsilon * np.abs(value[0])

    finite_gaps = np.where(np.isfinite(gaps), gaps, 0)
    noise = np.median(np.abs(np.diff(finite_gaps, axis=0)), axis=0) / 1.5
    flickers = np.diff(np.isfinite(value), axis=0).sum(axis=0)  # Between finite and not.
    spoilt = (flickers > 3) | (noise > _NOISE + rounding)
    noisy = (spoilt.sum() >= 2) & (target.layout.dtype == np.float32)

    # Noise cancels along a path. A jump does not, nor does a gradient that is simply wrong.
    sharp = np.abs(gaps).max(axis=0) - 8 * noise
    total = np.abs(gaps.sum(axis=0)) - 6 * noise
    # A jump lies in one stretch of a path, and a wrong gradient shows in most.
    throughout = np.median(np.abs(finite_gaps), axis=0) * len(gaps)
    wrong = (throughout > _DISAGREEMENT + len(gaps) * (rounding + 2 * noise)) & ~noisy
    first = worst[wrong.argmax()]
    disagrees = bool(wrong.sum() >= 2)
    entry = _least_explained(target, start[first], step[first]) if disagrees else 0
    return {
        "wrong_gradient": finding(disagrees, entry=entry),
        "noisy": finding(noisy),
        "wall": finding(~noisy & (gaps > WALL + rounding).any()),
        "jump": finding(~noisy & (np.maximum(sharp, total) > _JUMP + rounding).any()),
    }


def _least_explained(target: Evaluator, start: Numbers, step: Numbers) -> int:
    """Bisect a step's entries for one along which the gradient does not explain U."""
    entries = np.arange(len(step))
    while len(entries) > 1:
        halves = np.array_split(entries, 2)
        steps = np.stack([step * np.isin(np.arange(len(step)), half) for half in halves])
        gaps = _follow(target, np.stack([start, start]), steps, points=9).gaps
        entries = halves[np.abs(gaps).sum(axis=0).argmax()]
    return int(entries[0])


def _follow(target: Evaluator, start: Numbers, step: Numbers, points: int) -> _Paths:
    along = np.linspace(0, 1, points)[:, None, None]
    value, gradient = target(start + along * step)
    slope = np.einsum("pnd,nd->pn", gradient, step) / (points - 1)
    value = np.where(np.isfinite(slope), value, np.nan)

    first = slope[:-2:2]
    middle = slope[1::2]
    last = slope[2::2]
    simpson = (first + 4 * middle + last) / 3
    gaps = np.nan_to_num(np.diff(value[::2], axis=0) - simpson, nan=np.inf)
    near_the_mass = value[:-2:2] < value[0] + 6 + 2 * math.sqrt(target.layout.dim)
    # Simpson's rule is off by less than its gap to the trapezoid's, also at a kink.
    errors = np.nan_to_num(np.abs(simpson - first - last))
    steepest = np.fmax.reduce(np.abs(slope), initial=0)
    return _Paths(value, np.where(near_the_mass, gaps, 0), errors, steepest)


def check_coarseness(target: Evaluator, geometry: Geometry) -> Findings:
    """Look for a U so large that its rounding decides a Metropolis test, with a sound gradient."""
    direction = np.sin(np.arange(1, target.layout.dim + 1) ** 2)
    stride = geometry.stretch(STRIDE * direction / np.linalg.norm(direction))
    value, gradient = target(geometry.centre + np.arange(-8, 9)[:, None] * stride)
    slopes = gradient @ stride
    gaps = np.diff(value) - (slopes[1:] + slopes[:-1]) / 2

    size = np.median(np.abs(value))
    spacing = np.spacing(size.astype(target.layout.dtype))
    large = spacing > _NOISE / 32  # A long sum has an error of many spacings.
    coarse = large & (np.maximum(spacing, gaps.std()) > _NOISE)
    smooth = np.median(np.abs(np.diff(slopes, 3))) < _NOISE * STRIDE
    return {"coarse_value": finding(bool(coarse & smooth), value=size)}


def trusted(target: Evaluator, x: Numbers, widths: Numbers) -> Numbers:
    """Mark the rows of `x` at which U is more than the rounding of much larger terms.

    A search for low U is drawn to where that rounding is large. Along a line through such a point
    the gradient does not explain the change of U: over a few units in the last place, which round
    each term anew, or over a longer stretch, where a term has been rounded away.
    """
    xp = target.xp
    direction = np.sin(np.arange(1, len(widths) + 1) ** 2)
    short = 16 * target.epsilon * xp.maximum(xp.abs(x), widths)
    strides = xp.stack([short, xp.maximum(short, STRIDE * widths)]) * direction
    lines = x + np.arange(-4, 5)[:, None, None, None] * strides  # (place, short or long, row, d)
    lines = lines.astype(target.layout.dtype).astype(float)
    value, gradient = target.where_valid(lines)

    unexplained = _unexplained_changes(lines, value, gradient, target.epsilon).max(axis=0)
    zigzags = _zigzags(xp.sum(gradient[:, 0] * strides[1], axis=-1))
    faults = xp.maximum(unexplained, zigzags)
    return xp.isfinite(value[4, 0]) & (faults <= 2)  # A line may cross a wall or two.


def _unexplained_changes(
    lines: Numbers, value: Numbers, gradient: Numbers, epsilon: float
) -> Numbers:
    """Count the changes of U along each line that neither the gradient nor rounding explains."""
    xp = array_module(lines, value)
    strides = xp.diff(lines, axis=0)
    before = xp.sum(gradient[:-1] * strides, axis=-1)
    after = xp.sum(gradient[1:] * strides, axis=-1)
    is_long = np.array([[False], [True]])
    bends = xp.where(is_long, xp.abs(after - before), 0)
    gaps = xp.abs(xp.diff(value, axis=0) - (before + after) / 2) - bends
    # An exponential magnifies the rounding of its argument, about a hundred times at most.
    size = xp.clip(xp.abs(lines * gradient).sum(axis=-1), xp.abs(value), 100 * xp.abs(value))
    unexplained = xp.isfinite(gaps) & (gaps > 5 * _NOISE + 16 * epsilon * size[1:])
    return unexplained.sum(axis=0)


def _zigzags(slopes: Numbers) -> Numbers:
    """Count how often the slope goes to and fro along a short line, as it does at no bend."""
    xp = array_module(slopes)
    turns = xp.diff(slopes, axis=0)
    marked = xp.abs(turns) > 5 * _NOISE + NEGLIGIBLE * xp.abs(slopes[1:])
    ways = xp.sign(turns) * marked
    return xp.sum(ways[1:] * ways[:-1] < 0, axis=0)
