"""Entries that may change places, as a mixture's labels or a network's units may.

Give like entries one value. The gradient then has one value on all entries that a symmetry can
exchange, so it sorts them into finer classes, and those into finer again. That is the colour
refinement by which graphs are matched, and it needs no layout: a flat vector does as well as a
pytree. What it finds is a guess, for the caller to test.
"""

from collections.abc import Iterator

import numpy as np

from jax_plmc._adapt import Setup
from jax_plmc._findings import PROBES
from jax_plmc._types import Numbers

_TRIED = 8  # Classes.


def exchangeable_units(setup: Setup, cloud: Numbers) -> Iterator[np.ndarray]:
    """Yield matrices with a row for each unit, which has the numbers of its entries."""
    colours = _refined(setup, cloud, np.zeros((1, cloud.shape[1]), int))[0]
    sizes = np.bincount(colours)
    smallest_first = np.argsort(sizes, kind="stable")
    covered = np.zeros(len(colours), bool)
    for _ in range(_TRIED):
        is_open = (sizes > 1) & (sizes <= PROBES) & ~np.isin(range(len(sizes)), colours[covered])
        if not is_open.any():
            return
        members = np.flatnonzero(colours == smallest_first[is_open[smallest_first]][0])
        covered[members] = True
        if (units := _units(setup, cloud, colours, members)) is not None:
            covered[units] = True
            yield units


def _units(
    setup: Setup, cloud: Numbers, colours: np.ndarray, members: np.ndarray
) -> np.ndarray | None:
    """Return the unit of each member of a class, if the first can change places with any other."""
    rows = list[np.ndarray]()
    for other in members[1:]:
        if (swap := _swap(setup, cloud, colours, members[0], other)) is None:
            return None
        first = np.flatnonzero(swap > np.arange(len(swap)))
        rows = rows or [first]
        if not np.array_equal(first, rows[0]):
            return None
        rows.append(swap[first])
    units = np.array(rows)
    return units if len(np.unique(units)) == units.size > 0 else None


def _swap(
    setup: Setup, cloud: Numbers, colours: np.ndarray, one: int, other: int
) -> np.ndarray | None:
    """Return the permutation that exchanges two entries, and as few others as it must."""
    dim = len(colours)
    both = np.tile(colours, (2, 1))
    both[0, [one, other]] = dim, dim + 1
    both[1, [other, one]] = dim, dim + 1
    both = _refined(setup, cloud, both)

    # An entry with one colour in both stays. To tell those apart also parts what hangs on them.
    both = _refined(setup, cloud, np.where(both[0] == both[1], 2 * dim + np.arange(dim), both))
    if both.max() != dim - 1 or not np.all(np.sort(both) == np.arange(dim)):
        return None
    return np.asarray(both[1].argsort()[both[0]])


def _refined(setup: Setup, cloud: Numbers, colours: np.ndarray) -> np.ndarray:
    """Split the colours that some rows of entries share, until the gradient splits no more."""
    dim = colours.shape[1]
    colours = np.unique(colours, return_inverse=True)[1].reshape(colours.shape)
    while (count := colours.max() + 1) < dim:
        points = _values(setup.rng, cloud, colours, PROBES // len(colours))[:, colours]
        value, gradient = setup.target.where_valid(points)
        for slopes in gradient[(value < np.inf).all(axis=1)]:
            colours = _split(colours, slopes, tolerance=setup.target.epsilon**0.5)
        if colours.max() + 1 == count:
            break
    return colours


def _values(rng: np.random.Generator, cloud: Numbers, colours: np.ndarray, size: int) -> np.ndarray:
    """Return rows with a value for each colour, which one of its entries has had in some draw."""
    values = np.empty((size, colours.max() + 1))
    for row in values:
        shuffled = rng.permutation(colours.size)
        draws = rng.integers(len(cloud), size=colours.size)
        row[colours.ravel()[shuffled]] = cloud[draws, shuffled % cloud.shape[1]]
    return values


def _split(colours: np.ndarray, slopes: Numbers, tolerance: float) -> np.ndarray:
    """Part each colour wherever its entries' slopes have a gap."""
    largest = np.zeros(colours.max() + 1)
    np.maximum.at(largest, colours, np.abs(slopes))
    order = np.lexsort((slopes.ravel(), colours.ravel()))
    old = colours.ravel()[order]
    is_gap = np.diff(slopes.ravel()[order]) > tolerance * largest[old[1:]]
    new = np.empty(colours.size, int)
    new[order] = np.append(0, np.cumsum(is_gap | (np.diff(old) > 0)))
    return new.reshape(colours.shape)
