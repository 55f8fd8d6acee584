"""What the gradient does not show: walls, jumps, and a potential that rounding has spoilt."""

import enum

import numpy as np

from jax_plmc._sample.state import State

_PATHS, _SUSPECTS, _POINTS = 128, 8, 33
_JUMP = 0.03  # Of U: it would move a probability by under 1%.
_WALL = 1000.0
_NOISE = 0.1  # Of U, from point to point.


class Flaw(enum.Enum):
    """The ways in which U can differ from the integral of its gradient."""

    WALL = "the potential has a wall near its mass"
    JUMP = "the potential has a jump that its gradient does not show"
    ROUNDING = "rounding makes the potential jump about, or fail, from one point to the next"


def find_flaw(state: State) -> Flaw | None:
    """Follow paths as long as a bold step, and look closer at those where U disagrees most."""
    chains, landscape = state.chains, state.problem.landscape
    start = chains.pick(_PATHS if chains.x.shape[1] <= 256 else _PATHS // 4)
    step = state.geometry.stretch(chains.rng.standard_normal(start.shape))

    def misfits(rows: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
        """Return U along the paths, and each change of U less Simpson's integral of its slope."""
        value, gradient = landscape(
            start[rows] + np.linspace(0, 1, points)[:, None, None] * step[rows]
        )
        slope = np.einsum("pnd,nd->pn", gradient, step[rows]) / (points - 1)
        value = np.where(np.isfinite(slope), value, np.nan)
        simpson = (slope[:-2:2] + 4 * slope[1::2] + slope[2::2]) / 3
        # Simpson's rule is off by less than its gap to the trapezoid's, also at a kink.
        doubt = np.abs(simpson - slope[:-2:2] - slope[2::2]) * (points > 3)
        # What starts high above the mass is of no account.
        near = value[:-2:2] < value[0] + 6 + 2 * np.sqrt(step.shape[1])
        gap = np.diff(value[::2], axis=0) - simpson
        gap = np.nan_to_num(np.sign(gap) * np.maximum(np.abs(gap) - doubt, 0), nan=np.inf)
        scale = 1 + np.fmax.reduce(np.abs(slope), initial=0) * (points == 3) / 4
        return value, np.where(near, gap, 0) / scale

    suspects = np.argsort(-np.abs(misfits(np.arange(len(start)), 3)[1][0]))[:_SUSPECTS]
    value, gaps = misfits(suspects, _POINTS)
    flickers = np.abs(np.diff(np.isfinite(value).astype(int), axis=0)).sum(axis=0)
    rounding = 4 * landscape.epsilon * np.abs(value[0])
    noise = np.median(np.abs(np.diff(np.where(np.isfinite(gaps), gaps, 0), axis=0)), axis=0) / 1.5
    spoilt = (flickers > 3) | (noise > _NOISE + rounding)
    if spoilt.sum() >= 2 and landscape.layout.dtype == np.float32:
        return Flaw.ROUNDING
    if (gaps > _WALL + rounding).any():
        return Flaw.WALL
    # Noise cancels along a path. A jump does not, nor does a gradient that is simply wrong.
    sharp, total = np.abs(gaps).max(axis=0) - 8 * noise, np.abs(gaps.sum(axis=0)) - 6 * noise
    return Flaw.JUMP if (np.maximum(sharp, total) > _JUMP + rounding).any() else None
