"""The step size and the trajectory, from the acceptance rate and the curvature.

What is adapted is the step times the curvature, so that a new preconditioner keeps it valid.
"""

from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.mixing import Mixing
from jax_plmc._adapt.tuning import Tuning
from jax_plmc._arrays import array_module, spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings import LARGE, PROBES, STRIDE
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Flag, Numbers, Scalar
from jax_plmc.kernels import PROJECTED_MALT, Scheme, Trajectory

STABLE = 1.2
"""The step times the curvature, for a scheme with no Metropolis test. Stability ends at 2."""

_ACCEPTANCE, _GAIN = 0.75, 3.0
_MAX_RANGE = 1e7
_ACCURATE = 0.25  # Of hλ√d. The leapfrog's error then has under 5% of the trajectories rejected.
_QUICK = 6  # Steps. With this autocorrelation time, 100 draws of 1,024 chains need no thinning.

AMPLE_ESS, DEAR_ESS = 10_000, 2500
"""The effective sample size to aim at by default, where it is cheap and where it is dear."""


class Curvature(NamedTuple):
    """U's largest curvature in y, over the recent draws."""

    typical: Scalar = 1.0  # The median,
    high: Scalar = 1.0  # the 98th percentile,
    highest: Scalar = 1.0  # and the most, also at the draws with the steepest gradients.

    def felt_by(self, scheme: Scheme) -> Scalar:
        """Return the one that limits a step. With no test it must be stable nearly everywhere."""
        return self.typical if scheme.adjusted else self.high


def step_factor(rate: Scalar) -> Scalar:
    """Return the factor on h by which Robbins and Monro's rule seeks the acceptance rate."""
    return array_module(rate).exp(_GAIN * (rate - _ACCEPTANCE))


def curvature(
    rng: np.random.Generator,
    target: Evaluator,
    geometry: Geometry,
    x: Numbers,
    gradient: Numbers,
    far: Numbers,
) -> Curvature:
    """Measure the curvature at some of the points `x`, and at all of `far`, by power iteration.

    Differences of gradients need no second derivative, and see a kink as a modest step does.
    """
    xp, size = target.xp, PROBES if x.shape[1] > LARGE else min(4 * PROBES, len(x) // 6)
    steepest = xp.argsort(xp.linalg.norm(geometry.pull(gradient), axis=1))[-(size // 4) :]
    x, gradient = (xp.concatenate([spaced(a, size), a[steepest]]) for a in (x, gradient))
    near = len(x)
    if len(far):
        x, gradient = xp.concatenate([x, far]), xp.concatenate([gradient, target(far)[1]])

    def turned(state: tuple[Count, Numbers]) -> tuple[Count, Numbers]:
        direction = STRIDE * state[1] / xp.linalg.norm(state[1], axis=1, keepdims=True)
        change = target(x + geometry.stretch(direction))[1] - gradient
        return state[0] + 1, geometry.pull(change) / STRIDE

    first: tuple[Count, Numbers] = 0, rng.standard_normal(x.shape)
    change = target.repeat(lambda state: state[0] < 8, turned, first)[1]
    largest = xp.nan_to_num(xp.linalg.norm(change, axis=1), nan=0.0, posinf=0.0)
    # Where U is flat or linear, the cloud's own width must set the step.
    least = 0.5 / xp.fmax(geometry.backward(x[:size]).var(axis=0).min(), 1e-6)
    largest = xp.maximum(largest, least)
    typical, high = xp.quantile(largest[:size], np.array([0.5, 0.98]))
    # The range of steps allows for the square of the variation, and the far points need no margin.
    highest = xp.maximum(largest[:near].max(), (typical * largest.max()) ** 0.5)
    return Curvature(typical, high, highest)


def capped(step_size: Scalar, tuning: Tuning) -> Scalar:
    """Limit a trajectory's h, however often it is accepted.

    Two leapfrogs of the middling step turn a unit Gaussian by a quarter. A half turn would only
    mirror the position, and leave its size as it was.
    """
    if tuning.scheme is not PROJECTED_MALT:
        return step_size
    most = (np.pi / 4) ** 2 / 2 * tuning.parameters.step_range**0.5
    return array_module(step_size, most).minimum(step_size, most)


def with_step(
    tuning: Tuning, step_size: Scalar, found: Curvature, longer: Flag = np.False_
) -> Tuning:
    """Set the step and, for a trajectory, a range of steps that suits every curvature.

    The run goes farther into the tails than these chains have, and as curvature has varied so far
    it will vary again there. Chains cannot show a neck that their shortest step keeps them from.
    """
    if tuning.scheme is not PROJECTED_MALT:
        return tuning.but(step_size=step_size)
    shortest = found.typical / found.highest**2
    # A map can leave a round Gaussian, on which trajectories of like length would resonate.
    least = 2.0 if tuning.coupling is None else 8.0
    span = array_module(step_size, found).clip(step_size / shortest, least, _MAX_RANGE)
    return tuning.but(
        step_size=step_size, parameters=Trajectory(tuning.gradients * (1 + longer), span)
    )


def affordable_ess(tuning: Tuning, mixing: Mixing, effort: float) -> Scalar:
    """Return the effective sample size that so many gradients buy, within the default's range."""
    ess = effort / (mixing.time * tuning.gradients)
    return array_module(ess).fmin(array_module(ess).maximum(ess, DEAR_ESS), AMPLE_ESS)


def too_short(tuning: Tuning, mixing: Mixing, max_steps: int, effort: float) -> Flag:
    """Whether a trajectory is slow, does not yet cross the target, and can be twice as long.

    Each draw takes a trajectory, so one that is longer than the answer needs is wasted.
    """
    if tuning.scheme is not PROJECTED_MALT:
        return np.False_
    xp, (leapfrogs, span, _) = array_module(tuning, mixing), tuning.parameters
    reach = leapfrogs * (2 * tuning.step_size / span**0.5) ** 0.5
    slow = mixing.time * affordable_ess(tuning, mixing, effort) > _QUICK * AMPLE_ESS
    affordable = leapfrogs < min(max_steps / 200, 256)  # Twice this, for each of 100 draws.
    return (reach < 3 * xp.maximum(mixing.width, 1)) & slow & affordable


def blocked(tuning: Tuning, found: Curvature, acceptance: Scalar, dim: int) -> Flag:
    """Whether more proposals fail than the curvature explains, as at a wall or a jump in U.

    Those failures grow with the distance travelled. Twice the leapfrogs would only be answered by
    steps of half the length, again and again.
    """
    return (acceptance < 0.9) & (tuning.step_size * found.highest * dim**0.5 < _ACCURATE)
