"""A walk out along each hub, far beyond the draws, to see what the other entries do there.

A scale may be the exponential of its hub, or level off as a sigmoid does, and a neck magnifies
each error in a location. Pairs of points therefore go from knot to knot. The difference of a pair's
gradients shows the precision of each entry, whatever its location, and so the hub's level. Their
mean shows the location. The mean potential of u bounds the hub's own, and tells where mass ends.
"""

from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.coupling.cloud import Cloud
from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES
from jax_plmc._space import Coupling
from jax_plmc._types import Numbers

_DEPTHS = np.array([0, 0.3, 0.6, 0.95, 1.35, 1.8, 2.4, 3.2, 4.4, 6, 8.5, 12])  # In sd of a hub.
REACH = _DEPTHS[-1]
"""The last knot of a hub that has neither a long tail nor a wall."""

NO_MASS = 15.0
"""A rise of the potential, at which a walk ends."""

_OUT_OF_SIGHT = 50.0  # The same in a neck, since some of the rise may be the map's fault.
_A_NECK = np.e**2  # A growth of some entry's precision.
_FAR = 4.0  # In sd of a hub: beyond the draws.
_WORTH_A_BEND = 0.25  # In nats, at some knot.
_SPRING = 0.06  # It holds the slope of a level that matters little.
_NEWTON_STEPS = 4
_NEAR_WALL = 4.0  # In sd of a hub.
_REFINEMENTS = 4  # Of its place, to a millionth of that.
_TO_A_WALL = 1 - np.exp(-np.linspace(0, 8, len(_DEPTHS)))  # Each knot's share of the way.


class Walked(NamedTuple):
    """What the walks found."""

    bent: Coupling | None  # The map with better levels and the old weights, if any are better.
    necks: Cloud  # Points like draws, from necks and long tails beyond the draws.
    unfinished: bool = False  # Whether a long tail seemed to end, perhaps by the map's fault.


class _Pairs(NamedTuple):
    """Two points with the same hubs. The arrays begin with the axes (2, pair)."""

    x: np.ndarray
    gradient: Numbers
    potential: np.ndarray  # Of u.
    precision: np.ndarray  # That which spread them.

    @property
    def strain(self) -> np.ndarray:
        """The square of each entry's distance in a pair, times its true precision."""
        return np.asarray(abs(np.subtract(*self.x) * np.subtract(*self.gradient)))

    @property
    def force(self) -> np.ndarray:
        return np.asarray(self.gradient.mean(axis=0))

    @property
    def height(self) -> np.ndarray:
        return np.asarray(self.potential.mean(axis=0))


def full_reach(hubs: int) -> np.ndarray:
    """Return the knots of so many hubs whose levels are straight."""
    return np.outer([-REACH, REACH], np.ones(hubs))


def with_knots(coupling: Coupling) -> Coupling:
    """Give a map whose levels are straight the shape of one that is bent, to compile but one."""
    if coupling.slopes is not None:
        return coupling
    knots = np.outer(np.append(-_DEPTHS[:0:-1], _DEPTHS), np.ones(len(coupling.scores)))
    return coupling._replace(knots=knots, slopes=np.ones_like(knots[1:]))


