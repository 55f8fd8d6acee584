"""What the gradient does not show: walls, jumps, and a potential that rounding has spoilt."""

import math

import numpy as np

from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings.sizes import LARGE, NEGLIGIBLE, PROBES, STRIDE, WALL
from jax_plmc._findings.table import Findings, finding
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_JUMP = 0.03  # Of U: it would move a probability by under 1%.
_NOISE = 0.1  # Of U, from point to point.


def check_smoothness(
    rng: np.random.Generator, target: Evaluator, geometry: Geometry, draws: Numbers
) -> Findings:
    """Follow paths as long as a bold step, and look closer at those where U disagrees most."""
    dim = target.layout.dim
    start = draws[rng.integers(len(draws), size=PROBES if dim > LARGE else 4 * PROBES)]
    step = geometry.stretch(rng.standard_normal(start.shape))

    def misfits(rows: np.ndarray, points: int) -> tuple[Numbers, np.ndarray]:
        """Return U along the paths, and each change of U less Simpson's integral of its slope."""
        along = np.linspace(0, 1, points)[:, None, None]
        value, gradient = target(start[rows] + along * step[rows])
        slope = np.einsum("pnd,nd->pn", gradient, step[rows]) / (points - 1)
        value = np.where(np.isfinite(slope), value, np.nan)
        simpson = (slope[:-2:2] + 4 * slope[1::2] + slope[2::2]) / 3
        # Simpson's rule is off by less than its gap to the trapezoid's, also at a kink.
        error = np.abs(simpson - slope[:-2:2] - slope[2::2]) * (points > 3)
        # What starts high above the mass is of no account.
        near = value[:-2:2] < value[0] + 6 + 2 * math.sqrt(dim)
        gap = np.diff(value[::2], axis=0) - simpson
        gap = np.nan_to_num(np.sign(gap) * np.maximum(np.abs(gap) - error, 0), nan=np.inf)
        scale = 1 + np.fmax.reduce(np.abs(slope), initial=0) * (points == 3) / 4
        return value, np.where(near, gap, 0) / scale

    worst = np.argsort(-np.abs(misfits(np.arange(len(start)), 3)[1][0]))[: PROBES // 4]
    value, gaps = misfits(worst, PROBES + 1)
    flickers = np.abs(np.diff(np.isfinite(value).astype(int), axis=0)).sum(axis=0)
    rounding = 4 * target.epsilon * np.abs(value[0])
    noise = np.median(np.abs(np.diff(np.where(np.isfinite(gaps), gaps, 0), axis=0)), axis=0) / 1.5
    spoilt = (flickers > 3) | (noise > _NOISE + rounding)
    noisy = (spoilt.sum() >= 2) & (target.layout.dtype == np.float32)
    # Noise cancels along a path. A jump does not, nor does a gradient that is simply wrong.
    sharp = np.abs(gaps).max(axis=0) - 8 * noise
    total = np.abs(gaps.sum(axis=0)) - 6 * noise
    return {
        "noisy": finding(noisy),
        "wall": finding(~noisy & (gaps > WALL + rounding).any()),
        "jump": finding(~noisy & (np.maximum(sharp, total) > _JUMP + rounding).any()),
    }


def check_edge(target: Evaluator, draws: Numbers) -> Findings:
    """Look for U = −inf just beyond the draws, as where a normalising constant underflows.

    The exact kernel takes that for a wall, but no support ends so. About as many draws reach it
    when pushed outwards as are missing behind it.
    """
    dim = target.layout.dim
    rows = spaced(draws.reshape(-1, dim), PROBES**2 * (1 if dim > LARGE else 4))
    value = target(rows + STRIDE * (rows - np.median(rows, axis=0)))[0]
    return {"infinite_density": finding(np.mean(value == -np.inf) > NEGLIGIBLE)}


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
    line = x + np.arange(-4, 5)[:, None, None, None] * strides
    line = line.astype(target.layout.dtype).astype(float)
    value, gradient = target.where_valid(line)
    ends = [xp.sum(g * xp.diff(line, axis=0), axis=-1) for g in (gradient[:-1], gradient[1:])]
    bends = xp.where(np.array([[False], [True]]), xp.abs(ends[1] - ends[0]), 0)  # On the long line.
    gaps = xp.abs(xp.diff(value, axis=0) - sum(ends) / 2) - bends
    # An exponential magnifies the rounding of its argument, about a hundred times at most.
    size = xp.clip(xp.abs(line * gradient).sum(axis=-1), xp.abs(value), 100 * xp.abs(value))
    unexplained = xp.isfinite(gaps) & (gaps > 5 * _NOISE + 16 * target.epsilon * size[1:])
    # Nor is it a bend if the gradient itself goes to and fro along the short line.
    slopes = xp.sum(gradient[:, 0] * strides[1], axis=-1)
    turns = xp.diff(slopes, axis=0)
    turns = xp.sign(turns) * (xp.abs(turns) > 5 * _NOISE + NEGLIGIBLE * xp.abs(slopes[1:]))
    zigzags = xp.sum(turns[1:] * turns[:-1] < 0, axis=0)
    faults = xp.maximum(unexplained.sum(axis=0).max(axis=0), zigzags)
    return xp.isfinite(value[4, 0]) & (faults <= 2)  # A line may cross a wall or two.
