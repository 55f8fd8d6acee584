"""Two centred hierarchical models through `sample_numpyro`, beside NumPyro's NUTS.

Usage: python benchmarks/applied.py RADON_MN.json
The file is posteriordb's `radon_mn` data. Each run has a fresh process, and compilation counts.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import fresh
import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import infer, plate, sample

import jax_plmc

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


def ours(model, args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jax_plmc.SamplingWarning)
        draws = jax_plmc.interop.sample_numpyro(jax.random.key(0), model, *args).draws
    return draws, f"{sum(w.category is jax_plmc.SamplingWarning for w in caught)} warnings"


def nuts(model, args):
    lengths = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = infer.MCMC(infer.NUTS(model), **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    divergences = np.sum(mcmc.get_extra_fields()["diverging"])
    return mcmc.get_samples(group_by_chain=True), f"{divergences} div."


def measure(sampler, model, args):
    """Return a remark, the least effective sample size of the ranks, and the seconds."""
    began = time.perf_counter()
    draws, remark = jax.device_get(sampler(model, args))
    seconds = time.perf_counter() - began
    sizes = [
        jax_plmc.diagnostics.ess(x, rank=True, across_chains=len(x) >= 64).min()
        for x in draws.values()
    ]
    return remark, min(sizes), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("radon", help="posteriordb's radon_mn.json")
    data = radon_data(parser.parse_args().radon)
    fresh.print_header("model", "ours", "ess", "s", "NUTS", "ess", "s", "time, ours / NUTS")
    for model, args in ((baseball, ()), (radon, data)):
        runs = [fresh.in_fresh_process(measure, sampler, model, args) for sampler in (ours, nuts)]
        cells = [c for remark, ess, s in runs for c in (remark, f"{ess:,.0f}", f"{s:.0f}")]
        fresh.print_row(model.__name__, *cells, f"{runs[0][2] / runs[1][2]:.1f}")


if __name__ == "__main__":
    main()
