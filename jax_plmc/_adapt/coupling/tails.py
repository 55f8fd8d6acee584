"""What gives the long tail of a hub its share of the draws.

The few chains of a warm-up seldom visit such a tail, so no window shows how slowly they would cross
it, and their copies would take hundreds of steps to fill it. A Gibbs step along the hub fills it at
once, since the map carries the other entries.
"""

import math

import numpy as np

from jax_plmc._adapt.coupling.walk import REACH
from jax_plmc._engine import Evaluator
from jax_plmc._findings import trusted
from jax_plmc._space import Maps
from jax_plmc._types import Numbers
from jax_plmc.kernels import FIRST_TRAJECTORY, PROJECTED_MALT, Tuning

# In standard deviations of the hub.
_SPACING = 1.5  # Of the places among which a chain chooses,
_OTHER_SIDE = 3.0  # which reach from here as far as a walk goes.


def across_long_tails(tuning: Tuning) -> Tuning:
    """Give a trajectory a least length, in proportion to how far the map reaches."""
    if tuning.scheme is not PROJECTED_MALT or not tuning.maps:
        return tuning
    reach = np.abs(tuning.maps.parts[0].knots).max() / REACH
    leapfrogs = max(int(tuning.gradients), round(FIRST_TRAJECTORY.num_leapfrogs * reach))
    return tuning.but(parameters=tuning.parameters._replace(num_leapfrogs=leapfrogs))


def spread_along_tails(
    target: Evaluator, maps: Maps, x: Numbers, rng: np.random.Generator
) -> Numbers:
    """Move rows of `x` in a way that keeps the target's law, wherever U can be `trusted`.

    With no long tail and no wall beside a hub, none moves.
    """
    if not maps:
        return x
    coupling = maps.parts[0]
    ends = coupling.knots[[0, -1]].T  # `with_ends` has moved those of a long tail, or at a wall.
    tails = [
        (number, end)
        for number in range(len(coupling.hubs))
        for end in ends[number]
        if abs(end) != REACH
    ]
    if not tails:
        return x
    u = np.array(maps.backward(x.astype(float)))
    for number, end in tails:
        hub = coupling.hubs[number]
        scores = np.sign(end) * np.array([-_OTHER_SIDE, REACH])
        span = np.sort(coupling.origin[hub] + scores / coupling.scores[number, hub])
        size = math.ceil(np.ptp(scores) / _SPACING)
        u[:, hub] = _gibbs_step(target.through(maps), u, hub, span, size, rng)
    return maps.forward(u).astype(x.dtype)


def _gibbs_step(
    target: Evaluator,
    u: np.ndarray,
    hub: int,
    span: np.ndarray,
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each row's hub from so many evenly spaced values in a span, of which its own is one."""
    distinct, copies = np.unique(u, axis=0, return_inverse=True)
    low, high = span
    shifts = np.arange(size)[:, None] / size * (high - low)
    places = low + (distinct[:, hub] - low + shifts) % (high - low)
    is_hub = np.arange(u.shape[1]) == hub
    values = [target.where_valid(np.where(is_hub, place[:, None], distinct))[0] for place in places]
    chosen = np.argmax(rng.gumbel(size=(size, len(u))) - np.array(values)[:, copies], axis=0)
    moved = np.where(is_hub, places[chosen, copies, None], u)
    allowed = (low <= u[:, hub]) & (u[:, hub] < high)
    # A choice by U is drawn to where rounding has dug a pit in it.
    far = abs(moved[:, hub] - np.median(u[:, hub])) > _OTHER_SIDE * u[:, hub].std()
    if far.any():
        allowed[far] &= trusted(target, moved[far], u.std(axis=0))
    return np.where(allowed, moved[:, hub], u[:, hub])