@np.errstate(all="ignore")
def walk(target: Evaluator, coupling: Coupling, x: np.ndarray) -> Walked:
    """Walk from the middle of the draws `x` to both ends of each hub."""
    coupling = with_knots(coupling)
    u = coupling.backward(spaced(x, PROBES // 2))
    u = np.stack([u[: len(u) // 2], u[len(u) // 2 :][: len(u) // 2]])
    u[1][:, coupling.hubs] = u[0][:, coupling.hubs]

    coupling = _short_of_walls(target, coupling, x)
    old = np.asarray(coupling.slopes)
    slopes = old.copy()
    necks = [Cloud.empty(x.shape[1])]
    unfinished = False
    for number in range(len(coupling.hubs)):
        walker = _Walker(target, coupling, u, number)
        down, up = walker.out(-1), walker.out(1)
        if max(down.gain, up.gain) > _WORTH_A_BEND:
            slopes[:, number] = np.append(down.slopes[::-1], up.slopes)
        necks += down.necks + up.necks
        unfinished |= down.unfinished or up.unfinished
    bent = None if np.array_equal(slopes, old) else coupling._replace(slopes=slopes)
    return Walked(bent, Cloud.joined(*necks), unfinished)


def _short_of_walls(target: Evaluator, coupling: Coupling, x: np.ndarray) -> Coupling:
    """Let the knots of a straight level close in on a wall, at which a scale may fall to zero."""
    knots = np.array(coupling.knots)
    middle = len(knots) // 2
    for number, hub in enumerate(coupling.hubs):
        if np.any(np.asarray(coupling.slopes)[:, number] != 1):
            continue
        for side in (-1, 1):
            unit = side / coupling.scores[number, hub] * (np.arange(x.shape[1]) == hub)
            start = np.where(unit, coupling.origin, x[np.argmax(x @ unit)])
            if (wall := _distance_to_a_wall(target, start, unit)) is not None:
                knots[middle::side, number] = side * wall * _TO_A_WALL
    return coupling._replace(knots=knots)


def _distance_to_a_wall(target: Evaluator, start: np.ndarray, unit: np.ndarray) -> float | None:
    """Return how many units lead from a point to where U is not finite, if that is near."""
    near, far = 0.0, _NEAR_WALL
    for _ in range(_REFINEMENTS):
        distances = np.linspace(near, far, PROBES)
        blocked = np.isinf(target.where_valid(start + distances[:, None] * unit)[0])
        if blocked[0] or not blocked[-1]:
            return None
        first = blocked.argmax()
        near, far = distances[first - 1 : first + 1]
    return float(near)


class _Side(NamedTuple):
    """What one walk found."""

    slopes: np.ndarray  # From the middle outwards.
    gain: float  # The most that they lower the Kullback–Leibler divergence at a knot.
    necks: list[Cloud]
    unfinished: bool = False  # As in `Walked`.


def _is_a_long_tail(depth: float, rise: float) -> bool:
    """Whether there is mass so far out, and clearly more than a Gaussian hub would have."""
    return depth > _FAR and rise < min(0.4 * depth**2, NO_MASS)


class _Walker:
    """Moves pairs of u along one hub of a map."""

    def __init__(self, target: Evaluator, coupling: Coupling, u: np.ndarray, number: int) -> None:
        self.target = target
        self.coupling = coupling
        self.number = number
        self.hub = coupling.hubs[number]
        self.free = ~np.isin(np.arange(u.shape[2]), coupling.hubs)
        self.spread = self.free * (u - coupling.origin)
        self.centres = np.where(self.free, coupling.origin, u[0])
        self.first = self._pairs(*self._by_the_map(0.0))

    def out(self, side: int) -> _Side:
        """Go from knot to knot while there is mass. Beyond that the last slope holds."""
        assert self.coupling.slopes is not None
        own = self.coupling.slopes[:, self.number]
        slopes = np.split(own, 2)[side > 0][::side].copy()
        level = gain = 0.0
        shift = np.zeros_like(self.centres)
        necks: list[Cloud] = []
        was_long = False
        knots = self.coupling.knots[len(_DEPTHS) - 1 :: side, self.number]
        for k, stride in enumerate(np.diff(knots)):
            location, old = self._by_the_map(float(knots[k + 1]))
            guess = self._with_level(old, level + stride * slopes[k])
            tried = self._pairs(location + shift, guess)
            if shift.any():  # A neck magnifies the errors of a shift too.
                helps = tried.height < self._pairs(location, guess).height
                shift = shift * helps[:, None]
                tried = tried if helps.all() else self._pairs(location + shift, guess)
            new, gained = self._best_levels(tried, guess, old, np.diff(_DEPTHS)[k])
            moved = self._best_location(tried, new)
            pairs = self._pairs(moved, new)
            better = pairs.height < tried.height
            rise = np.median(np.fmin(pairs.height, tried.height) - self.first.height)
            if not np.isfinite(rise + gained):
                return _Side(slopes, gain, necks)

            shift = np.where(better[:, None], moved - location, shift)
            level = new[0, self.number]
            slopes[k:] += (level - guess[0, self.number]) / stride
            in_a_long_tail = _is_a_long_tail(_DEPTHS[k + 1], rise)
            necks.append(self._worth_a_fit(pairs, better, in_a_long_tail))
            was_long |= in_a_long_tail
            if rise < NO_MASS:
                gain = max(gain, gained)
            elif rise > _OUT_OF_SIGHT or not (self._in_a_neck(pairs) & better).any():
                break
        return _Side(slopes, gain, necks, was_long and rise > NO_MASS)

    def _by_the_map(self, z: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the map's location and levels, where the hub has this standard score."""
        coupling = self.coupling
        u = self.centres.copy()
        u[:, self.hub] = coupling.origin[self.hub] + z / coupling.scores[self.number, self.hub]
        return coupling.forward(u), coupling.levels(u)

    def _with_level(self, levels: np.ndarray, level: float) -> np.ndarray:
        return np.where(np.arange(levels.shape[1]) == self.number, level, levels)

    def _pairs(self, location: np.ndarray, levels: np.ndarray) -> _Pairs:
        precision = self.coupling.precision(levels)
        x = (location + self.spread / np.sqrt(precision)).astype(self.target.layout.dtype)
        value, gradient = self.target.where_valid(x)
        potential = value + np.log(precision).sum(axis=1) / 2
        return _Pairs(x.astype(float), gradient, potential, precision)

    def _best_levels(
        self, tried: _Pairs, guess: np.ndarray, old: np.ndarray, length: float
    ) -> tuple[np.ndarray, float]:
        """Return the levels that restore the first strain, and the nats gained over `old`."""
        wanted = np.log(tried.precision * tried.strain / self.first.strain)
        known = np.isfinite(wanted + (tried.height + self.first.height)[:, None])
        wanted = np.where(known, wanted, 0)
        weights = known * np.fmin(self.first.strain, 2) / len(wanted)

        def misses(level: float) -> np.ndarray:
            precision = self.coupling.precision(self._with_level(old, level))
            return np.asarray(wanted - np.log(precision))

        level = start = guess[0, self.number]
        spring = _SPRING / length**2
        for _ in range(_NEWTON_STEPS):
            miss = misses(level)
            slope = (miss - misses(level + 1e-3)) / 1e-3
            pull = np.sum(weights * slope * miss) - spring * (level - start)
            level += np.clip(pull / (np.sum(weights * slope**2) + spring), -length, length)
        gain = np.sum(weights * (misses(old[0, self.number]) ** 2 - misses(level) ** 2)) / 4
        return self._with_level(old, level), float(gain)

    def _best_location(self, tried: _Pairs, levels: np.ndarray) -> np.ndarray:
        """Take Newton's step in each entry, to where the gradient in u is what it first was."""
        precision = self.coupling.precision(levels)
        spans = np.subtract(*self.spread) ** 2
        measured = tried.precision * np.nansum(tried.strain, axis=0) / spans.sum(axis=0)
        excess = tried.force - self.first.force * np.sqrt(precision / self.first.precision)
        step = np.nan_to_num(self.free * excess / measured, posinf=0, neginf=0)
        middle = tried.x.mean(axis=0) - step
        return np.asarray(middle - self.spread.mean(axis=0) / np.sqrt(precision))

    def _in_a_neck(self, pairs: _Pairs) -> np.ndarray:
        return np.asarray((pairs.precision / self.first.precision).max(axis=1) > _A_NECK)

    def _worth_a_fit(self, pairs: _Pairs, sound: np.ndarray, in_a_long_tail: bool) -> Cloud:
        """Return the sound points that lie in a neck, or wherever else the chains must go far."""
        rows = sound & (self._in_a_neck(pairs) | in_a_long_tail)
        return Cloud(np.concatenate(pairs.x[:, rows]), np.concatenate(pairs.gradient[:, rows]))
