"""Where a map ends: the last knot on each side of each hub, beyond which it levels off.

Chains would stick in a neck beyond that knot, so there it must lie where the mass ends. But in a
long tail that is no neck the entries hardly change, and the far part of a fit can only do harm.
The potential of u tells which it is, since it exceeds the hub's own by what a map leaves undone.
"""

import numpy as np

from jax_plmc._adapt.coupling.walk import NO_MASS, with_knots
from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES
from jax_plmc._space import Coupling

_FAR_KNOTS = 5  # On each side. They lie beyond most draws,
_EARLY_ENDS = 3  # and a map may end at one of the first so many.
_WORTH_AN_END = 1.0  # A fall of the potential, summed over the far knots.
_MOST_REACH = 4.0  # Times the last knot's depth, if the potential has hardly risen there.


@np.errstate(all="ignore")
def with_ends(target: Evaluator, coupling: Coupling, x: np.ndarray) -> Coupling:
    """Move the last knots of a map, by what carrying some draws `x` out to them shows."""
    coupling = with_knots(coupling)
    u = np.asarray(coupling.backward(spaced(x, PROBES // 2)))
    for number in range(len(coupling.hubs)):
        for side in (-1, 1):
            end = _best_end(target, coupling, u, number, side)
            coupling = _ending_at(coupling, number, end)
    return coupling


def _best_end(
    target: Evaluator, coupling: Coupling, u: np.ndarray, number: int, side: int
) -> float:
    """Return the standard score of a hub at which the map had best level off."""
    far = np.asarray(coupling.knots)[::side, number][-_FAR_KNOTS:]
    own = _rises(target, coupling, u, number, far)

    def gain(knot: int) -> float:
        levelled = _ending_at(coupling, number, far[knot])
        rises = _rises(target, levelled, u, number, far[knot + 1 :])
        return float(np.sum(np.fmin(own[knot + 1 :], NO_MASS) - np.fmin(rises, NO_MASS)))

    gains = [gain(knot) for knot in range(_EARLY_ENDS)]
    if max(gains) > _WORTH_AN_END:
        return float(far[np.argmax(gains)])
    return float(far[-1] * _reach(far, own))


def _rises(
    target: Evaluator, coupling: Coupling, u: np.ndarray, number: int, scores: np.ndarray
) -> np.ndarray:
    """Return that of the potential of u, from the middle of a hub to each of these scores."""
    hub = coupling.hubs[number]
    places = coupling.origin[hub] + np.append(0, scores) / coupling.scores[number, hub]
    points = np.where(np.arange(u.shape[1]) == hub, places[:, None, None], u)
    potential, _ = target.within(coupling).where_valid(points)
    return np.asarray(np.median(potential[1:] - potential[0], axis=1))


def _reach(knots: np.ndarray, rises: np.ndarray) -> float:
    """Follow the last two rises of the potential in a straight line to where the mass ends.

    The logarithm of a scale that may be zero has an exponential tail, which can hold mass at dozens
    of standard deviations.
    """
    if not rises[-1] < NO_MASS:
        return 1.0
    steepness = (rises[-1] - rises[-2]) / (1 - knots[-2] / knots[-1])
    further = (NO_MASS - rises[-1]) / np.fmax(steepness, NO_MASS / _MOST_REACH)
    return float(min(1 + further, _MOST_REACH))


def _ending_at(coupling: Coupling, number: int, end: float) -> Coupling:
    """Put a hub's last knot at this standard score, and any that lie beyond it."""
    knots = np.array(coupling.knots)
    knots[0 if end < 0 else -1, number] = end
    return coupling._replace(knots=np.clip(knots, knots[0], knots[-1]))
