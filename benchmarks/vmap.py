"""Many data sets under `jit(vmap(...))`: `sample` beside BlackJAX's NUTS with window adaptation.

Usage: python benchmarks/vmap.py [--sets N] [--only linear|logistic]
Each row has a fresh process, and its seconds include compilation. The effective sample size is the
median over data sets of the least over entries, by ranks and for the distance from the median too.
"""

import argparse
import functools
import time

import harness
import jax
import numpy as np
from models import batches
from peers.blackjax_mcmc import nuts_draws

import jax_plmc
from jax_plmc import diagnostics

MEASURED = 64  # Data sets whose effective sample size is worked out.


def ours(num_chains, key, potential, *args):
    result = jax_plmc.sample(
        key, potential, np.zeros(batches.DIM), args=args, num_chains=num_chains
    )
    return result.draws, result.converged


def nuts(num_draws, key, potential, *args):
    return nuts_draws(key, lambda w: potential(w, *args), batches.DIM, num_draws)[None], None


def least_ess(draws):
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    return min(diagnostics.ess(x, rank=True).min() for x in (draws, folded))


def measure(sampler, model, sets):
    batch, keys = getattr(batches, model)(sets), jax.random.split(jax.random.key(0), sets)
    fit = jax.jit(jax.vmap(lambda key, *args: sampler(key, batch.potential, *args)))
    began = time.perf_counter()
    program = fit.lower(keys, *batch.args).compile()
    compiled = time.perf_counter()
    draws, converged = jax.device_get(program(keys, *batch.args))
    seconds = time.perf_counter() - began
    ess = np.median([least_ess(x) for x in draws[:MEASURED]])
    return "–" if converged is None else converged.sum(), ess, compiled - began, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=256)
    parser.add_argument("--only", choices=["linear", "logistic"])
    options = parser.parse_args()
    samplers = {f"NUTS, 300 + {n:,} steps": functools.partial(nuts, n) for n in (1000, 5000)}
    samplers |= {f"ours, {n:,} chains": functools.partial(ours, n) for n in (16, 64, 1024)}
    columns = "converged", "ess", "s to compile", "s in all", "ess / s, over the better NUTS"
    harness.print_header("regression", "sampler", *columns)
    for model in [options.only] if options.only else ["linear", "logistic"]:
        runs = {
            name: harness.in_fresh_process(measure, f, model, options.sets)
            for name, f in samplers.items()
        }
        best = max(ess / seconds for name, (_, ess, _, seconds) in runs.items() if "NUTS" in name)
        for name, (converged, ess, compiling, seconds) in runs.items():
            cells = (
                f"{ess:,.0f}",
                f"{compiling:.1f}",
                f"{seconds:.1f}",
                f"{ess / seconds / best:.1f}",
            )
            harness.print_row(model, name, converged, *cells)


if __name__ == "__main__":
    main()
