"""Matrices that may be free to turn, as a factor model's loadings are.

Their mass lies on a ring of equal minima, round which chains only creep, and on its mirror image.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jax_plmc._findings import PROBES
from jax_plmc._space import Layout, Turn
from jax_plmc._types import Numbers

_LEAST_STIFFNESS = 25.0  # The orientation then strays by a seventh of a radian at most.


def blocks_of(layout: Layout) -> Iterator[np.ndarray]:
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


def is_lopsided(matrices: Numbers) -> bool:
    """Whether the chains' mean, which the symmetry would make 0, is beyond their scatter."""
    return bool(np.sum(matrices.mean(axis=0) ** 2) > matrices.var(axis=0).sum() / 4)


def fit_turn(cloud: Numbers, block: np.ndarray) -> Turn | None:
    """Fit a spring that holds the orientation about as tightly as the target holds the shape.

    A matrix that comes near to losing its rank has no orientation to hold.
    """
    matrices = cloud[:, block].astype(float)
    left, _, right = np.linalg.svd(matrices.mT @ matrices[0])  # Procrustes' problem.
    aligned = matrices @ left @ right
    projection = np.linalg.pinv(aligned.mean(axis=0))
    shapes = projection @ aligned
    if not np.linalg.svd(shapes, compute_uv=False).min() > 1 / 4:
        return None
    stiffness = max(1 / (2 * shapes.var(axis=0).mean()), _LEAST_STIFFNESS)
    return Turn(block, projection, np.asarray(stiffness))
