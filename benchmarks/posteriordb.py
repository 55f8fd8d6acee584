"""`sample` with its defaults beside NumPyro's NUTS, on posteriors of posteriordb.

Usage: python benchmarks/posteriordb.py CLONE [--keys N] [--only WORD ...] [--no-nuts]
Errors are the worst over all variables and keys, the effective sample size is the least, and
gradients are the median. Seconds are the first key's, in a fresh process, as is all of NUTS.
"""

import argparse

import harness
import jax
import numpy as np
from models.hard_targets import Hard, errors
from models.posteriordb_models import NEEDS_FLOAT64, POSTERIORS, load
from peers import numpyro_nuts


def measure(sampler, folder, name, keys):
    jax.config.update("jax_enable_x64", name == NEEDS_FLOAT64)
    potential, dim, report, mean, sd = load(folder, name)
    target, rows = Hard(potential, dim, mean, sd, report), []
    for run in (sampler(seed, target) for seed in range(keys)):
        figures = *errors(target, run.draws)[:2], run.ess
        rows.append(((*figures, run.gradients, run.seconds), run.remark))
    return rows


def row(sampler, folder, name, keys):
    runs = harness.in_fresh_process(measure, sampler, folder, name, keys)
    figures = np.array([figures for figures, _ in runs])
    (of_mean, of_sd), ess = figures[:, :2].max(axis=0), figures[:, 2].min()
    gradients, seconds = np.median(figures[:, 3]), figures[0, 4]
    remarks = ", ".join(sorted({remark for _, remark in runs}))
    cells = remarks, f"{of_mean:.3f}", f"{of_sd:.1%}", f"{ess:,.0f}", f"{gradients / 1e3:,.0f}"
    return [*cells, f"{seconds:.1f}"], gradients, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="a clone of stan-dev/posteriordb")
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--no-nuts", action="store_true")
    options = parser.parse_args()
    columns = "mean", "sd", "ess", "1,000 gradients", "s"
    peer = () if options.no_nuts else ("NUTS", *columns, "time, ours / NUTS")
    harness.print_header("posterior", "ours", *columns, *peer)
    counts, ratios = [], []
    for name in (name for name in POSTERIORS if any(word in name for word in options.only)):
        cells, gradients, seconds = row(harness.ours, options.folder, name, options.keys)
        counts.append(gradients)
        if peer:
            theirs, _, their_seconds = row(numpyro_nuts.nuts, options.folder, name, 1)
            ratios.append(seconds / their_seconds)
            cells += [*theirs, f"{ratios[-1]:.2f}"]
        harness.print_row(name.partition("-")[2], *cells)
    print(f"\nMedian gradients: {np.median(counts):,.0f}.")
    if ratios:
        print(f"Time over NUTS's: {np.exp(np.mean(np.log(ratios))):.2f} in the geometric mean.")


if __name__ == "__main__":
    main()
