"""False edges: what the exact kernel takes for the end of the support, with mass behind it."""

import numpy as np

from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings.sizes import LARGE, NEGLIGIBLE, PROBES, STRIDE, affordable
from jax_plmc._findings.table import Finding, Findings, finding
from jax_plmc._types import Numbers

_BARRIER = 5.0  # A rise of U that few chains would climb.


def check_edges(target: Evaluator, draws: Numbers) -> Findings:
    """Push the draws a little. About as many then cross an edge as are missing behind it.

    No support ends with U = −inf, as where a normalising constant underflows. Nor does one end
    where only the gradient fails.
    """
    dim = target.layout.dim
    rows = spaced(draws.reshape(-1, dim), affordable(PROBES**2 * (1 if dim > LARGE else 4), dim))
    push = STRIDE * (rows - np.median(rows, axis=0))
    value, gradient = target(rows + push)
    lost = _lost_gradient(target, rows, value, gradient)
    if not lost.failed:  # The draws may surround the place.
        lost = _lost_gradient(target, rows, *target(rows - push))
    return {
        "infinite_density": finding(np.mean(value == -np.inf) > NEGLIGIBLE),
        "lost_gradient": lost,
    }


def _lost_gradient(target: Evaluator, rows: Numbers, value: Numbers, gradient: Numbers) -> Finding:
    """Judge U and its gradient at the pushed rows. A large penalty in U is a true edge."""
    broken = ~np.isfinite(gradient)
    crossed = np.isfinite(value) & broken.any(axis=1)
    if crossed.mean() <= NEGLIGIBLE:
        return finding(False)
    rise = value[crossed] - target(rows[crossed])[0]
    usual = 2 * STRIDE * target.layout.dim  # Twice that on a Gaussian.
    missing = np.sum(rise < usual + _BARRIER) / len(rows)
    return finding(missing > NEGLIGIBLE, entry=broken[crossed].sum(axis=0).argmax())
