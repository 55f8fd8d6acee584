"""Two centred hierarchical models through `sample_numpyro`, beside NumPyro's NUTS.

Usage: python benchmarks/applied.py RADON_MN.json
The file is posteriordb's `radon_mn` data. Each run has a fresh process, and compilation counts.
"""

import argparse
import time
import warnings

import harness
import jax
import numpy as np
from models.hierarchical import baseball, radon, radon_data
from numpyro import infer

import jax_plmc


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
    harness.print_header("model", "ours", "ess", "s", "NUTS", "ess", "s", "time, ours / NUTS")
    for model, args in ((baseball, ()), (radon, data)):
        runs = [harness.in_fresh_process(measure, sampler, model, args) for sampler in (ours, nuts)]
        cells = [c for remark, ess, s in runs for c in (remark, f"{ess:,.0f}", f"{s:.0f}")]
        harness.print_row(model.__name__, *cells, f"{runs[0][2] / runs[1][2]:.1f}")


if __name__ == "__main__":
    main()
