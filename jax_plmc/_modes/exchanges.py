"""Entries that may change places, as a mixture's labels or a network's units may.

Give like entries one value. The gradient then has one value on all entries that a symmetry can
exchange, so it sorts them into finer classes, and those into finer again. That is the colour
refinement by which graphs are matched, and it needs no layout: a flat vector does as well as a
pytree. What it finds is a guess, for the caller to test.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import Setup
from jax_plmc._findings import PROBES
from jax_plmc._space import Layout, Simplex
from jax_plmc._types import Numbers

_TRIED = 8  # Classes.


class _Probe(NamedTuple):
    """The target and draws of it, as longer positions if there are `shares`."""

    setup: Setup
    cloud: Numbers
    shares: Simplex | None

    def __call__(self, x: np.ndarray) -> tuple[Numbers, Numbers]:
        if self.shares is None:
            return self.setup.target.where_valid(x)
        value, gradient = self.setup.target.where_valid(self.shares.dropped(x))
        slopes = self.shares.pull(x, gradient)
        # Those of like shares are 0, and would be told apart by their rounding.
        slopes[..., [*self.shares.entries, -1]] += np.abs(slopes).max(axis=-1, keepdims=True)
        return value, slopes


def exchangeable_units(setup: Setup, cloud: Numbers) -> Iterator[tuple[np.ndarray, Simplex | None]]:
    """Yield matrices with a row for each unit, which has the numbers of its entries.

    Those in which each unit has one of some shares come first, with the shares.
    """
    dim = cloud.shape[1]
    for shares in itertools.islice(_simplices(setup.target.layout), 3 * _TRIED):
        probe = _Probe(setup, shares.lifted(cloud), shares)
        yield from ((units, shares) for units in _all_units(probe, beside=dim))
    yield from ((units, None) for units in _all_units(_Probe(setup, cloud, None)))


def _simplices(layout: Layout) -> Iterator[Simplex]:
    """Yield each leaf that is one shorter than some axis, as shares in each of the usual forms.

    Those are NumPyro's stick-breaking, PyMC's centred logarithms, and a softmax with a last 0.
    """
    lengths = {length for shape in layout.shapes for length in shape if 1 < length <= PROBES}
    sizes = [math.prod(shape) for shape in layout.shapes]
    for size, end in zip(sizes, np.cumsum(sizes), strict=True):
        if size + 1 in lengths:
            for pivot in (None, np.full(size + 1, 1 / (size + 1)), np.eye(size + 1)[-1]):
                yield Simplex(np.arange(end - size, end), pivot)


def _all_units(probe: _Probe, beside: int | None = None) -> Iterator[np.ndarray]:
    """Try the smallest classes of entries or, `beside` one entry, only its own."""
    colours = _refined(probe, np.zeros((1, probe.cloud.shape[1]), int))[0]
    sizes = np.bincount(colours)
    smallest_first = np.argsort(sizes, kind="stable")
    covered = np.zeros(len(colours), bool) if beside is None else colours != colours[beside]
    for _ in range(_TRIED):
        is_open = (sizes > 1) & (sizes <= PROBES) & ~np.isin(range(len(sizes)), colours[covered])
        if not is_open.any():
            return
        members = np.flatnonzero(colours == smallest_first[is_open[smallest_first]][0])
        covered[members] = True
        if (units := _units(probe, colours, members)) is not None:
            covered[units] = True
            yield units


def _units(probe: _Probe, colours: np.ndarray, members: np.ndarray) -> np.ndarray | None:
    """Return the unit of each member of a class, if the first can change places with any other."""
    rows = list[np.ndarray]()
    for other in members[1:]:
        if (swap := _swap(probe, colours, members[0], other)) is None:
            return None
        first = np.flatnonzero(swap > np.arange(len(swap)))
        rows = rows or [first]
        if not np.array_equal(first, rows[0]):
            return None
        rows.append(swap[first])
    units = np.array(rows)
    return units if len(np.unique(units)) == units.size > 0 else None


def _swap(probe: _Probe, colours: np.ndarray, one: int, other: int) -> np.ndarray | None:
    """Return the permutation that exchanges two entries, and as few others as it must."""
    dim = len(colours)
    both = np.tile(colours, (2, 1))
    both[0, [one, other]] = dim, dim + 1
    both[1, [other, one]] = dim, dim + 1
    both = _refined(probe, both)

    # An entry with one colour in both stays. To tell those apart also parts what hangs on them.
    both = _refined(probe, np.where(both[0] == both[1], 2 * dim + np.arange(dim), both))
    if both.max() != dim - 1 or not np.all(np.sort(both) == np.arange(dim)):
        return None
    return np.asarray(both[1].argsort()[both[0]])


def _refined(probe: _Probe, colours: np.ndarray) -> np.ndarray:
    """Split the colours that some rows of entries share, until the gradient splits no more."""
    dim = colours.shape[1]
    colours = np.unique(colours, return_inverse=True)[1].reshape(colours.shape)
    while (count := colours.max() + 1) < dim:
        points = _values(probe, colours, PROBES // len(colours))[:, colours]
        value, gradient = probe(points)
        gradient = gradient[(value < np.inf).all(axis=1)]
        if not len(gradient):
            break
        # A slope that is small by chance still has the rounding of a usual one.
        sizes = np.maximum(np.abs(gradient), np.median(np.abs(gradient), axis=0))
        for slopes, rounding in zip(gradient, sizes * probe.setup.target.epsilon**0.5, strict=True):
            colours = _split(colours, slopes, rounding)
        if colours.max() + 1 == count:
            break
    return colours


def _values(probe: _Probe, colours: np.ndarray, size: int) -> np.ndarray:
    """Return rows with a value for each colour, which one of its entries has had in some draw."""
    rng = probe.setup.rng
    cloud = probe.cloud
    values = np.empty((size, colours.max() + 1))
    for row in values:
        shuffled = rng.permutation(colours.size)
        draws = rng.integers(len(cloud), size=colours.size)
        row[colours.ravel()[shuffled]] = cloud[draws, shuffled % cloud.shape[1]]
    return values


def _split(colours: np.ndarray, slopes: Numbers, rounding: Numbers) -> np.ndarray:
    """Part each colour wherever its entries' slopes have a gap that is beyond rounding."""
    largest = np.zeros(colours.max() + 1)
    np.maximum.at(largest, colours, rounding)
    order = np.lexsort((slopes.ravel(), colours.ravel()))
    old = colours.ravel()[order]
    is_gap = np.diff(slopes.ravel()[order]) > largest[old[1:]]
    new = np.empty(colours.size, int)
    new[order] = np.append(0, np.cumsum(is_gap | (np.diff(old) > 0)))
    return new.reshape(colours.shape)
