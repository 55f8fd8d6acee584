"""Two centred hierarchical models, in NumPyro."""

import json
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

HITS = np.array([18, 17, 16, 15, 14, 14, 13, 12, 11, 11, 10, 10, 10, 10, 10, 9, 8, 7])
"""In 45 turns at bat, after Efron and Morris (1975)."""


def baseball():
    mean, kappa = sample("mean", dist.Uniform(0, 1)), sample("kappa", dist.Pareto(1, 1.5))
    with plate("player", len(HITS)):
        chance = sample("chance", dist.Beta(mean * kappa, (1 - mean) * kappa))
        sample("hits", dist.Binomial(45, chance), obs=HITS)


def radon(county, floor, uranium, y):
    """Gelman and Hill's varying intercepts, with a predictor for each county."""
    line = sample("line", dist.Normal(0, 10).expand([2]).to_event(1))
    slope = sample("slope", dist.Normal(0, 10))
    tau, sigma = sample("tau", dist.HalfNormal(1)), sample("sigma", dist.HalfNormal(1))
    with plate("county", len(uranium)):
        alpha = sample("alpha", dist.Normal(line[0] + line[1] * uranium, tau))
    with plate("house", len(y)):
        sample("y", dist.Normal(alpha[county] + slope * floor, sigma), obs=y)


def radon_data(path):
    data = {name: np.array(value) for name, value in json.loads(Path(path).read_text()).items()}
    county = data["county_idx"] - 1
    uranium = np.zeros(county.max() + 1)
    uranium[county] = data["log_uppm"]
    return county, data["floor_measure"] * 1.0, uranium, data["log_radon"]
