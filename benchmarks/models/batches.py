"""Many small data sets of one model, for a sampler under `vmap`. All priors are normal."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

DIM = 5


class Batch(NamedTuple):
    """`potential(w, *args)`, with the data sets on the leading axis of `args`."""

    potential: Callable
    args: tuple
    weights: np.ndarray  # That made the data. They are draws of the prior.
    mean: np.ndarray | None = None  # Of the posterior, where it has a closed form.
    sd: np.ndarray | None = None


def linear_potential(w, x, y):
    return (w @ w + jnp.sum((y - x @ w) ** 2)) / 2


def logistic_potential(w, x, y):
    return w @ w / 2 + jax.nn.softplus(-y * (x @ w)).sum()


def _design(rng, sets, rows, spread):
    """Columns that are correlated, and whose scales have a logarithm of this standard deviation."""
    scales = np.exp(spread * rng.normal(size=(sets, 1, DIM)))
    x = np.float32((rng.normal(size=(sets, rows, DIM)) + 1.5) * scales)
    weights = rng.normal(size=(sets, DIM))
    return x, weights, np.einsum("srd,sd->sr", x, weights)


def linear(sets, rows=60, spread=2.0, seed=0):
    """Regressions with unit noise, whose columns differ in scale by a hundred times or so."""
    rng = np.random.default_rng(seed)
    x, weights, signal = _design(rng, sets, rows, spread)
    y = np.float32(signal + rng.normal(size=signal.shape))
    exact = x.astype(float)
    covariance = np.linalg.inv(np.eye(DIM) + exact.mT @ exact)
    mean = np.einsum("sde,sre,sr->sd", covariance, exact, y)
    return Batch(linear_potential, (x, y), weights, mean, np.einsum("sdd->sd", covariance) ** 0.5)


def logistic(sets, rows=60, spread=1.0, seed=0):
    """Logistic regressions with labels ±1. Some are separable, and so far from Gaussian."""
    rng = np.random.default_rng(seed)
    x, weights, signal = _design(rng, sets, rows, spread)
    y = np.float32(np.where(rng.logistic(size=signal.shape) < signal, 1, -1))
    return Batch(logistic_potential, (x, y), weights)
