"""Targets that are the same when a matrix is turned, as a factor model's loadings are.

Their mass lies on a ring of equal minima, and on its mirror image, which no chain can reach. Each
entry has the same law on both, so they need no ladder: half of the chains run on each.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jax_plmc._adapt import Adaptation, Setup, moved_to, uncoupled
from jax_plmc._findings import PROBES, affordable
from jax_plmc._modes.descents import beyond
from jax_plmc._modes.search import Modes
from jax_plmc._space import Layout
from jax_plmc._types import Numbers

_SAME = 0.01  # A change of U, beside its rounding.
_TESTED = 2  # Chains, at which U is compared with that of a turned copy.


def spread_by_rotation(setup: Setup, state: Adaptation, modes: Modes) -> tuple[Adaptation, Modes]:
    """Turn the chains every way that leaves U as it is, and drop the modes that this reaches."""
    for block in _symmetric_blocks(setup, state.tuning.maps.forward(state.chains.x)):
        state = uncoupled(setup, state)
        chains = state.chains
        like = chains.x[0]
        aligned = chains._replace(
            x=_aligned(chains.x, like, block), cloud=_aligned(chains.cloud, like, block)
        )
        modes = _off_the_ring(state._replace(chains=aligned), modes, block)
        spread = aligned._replace(
            x=_spread(setup.rng, aligned.x, block), cloud=_spread(setup.rng, aligned.cloud, block)
        )
        state = moved_to(setup, state, state.tuning, spread)
    return state, modes


def _symmetric_blocks(setup: Setup, x: Numbers) -> list[np.ndarray]:
    """Return the blocks that turn freely, and whose chains have not yet gone all round."""
    target = setup.target
    most = affordable(PROBES, target.layout.dim, _TESTED)
    blocks = itertools.islice((b for b in _blocks(target.layout) if _is_lopsided(x[:, b])), most)
    found = list[np.ndarray]()
    for block in blocks:
        if any(np.isin(block, other).any() for other in found):
            continue
        points = np.stack([x[:_TESTED], _spread(setup.rng, x[:_TESTED], block)])
        (value, turned), _ = target.where_valid(points)
        if np.all(abs(turned - value) < _SAME + PROBES * target.epsilon * abs(value)):
            found.append(block)
    return found


def _blocks(layout: Layout) -> Iterator[np.ndarray]:
    """Yield matrices of the numbers of entries, whose rows might all be turned alike.

    Each takes an axis of one length from one leaf, from two, or from all that have such an axis.
    With fewer rows than columns the mirror image is a rotation too, and chains can reach it.
    """
    ends = np.cumsum([math.prod(shape) for shape in layout.shapes])
    leaves = map(np.reshape, np.split(np.arange(layout.dim), ends[:-1]), layout.shapes)
    by_length: dict[int, list[np.ndarray]] = {}
    for leaf in leaves:
        for axis, length in enumerate(leaf.shape):
            if 1 < length <= PROBES:
                rows = np.moveaxis(leaf, axis, -1).reshape(-1, length)
                by_length.setdefault(length, []).append(rows)

    for length, axes in sorted(by_length.items()):
        counts = {1, 2, len(axes)} if len(axes) <= PROBES else {1, len(axes)}  # Pairs grow as n².
        for count in sorted(counts):
            for block in map(np.concatenate, itertools.combinations(axes, count)):
                if len(block) >= length and len(np.unique(block)) == block.size:
                    yield block


def _is_lopsided(matrices: Numbers) -> bool:
    """Whether the chains' mean, which the symmetry would make 0, is beyond their scatter."""
    return bool(np.sum(matrices.mean(axis=0) ** 2) > matrices.var(axis=0).sum() / 4)


def _spread(rng: np.random.Generator, x: Numbers, block: np.ndarray) -> np.ndarray:
    """Turn each point uniformly at random, and mirror the second half of them."""
    size = block.shape[1]
    turns = _nearest_orthogonal(rng.standard_normal((len(x), size, size)))
    wanted = np.where(np.arange(len(x)) < len(x) / 2, 1, -1)
    turns[:, 0] *= (wanted * np.sign(np.linalg.det(turns)))[:, None]
    return _turned(x, block, turns)


def _aligned(x: Numbers, like: Numbers, block: np.ndarray) -> np.ndarray:
    """Turn or mirror each point to lie nearest to `like`. That is Procrustes' problem."""
    return _turned(x, block, _nearest_orthogonal(x[:, block].mT @ like[block]))


def _nearest_orthogonal(matrices: Numbers) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    return np.asarray(left @ right)


def _turned(x: Numbers, block: np.ndarray, turns: np.ndarray) -> np.ndarray:
    turned = np.array(x)
    turned[:, block] = turned[:, block] @ turns
    return turned


def _off_the_ring(aligned: Adaptation, modes: Modes, block: np.ndarray) -> Modes:
    """Keep the candidates that no turn brings among the chains."""

    def is_apart(point: Numbers) -> bool:
        return bool(beyond(aligned, _aligned(point[None], aligned.chains.x[0], block))[0])

    return modes._replace(
        candidates=[m for m in modes.candidates if m.nested or is_apart(m.geometry.centre)],
        unweighed=list(filter(is_apart, modes.unweighed)),
    )
