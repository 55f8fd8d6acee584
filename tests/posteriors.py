"""Four public posteriors, written from their model descriptions. The data are not ours to ship."""

import json
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest


def log_half_cauchy(s, scale):
    """The potential of s = ln σ for σ ~ half-Cauchy(0, scale)."""
    return jnp.logaddexp(0, 2 * (s - np.log(scale))) - s


def regression(q, design, y, prior_precision):
    weights, s = q[:-1], q[-1]
    misfit = jnp.exp(-2 * s) * jnp.sum((y - design @ weights) ** 2) / 2
    return misfit + len(y) * s + prior_precision * jnp.sum(weights**2) / 2 + log_half_cauchy(s, 2.5)


def eight_schools(q, y, sigma):
    z, mu, s = q[:8], q[8], q[9]
    misfit = jnp.sum(((y - mu - jnp.exp(s) * z) / sigma) ** 2) / 2
    return misfit + jnp.sum(z**2) / 2 + mu**2 / 50 + log_half_cauchy(s, 5.0)


def logistic(w, design, y):
    logits = design @ w
    return jnp.sum(w**2) / 2 + jnp.sum(jnp.logaddexp(0, logits) - y * logits)


def _ark(data):
    y, k = data["y"], int(data["K"])
    lags = [y[k - lag : -lag] for lag in range(1, k + 1)]
    return regression, (np.column_stack([np.ones(len(y) - k), *lags]), y[k:], 0.01)


def _kidiq(data):
    design = np.column_stack([np.ones_like(data["mom_iq"]), data["mom_iq"]])
    return regression, (design, data["kid_score"], 0.0)


def _german_credit(data):
    x = (data["X"] - data["X"].mean(axis=0)) / data["X"].std(axis=0)
    return logistic, (np.column_stack([x, np.ones(len(x))]), data["y"])


MODELS = {
    "ark": _ark,
    "eight_schools_noncentered": lambda data: (eight_schools, (data["y"], data["sigma"])),
    "german_credit_logistic": _german_credit,
    "kidiq_momiq": _kidiq,
}


def read(name, file):
    folder = os.environ.get("JAX_PLMC_POSTERIORS")
    if not folder:
        pytest.skip("set JAX_PLMC_POSTERIORS to the folder of reference posteriors")
    return json.loads(Path(folder, name, file).read_text())


def load(name):
    """Return the potential, its args, and the published means and sds in unconstrained space."""
    data = {key: np.array(value, float) for key, value in read(name, "data.json").items()}
    reference = read(name, "reference.json")
    reference = reference.get("unconstrained") or reference
    return *MODELS[name](data), np.array(reference["mean"]), np.array(reference["sd"])
