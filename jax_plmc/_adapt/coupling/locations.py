"""Hubs that only a neck shows: the entries around which others shrink.

Where the data hold each group in place, the draws hardly show that the groups follow their mean.
Far down the neck they follow nothing else. A map without that hub squeezes the mean along with the
groups, although it stays as uncertain as ever, and so keeps the chains out.
"""

import itertools
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from jax_plmc._adapt.coupling.cloud import GAIN, Cloud
from jax_plmc._adapt.coupling.finish import MAX_HUBS, finished
from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES
from jax_plmc._space import Coupling, Maps

_End: TypeAlias = tuple[int, int]  # A hub, and the sign of the way down.

_DEPTH = 6.0  # Standard deviations of a hub.
_NARROWER = np.e  # A growth of an entry's precision there, which makes an end worth a look.
_STIFFER = 30.0  # A growth of a hub's own squared gradient there.
_SUSPECTS = 4
_FOLLOWED = 0.6  # A sum of squared partial correlations: 1 for a mean, and 1/2 in a random walk.
_WORTH_A_HUB = 0.5  # A fall of the potential, down the necks.


@np.errstate(all="ignore")
def with_locations(target: Evaluator, cloud: Cloud, coupling: Coupling) -> Coupling:
    """Make a hub of each entry that others follow down a neck, and of none that follows."""
    both_ways = itertools.product(coupling.hubs, [-1, 1])
    ends = [end for end in both_ways if _narrowing(cloud, coupling, end).max() > _NARROWER]
    scales = [hub for hub, _ in ends]

    def rise(candidate: Coupling) -> float:
        return sum(_rise(target, cloud, candidate, end) for end in ends)

    def improved(old: Coupling, end: _End) -> Coupling | None:
        for hubs in _other_hubs(target, cloud, old, end, scales):
            new = finished(target, cloud, hubs)
            before, after = np.log(2 + np.array(cloud.divergences([old, new])))
            if after < before + GAIN and rise(new) < rise(old) - _WORTH_A_HUB:
                return new
        return None

    for end in ends:
        for _ in range(MAX_HUBS):
            if (better := improved(coupling, end)) is None:
                break
            coupling = better
    return coupling


def _other_hubs(
    target: Evaluator, cloud: Cloud, coupling: Coupling, end: _End, scales: list[int]
) -> Iterator[list[int]]:
    """Yield the choices of hubs that a neck suggests."""
    location = _location(target, cloud, coupling, end)
    hubs = coupling.hubs + ([] if location is None else [location])
    if (follower := _left_behind(target, cloud, coupling, end, scales)) is not None:
        yield [hub for hub in hubs if hub != follower]
    if location is not None and len(hubs) <= MAX_HUBS:
        yield hubs


def _carried(cloud: Cloud, coupling: Coupling, end: _End) -> tuple[np.ndarray, np.ndarray]:
    """Return u for some draws, and the same far down a neck."""
    hub, side = end
    u = np.asarray(coupling.backward(spaced(cloud.x, PROBES)))
    deep = u.copy()
    deep[:, hub] = cloud.x[:, hub].mean() + side * _DEPTH * cloud.x[:, hub].std()
    return u, deep


def _narrowing(cloud: Cloud, coupling: Coupling, end: _End) -> np.ndarray:
    """Return how many times as precise the map makes each entry down there."""
    _, deep = _carried(cloud, coupling, end)
    return np.median(coupling.precision(coupling.levels(deep)), axis=0)


def _rise(target: Evaluator, cloud: Cloud, coupling: Coupling, end: _End) -> float:
    """Return that of the potential of u. It exceeds the hub's own by what the map leaves undone."""
    rises = target.through(Maps((coupling,))).rises(*_carried(cloud, coupling, end))
    return float(np.median(rises))


def _left_behind(
    target: Evaluator, cloud: Cloud, coupling: Coupling, end: _End, scales: list[int]
) -> int | None:
    """Return a hub that a neck makes stiff, such as a group that was taken for their mean."""
    others = [hub for hub in coupling.hubs if hub not in scales]
    if not others:
        return None
    _, gradient = target.through(Maps((coupling,)))(np.stack(_carried(cloud, coupling, end)))
    before, after = gradient[..., others].var(axis=1)
    growth = after / before
    return others[growth.argmax()] if growth.max() > _STIFFER else None


def _location(target: Evaluator, cloud: Cloud, coupling: Coupling, end: _End) -> int | None:
    """Return the entry that others follow most closely down a neck, if they follow any."""
    narrowing = _narrowing(cloud, coupling, end)
    precisions = cloud.through(coupling).gradient.var(axis=0) * narrowing
    stiffness = precisions * cloud.x.var(axis=0)
    stiffness[coupling.hubs] = 0
    suspects = np.argsort(-stiffness)[: min(_SUSPECTS, np.count_nonzero(stiffness))]
    if not len(suspects):
        return None
    x = coupling.forward(_carried(cloud, coupling, end)[1][0])

    def ties(entries: np.ndarray) -> np.ndarray:
        return _partial_correlations(target, x, entries, precisions, coupling.hubs)

    # A poor fit can hide the mean's stiffness, but then its followers lead to it.
    suspects = np.union1d(suspects, ties(suspects).argmax(axis=1))
    followed = ties(suspects).sum(axis=1)
    followed[np.isin(suspects, coupling.hubs)] = 0
    return int(suspects[followed.argmax()]) if followed.max() > _FOLLOWED else None


def _partial_correlations(
    target: Evaluator, x: np.ndarray, entries: np.ndarray, precisions: np.ndarray, hubs: list[int]
) -> np.ndarray:
    """Return their squares at a point, between some entries and each other that is no hub."""
    own = entries[:, None] == np.arange(len(x))
    nudges = own / np.sqrt(precisions)
    _, (below, above) = target(x + np.multiply.outer([-1, 1], nudges))
    columns = (above - below) / 2 / np.sqrt(precisions)  # Of the Hessian, in those units.
    diagonal = np.ones(len(x))
    diagonal[entries] = columns[own]
    squares = ~own * columns**2 / np.outer(diagonal[entries], diagonal)
    squares[:, hubs] = 0
    return np.asarray(np.nan_to_num(squares, posinf=0))
