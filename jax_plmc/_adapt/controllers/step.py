"""The step size, from the acceptance rate or, with no Metropolis test, from signs of instability.

What is adapted is the step times the curvature, so that a new preconditioner keeps it valid.
"""

from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.curvature import Curvature
from jax_plmc._adapt.evidence import STEADY, Evidence
from jax_plmc._adapt.setup import Fixed
from jax_plmc._arrays import array_module
from jax_plmc._findings import MIN_ACCEPTED, NEGLIGIBLE
from jax_plmc._types import Flag, Scalar
from jax_plmc.kernels import PROJECTED_MALT, Scheme, Tuning

STABLE = 1.2
"""The step times the curvature, for a scheme with no Metropolis test. Stability ends at 2."""

_ACCEPTANCE = 0.75
_GAIN = 3.0
_MANY_LOST = 0.05  # A share of the chains. The step then falls by the next factor.
_RETREAT = 4


class Step(NamedTuple):
    """The step times the curvature."""

    wanted: Scalar = 1.0  # For the next window.
    cap: Scalar = np.inf  # Below every step that has proved too long.
    steady: Flag = np.False_  # Whether the last window's was near the one wanted.


def init(scheme: Scheme) -> Step:
    """Start with no cap but that of stability."""
    return Step(cap=np.inf if scheme.adjusted else STABLE)


def update(state: Step, seen: Evidence, fixed: Fixed) -> Step:
    """Seek the acceptance rate, below the cap. A scheme with no test accepts all, and meets it."""
    xp = array_module(seen)
    tuning = seen.tuning
    window = seen.window
    used = tuning.step_size * seen.curvature.felt_by(tuning.scheme)
    if fixed.step_size is not None:
        return Step(used, state.cap, steady=np.True_)

    too_long = _proved_too_long(seen, fixed)
    retreat = xp.where(window.sound.mean() < 1 - _MANY_LOST, _RETREAT, STEADY)
    cap = xp.where(too_long, used / retreat, state.cap)
    factor = xp.minimum(step_factor(window.accepted.mean()), cap / used)
    growth = within_a_quarter_turn(tuning.step_size * factor, tuning) / tuning.step_size
    steady = (factor > 1 / STEADY) & (growth < STEADY) & ~too_long
    return Step(used * factor, cap, steady)


def applied(state: Step, tuning: Tuning, curvature: Curvature, fixed: Fixed) -> Tuning:
    """Set h for the curvature that the tuning's own geometry leaves."""
    if fixed.step_size is not None:
        return tuning.but(step_size=fixed.step_size)
    step_size = state.wanted / curvature.felt_by(tuning.scheme)
    return tuning.but(step_size=within_a_quarter_turn(step_size, tuning))


def step_factor(rate: Scalar) -> Scalar:
    """Return the factor on h by which Robbins and Monro's rule seeks the acceptance rate."""
    return array_module(rate).exp(_GAIN * (rate - _ACCEPTANCE))


def within_a_quarter_turn(step_size: Scalar, tuning: Tuning) -> Scalar:
    """Limit a trajectory's h, however often it is accepted.

    Two leapfrogs of the middling step turn a unit Gaussian by a quarter. A half turn would only
    mirror the position, and leave its size as it was.
    """
    if tuning.scheme is not PROJECTED_MALT:
        return step_size
    most = (np.pi / 4) ** 2 / 2 * tuning.parameters.step_range**0.5
    return array_module(step_size, most).minimum(step_size, most)


def _proved_too_long(seen: Evidence, fixed: Fixed) -> Flag:
    scheme = seen.tuning.scheme
    window = seen.window
    if scheme is PROJECTED_MALT:  # It draws shorter steps too, which free any chain.
        return np.False_
    if scheme.adjusted:  # Chains that hardly move are where the step is too long.
        return (window.accepted < MIN_ACCEPTED).any()
    thrown_to_the_ball = (window.projected.mean() > NEGLIGIBLE) & (fixed.theta is None)
    return thrown_to_the_ball | ~window.sound.all()
