"""Batches of matrices small enough that jaxlib does not split them among its threads.

On a CPU it hands the parts of a large batch to XLA's thread pool, and waits for them in a thread of
that same pool. As many such calls at once as there are cores, two on Colab, then wait for ever.
"""

import math
import sys
from collections.abc import Iterator

from jax_plmc._jaxprs import equations_in
from jax_plmc._types import Foreign

MARK = 7919
"""A batch size by which to tell a chain's own arrays from shared data."""

_UNSPLIT = 200_000  # Operations, as measured on jaxlib 0.10.
_CUBES = {"cholesky": 1, "triangular_solve": 1, "lu": 1, "eigh": 5}  # In units of n³, at most.
_CUBES |= dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), 2)
_CUBES |= dict.fromkeys(("svd", "eig", "schur", "hessenberg", "tridiagonal"), 30)


def most_unsplit(jaxpr: Foreign) -> int:
    """Return how many chains may go together, from a trace of `MARK`; 0 if one is too many."""
    return min(_limits(jaxpr), default=sys.maxsize)


def _limits(jaxpr: Foreign) -> Iterator[int]:
    for equation, _ in equations_in(jaxpr):
        if cubes := _CUBES.get(equation.primitive.name):
            shapes = [variable.aval.shape for variable in equation.invars]
            own, shared = divmod(math.prod(shapes[0][:-2]), MARK)
            if own and not shared:
                largest = max(math.prod(shape[-2:]) for shape in shapes if len(shape) > 2)
                yield max(_UNSPLIT // max(cubes * shapes[0][-1] * largest, 1), 1) // own
