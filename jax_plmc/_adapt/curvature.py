"""U's largest curvature, which limits the step."""

from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings import LARGE, PROBES, STRIDE, VAST, affordable
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Numbers, Scalar
from jax_plmc.kernels import Scheme

_POWER_ITERATIONS = 8


class Curvature(NamedTuple):
    """U's largest curvature in y, over the recent draws."""

    typical: Scalar = 1.0  # The median,
    high: Scalar = 1.0  # the 98th percentile,
    highest: Scalar = 1.0  # and the most, also at the draws with the steepest gradients.

    def felt_by(self, scheme: Scheme) -> Scalar:
        """Return the one that limits a step. With no test it must be stable nearly everywhere."""
        return self.typical if scheme.adjusted else self.high


def measure_curvature(
    rng: np.random.Generator, target: Evaluator, geometry: Geometry, x: Numbers, gradient: Numbers
) -> Curvature:
    """Measure it at some of the draws `x`, and at the steepest of them."""
    xp = target.xp
    dim = x.shape[1]
    size = affordable(PROBES, dim, 4, least=8) if dim > LARGE else min(4 * PROBES, len(x) // 6)
    steepest = xp.argsort(xp.linalg.norm(geometry.pull(gradient), axis=1))[-(size // 4) :]
    points = xp.concatenate([spaced(x, size), x[steepest]])
    gradients = xp.concatenate([spaced(gradient, size), gradient[steepest]])

    largest = _largest_eigenvalues(rng, target, geometry, points, gradients)
    # Where U is flat or linear, the cloud's own width must set the step.
    variances = geometry.backward(points[:size]).var(axis=0)
    least = 0.5 / xp.fmax(variances.mean() if dim > VAST else variances.min(), 1e-6)
    largest = xp.maximum(largest, least)
    typical, high = xp.quantile(largest[:size], np.array([0.5, 0.98]))
    return Curvature(typical, high, largest.max())


def _largest_eigenvalues(
    rng: np.random.Generator, target: Evaluator, geometry: Geometry, x: Numbers, gradient: Numbers
) -> Numbers:
    """Run a power iteration on the Hessian in y at each point.

    Differences of gradients need no second derivative, and see a kink as a modest step does.
    """
    xp = target.xp

    def multiplied(state: tuple[Count, Numbers]) -> tuple[Count, Numbers]:
        count, vectors = state
        direction = STRIDE * vectors / xp.linalg.norm(vectors, axis=1, keepdims=True)
        change = target(x + geometry.stretch(direction))[1] - gradient
        return count + 1, geometry.pull(change) / STRIDE

    first: tuple[Count, Numbers] = 0, rng.standard_normal(x.shape)
    _, vectors = target.repeat(lambda state: state[0] < _POWER_ITERATIONS, multiplied, first)
    return xp.nan_to_num(xp.linalg.norm(vectors, axis=1), nan=0.0, posinf=0.0)
