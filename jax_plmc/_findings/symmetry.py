"""Whether U is the same at a draw and at its image under a symmetry."""

import numpy as np

from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings.record import Findings, finding
from jax_plmc._findings.sizes import PROBES, affordable
from jax_plmc._types import Numbers

_SAME = 0.003  # A change of U that moves no weight by its Monte Carlo error,
_ROUNDING = 8  # beside so many units in the last place of U.
_LENIENCE = 4  # On both, since the largest of many roundings is larger.


def leaves_alone(target: Evaluator, x: Numbers, images: Numbers, lenience: float = 1) -> bool:
    """Whether U has the same finite value at each row of `x` and at its image."""
    (value, other), _ = target.unfolded(np.stack([x, images]))
    allowed = _SAME + _ROUNDING * target.epsilon * abs(value)
    return bool(np.all(abs(other - value) < lenience * allowed))


def check_symmetry(target: Evaluator, draws: Numbers, images: Numbers) -> Findings:
    """Check on the final draws what the warm-up tested on a few."""
    dim = draws.shape[-1]
    size = affordable(PROBES**2, dim, points_each=2)
    x, images = (spaced(rows.reshape(-1, dim), size) for rows in (draws, images))
    is_finite = np.isfinite(x).all(axis=1)
    holds = leaves_alone(target, x[is_finite], images[is_finite], _LENIENCE)
    return {"not_symmetric": finding(not holds)}
