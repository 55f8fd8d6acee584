"""Six applied models through `sample_numpyro`, beside NumPyro's NUTS.

Usage: python benchmarks/applied.py DATA [--keys N] [--only NAME ...] [--no-nuts]
Each run has a fresh process, and compilation counts. Seconds are the median over keys, and the rest
is the worst. The gap is the largest between a mean of ours and NUTS's, in joint standard errors.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import harness
import jax
import jax.numpy as jnp
import numpy as np
from models.applied_models import APPLIED, MODELS
from numpyro import infer

import jax_plmc
from jax_plmc import diagnostics


class Fit(NamedTuple):
    remark: str
    gradients: float
    seconds: float
    ess: float  # The least, of the ranks.
    mean: np.ndarray
    error: np.ndarray


def through(front_end, *args):
    """Return the draws of one of `interop`'s samplers, a remark, and the gradients."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jax_plmc.SamplingWarning)
        result = front_end(*args)
    method = result.kernel.scheme.name.replace("projected_", "")
    method += ", map" * ("coupling" in repr(result.kernel))
    warned = any(w.category is jax_plmc.SamplingWarning for w in caught)
    return dict(result.draws), method + " (warns)" * warned, result.num_gradients


def ours(key, model, args):
    return through(jax_plmc.interop.sample_numpyro, key, model, *args)


def nuts(key, model, args):
    lengths = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = infer.MCMC(infer.NUTS(model), **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(key, *args, extra_fields=("num_steps",))
    fields = mcmc.get_extra_fields()
    remark = f"{np.sum(fields['diverging'])} div."
    return mcmc.get_samples(group_by_chain=True), remark, 2 * np.sum(fields["num_steps"])


def measure(sampler, folder, name, seed):
    model, args = MODELS[name](folder)
    args, began = tuple(map(jnp.asarray, args)), time.perf_counter()
    draws, remark, gradients = jax.device_get(sampler(jax.random.key(seed), model, args))
    seconds = time.perf_counter() - began
    x = np.concatenate([a.reshape(*a.shape[:2], -1) for a in jax.tree.leaves(draws)], axis=2)
    x = np.arcsinh(x)  # A heavy tail has no standard error.
    ess = diagnostics.ess(x, rank=True, across_chains=len(x) >= 64)
    mean, sd = x.mean(axis=(0, 1), dtype=float), x.std(axis=(0, 1), dtype=float)
    return Fit(remark, float(gradients), seconds, ess.min(), mean, sd / np.sqrt(ess))


def cells(fits):
    return (
        "; ".join(sorted({fit.remark for fit in fits})),
        f"{min(fit.ess for fit in fits):,.0f}",
        f"{max(fit.gradients for fit in fits) / 1e3:,.0f}",
        f"{np.median([fit.seconds for fit in fits]):.1f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="with the files that docs/benchmarks.md names")
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=list(APPLIED))
    parser.add_argument("--no-nuts", action="store_true")
    options = parser.parse_args()
    columns, ratios = ("ess", "1,000 gradients", "s"), []
    peer = () if options.no_nuts else ("NUTS", *columns, "gap", "time, ours / NUTS")
    harness.print_header("model", "ours", *columns, *peer)
    for name in options.only:
        case = options.folder, name
        fits = [harness.in_fresh_process(measure, ours, *case, k) for k in range(options.keys)]
        row = cells(fits)
        if peer:
            theirs = harness.in_fresh_process(measure, nuts, *case, 0)
            gaps = [(f.mean - theirs.mean) / np.hypot(f.error, theirs.error) for f in fits]
            ratios.append(np.median([fit.seconds for fit in fits]) / theirs.seconds)
            row += (*cells([theirs]), f"{np.abs(gaps).max():.1f}", f"{ratios[-1]:.2f}")
        harness.print_row(name, *row)
    if ratios:
        print(f"\nTime over NUTS's: {np.exp(np.mean(np.log(ratios))):.2f} in the geometric mean.")


if __name__ == "__main__":
    main()
