"""Step sizes, from the acceptance rate and from the curvature."""

import statistics
from typing import NamedTuple

import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._sample.population import Population
from jax_plmc._sample.tuning import Tuning

_ACCEPTANCE, _LEAST_CEILING = 0.75, 0.1
_TRIAL, _MAX_TRIALS = 4, 20
_PROBE = 0.1  # The length of a finite difference, in y.
_NORMAL = statistics.NormalDist()


def step_factor(rate: float) -> float:
    """Return the factor on h that would bring an acceptance rate to its goal."""
    # For small steps the rate is 2 Φ(−K h^(3/2)) (Roberts and Rosenthal).
    now, wanted = (_NORMAL.inv_cdf(r / 2) for r in (np.clip(rate, 1e-9, 0.999), _ACCEPTANCE))
    return min((wanted / now) ** (2 / 3), 3)


def accepted_often(chains: Population, tuning: Tuning, cap: float = 4.0) -> Tuning:
    """Find a step size that is accepted often enough, in short trials."""
    for trial in range(_MAX_TRIALS):
        previous, rate = tuning.step_size, chains.run(tuning, _TRIAL).accepted.mean()
        if trial and _LEAST_CEILING < rate < chains.ceiling * _ACCEPTANCE:
            # Rounding in U refuses some steps however short, and must not drive h to nothing.
            tiny = chains.run(tuning._replace(step_size=previous * 1e-4), _TRIAL)
            chains.ceiling = max(tiny.accepted.mean(), rate)
        tuning = tuning._replace(step_size=min(previous * step_factor(rate / chains.ceiling), cap))
        if 0.75 < tuning.step_size / previous < 1.3:
            break
    return tuning


class Curvature(NamedTuple):
    """U's largest curvature in y, over the recent draws."""

    typical: float  # The median,
    high: float  # the 98th percentile,
    highest: float  # and the most, also at the draws with the steepest gradients.


def curvature(chains: Population, geometry: Geometry) -> Curvature:
    """Measure the curvature by power iteration.

    Differences of gradients need no second derivative, and see a kink as a modest step does.
    """
    landscape, size = chains.landscape, 128 if chains.x.shape[1] <= 256 else 24
    x = chains.pick(4 * size)
    here = landscape(x)[1]
    steepest = np.argsort(np.linalg.norm(geometry.pull(here), axis=1))[-(size // 4) :]
    x, here = (np.concatenate([a[:size], a[steepest]]) for a in (x, here))
    change = chains.rng.standard_normal(x.shape)
    for _ in range(8):
        direction = _PROBE * change / np.linalg.norm(change, axis=1, keepdims=True)
        change = geometry.pull(landscape(x + geometry.stretch(direction))[1] - here) / _PROBE
    largest = np.nan_to_num(np.linalg.norm(change, axis=1), nan=0.0, posinf=0.0)
    # Where U is flat or linear, the cloud's own width must set the step.
    least = 0.5 / max(geometry.whiten(x[:size]).var(axis=0).min(), 1e-6)
    largest = np.maximum(largest, least)
    typical, high = np.quantile(largest[:size], [0.5, 0.98])
    return Curvature(typical, high, largest.max())
