"""Six PyMC models through `sample_pymc`, beside nutpie.

Usage: taskset -c 0 python benchmarks/beside_nutpie.py REFERENCE [--keys N] [--only NAME ...]
Each run has a fresh process and empty caches, and compilation counts. Seconds are the median over
keys, and the rest is the worst. The gap is the largest between a mean and the reference's, in joint
standard errors.
"""

import argparse
import os
import tempfile
import time

import harness
import jax
import numpy as np
from applied import Fit, cells, through
from peers.nutpie_nuts import nutpie_nuts

import jax_plmc
from jax_plmc import diagnostics


def ours(seed, model):
    return jax.device_get(through(jax_plmc.interop.sample_pymc, jax.random.key(seed), model))


def measure(sampler, folder, name, seed, cache):
    """Return a fit whose means are the differences from the reference's."""
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
    os.environ["NUMBA_CACHE_DIR"] = cache
    from models import pymc_models

    model = pymc_models.MODELS[name]()
    began = time.perf_counter()
    draws, remark, gradients = sampler(seed, model)
    seconds = time.perf_counter() - began

    entries, mean, _, of_mean, _ = pymc_models.reference(folder, name)
    x = np.stack([draws[variable][:, :, *index] for variable, index in entries], axis=2)
    ess = diagnostics.ess(x, rank=True, across_chains=len(x) >= 64)
    error = np.hypot(x.std(axis=(0, 1), dtype=float) / np.sqrt(ess), of_mean)
    difference = x.mean(axis=(0, 1), dtype=float) - mean
    return Fit(remark, float(gradients), seconds, ess.min(), difference, error)


def fresh_fit(*case):
    with tempfile.TemporaryDirectory() as cache:
        return harness.in_fresh_process(measure, *case, cache)


def gap(fits):
    return f"{max(abs(fit.mean / fit.error).max() for fit in fits):.1f}"


def main():
    names = ["mrp", "prophet", "weibull", "factor", "football", "local_level"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="with NAME.csv for each model")
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=names, choices=names)
    options = parser.parse_args()

    columns = "ess", "1,000 gradients", "s", "gap"
    harness.print_header("model", "ours", *columns, "nutpie", *columns, "time, ours / nutpie")
    ratios = []
    for name in options.only:
        fits = [fresh_fit(ours, options.folder, name, key) for key in range(options.keys)]
        theirs = [fresh_fit(nutpie_nuts, options.folder, name, 0)]
        ratios.append(np.median([fit.seconds for fit in fits]) / theirs[0].seconds)
        row = *cells(fits), gap(fits), *cells(theirs), gap(theirs)
        harness.print_row(name, *row, f"{ratios[-1]:.2f}")
    print(f"\nTime over nutpie's: {np.exp(np.mean(np.log(ratios))):.2f} in the geometric mean.")


if __name__ == "__main__":
    main()
