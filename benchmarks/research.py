"""Lattices, images and particles: `sample` beside a lean HMC, for the same effective sample size.

Usage: python benchmarks/research.py [--keys N] [--no-default-chains] [target ...]
Each run has a fresh process, so compilation counts. Seconds and gradients are geometric means over
the keys, and errors are the worst, in standard errors.
"""

import argparse
import functools

import harness
import numpy as np
import scipy
from models import research_targets
from panel import targets
from panel.trial import judged
from peers.lean_hmc import chains_for, lean

MIN_ESS = 2500
NAMES = *targets.GROUPS["research"], "deblur"


def of_lean(name, seed):
    task = getattr(research_targets, name)()
    answer = lean(seed, task, MIN_ESS)
    errors = abs(answer.mean - task.mean) / np.hypot(answer.error, task.error)
    costs = {"seconds": answer.seconds, "gradients": answer.gradients}
    return {"verdict": "unchecked", "error": errors.max(), **costs}


def of_ours(name, seed, few):
    chains = chains_for(getattr(research_targets, name)()) if few else None
    return judged(targets.research(name, num_chains=chains, min_ess=MIN_ESS), seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=NAMES)
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--no-default-chains", action="store_true")
    options = parser.parse_args()
    samplers = {"lean": of_lean, "ours, lean's chains": functools.partial(of_ours, few=True)}
    if not options.no_default_chains:
        samplers["ours, default chains"] = functools.partial(of_ours, few=False)

    ratios = {label: [] for label in samplers}
    harness.print_header("target", "sampler", "verdict", "error", "1,000 gradients", "s", "ratio")
    for name in options.targets:
        rows = {label: [] for label in samplers}
        for seed in range(options.keys):  # They take turns, so that noise hits all alike.
            for label, sampler in samplers.items():
                rows[label].append(harness.in_fresh_process(sampler, name, seed))
        for label, own in rows.items():
            seconds = typical(own, "seconds")
            ratios[label].append(seconds / typical(rows["lean"], "seconds"))
            verdicts = ", ".join(sorted({row["verdict"] for row in own}))
            error = f"{max(row['error'] for row in own):.1f}"
            costs = f"{typical(own, 'gradients') / 1e3:,.0f}", f"{seconds:.1f}"
            harness.print_row(name, label, verdicts, error, *costs, f"{ratios[label][-1]:.1f}")
    for label in list(samplers)[1:]:
        print(f"{label}: {scipy.stats.gmean(ratios[label]):.2f}× in the geometric mean.")


def typical(rows, cost):
    return scipy.stats.gmean([row[cost] for row in rows])


if __name__ == "__main__":
    main()
