"""Whether the potential has the periods that the user has given it."""

import numpy as np

from jax_plmc._engine import Evaluator
from jax_plmc._findings.sizes import PROBES
from jax_plmc._findings.table import Findings, finding
from jax_plmc._types import Numbers

_MOST_CHANGE = 0.02  # Of U, and as a share of its gradient. A period of 6.28 passes for 2π.


@np.errstate(all="ignore")
def check_periods(target: Evaluator, x: Numbers) -> Findings:
    """Turn angles by a whole period, near x: a few one at a time, and all in random halves."""
    xp = target.xp
    layout = target.layout
    if layout.periods is None:
        return {}
    rng = np.random.default_rng(0)
    periods = np.array(layout.periods.lengths)
    angles = np.flatnonzero(periods)
    alone = angles[np.linspace(0, len(angles) - 1, PROBES // 4).astype(int)]
    turned = np.vstack([alone[:, None] == np.arange(len(x)), rng.integers(2, size=(8, len(x)))])
    points = x[None] + periods * rng.uniform(-0.1, 0.1, turned.shape)
    value, gradient = target(xp.stack([points, points + periods * turned]))

    change = xp.abs(gradient[1] - gradient[0]) * periods
    size = xp.abs(gradient[0] * periods).max(axis=1)
    bends = change.max(axis=1) > _MOST_CHANGE * (1 + size)
    steepness = xp.linalg.norm(gradient[0] * periods * turned, axis=1)
    allowed = _MOST_CHANGE * (1 + steepness / 8) + 32 * target.epsilon * xp.abs(value[0])
    rises = (xp.abs(value[1] - value[0]) > allowed) & target.energy.has_value
    differs = bends | rises

    row = differs.argmax()
    entry = xp.where(xp.asarray(turned * periods)[row] > 0, change[row], -1).argmax()
    return {"not_periodic": finding(differs.any(), entry=entry, period=xp.asarray(periods)[entry])}
