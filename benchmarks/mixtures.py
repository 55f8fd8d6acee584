"""Random mixtures of Gaussians through `sample` with its defaults.

Usage: python benchmarks/mixtures.py SEED [--count N] [--first N] [--opaque]
A mixture is right if each weight is within 0.02 and log Z within 0.05.
"""

import argparse
import collections

import harness
import jax
from models.evidence import random_mixture
from models.hard_targets import errors


def measure(seed, number, opaque):
    target = random_mixture(seed, number)
    # `sample` does not look for the terms of a log-sum-exp inside `jax.checkpoint`.
    potential = jax.checkpoint(target.potential) if opaque else target.potential
    run = harness.ours(number, target._replace(potential=potential))
    of_weight = errors(target, run.draws)[2]
    right = of_weight < 0.02 and not abs(run.log_z) > 0.05
    verdict = "warned" if "warns" in run.remark else "right" if right else "silently wrong"
    figures = f"{of_weight:.3f}", f"{run.log_z:.3f}", f"{run.seconds:.0f}"
    return target.dim, len(target.chances), *figures, verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--opaque", action="store_true", help="show only U and its gradient")
    options, verdicts = parser.parse_args(), collections.Counter()
    harness.print_header("mixture", "d", "modes", "weight", "log Z", "s", "")
    for number in range(options.first, options.first + options.count):
        row = harness.in_fresh_process(measure, options.seed, number, options.opaque)
        verdicts[row[-1]] += 1
        harness.print_row(number, *row)
    print("\n" + ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()))


if __name__ == "__main__":
    main()
