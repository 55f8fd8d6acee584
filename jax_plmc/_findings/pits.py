"""Pits that rounding digs in U, far out where its terms are huge and nearly cancel.

A Beta law with a concentration of millions has them. No mass is there, but the Metropolis test
takes any fall of U, and never lets the chain out again.
"""

import numpy as np

from jax_plmc._engine import Evaluator
from jax_plmc._findings.sizes import PROBES
from jax_plmc._findings.smoothness import trusted
from jax_plmc._findings.table import Findings, finding
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_STILL = 3  # Draws. A chain that is where it was so long ago is at rest.
_SD = 1.48  # A Gaussian's, over its median absolute deviation.


def check_pits(target: Evaluator, draws: Numbers, home: Geometry | None = None) -> Findings:
    """Look for chains at rest where U is mostly rounding, in recent draws in order of chain.

    `home` tells where the mass is, if most of the draws may have left it.
    """
    rows = np.asarray(draws, float).reshape(-1, target.layout.dim)
    at_rest = np.unique(rows[_STILL:][(rows[_STILL:] == rows[:-_STILL]).all(axis=1)], axis=0)
    if not len(at_rest):
        return {}
    middle = home.centre if home else np.median(rows, axis=0)
    widths = home.widths if home else _SD * np.median(abs(rows - middle), axis=0)
    distances = np.nan_to_num(abs(at_rest - middle) / widths, posinf=0)
    farthest = np.argsort(-distances.max(axis=1))[:PROBES]
    in_a_pit = farthest[~trusted(target, at_rest[farthest], widths)]
    if not len(in_a_pit):
        return {}

    # The entry to blame is the farthest one whose return to the middle ends the rounding.
    suspects = np.argsort(-distances[in_a_pit[0]])[:PROBES]
    returned = np.where(suspects[:, None] == np.arange(len(middle)), middle, at_rest[in_a_pit[0]])
    return {"in_pits": finding(True, entry=suspects[trusted(target, returned, widths).argmax()])}
