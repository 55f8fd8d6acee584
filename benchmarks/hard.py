"""Varying curvature and separate modes, beside NumPyro's NUTS and BlackJAX's tempered SMC.

Usage: python benchmarks/hard.py [--keys N] [--no-peers] [target ...]
Errors are the worst over all entries and keys. Seconds are those of the first key, in a fresh
process, and then of the slowest. The peers run with the first key.
"""

import argparse
import functools

import harness
import numpy as np
from models.hard_targets import HARD, SEPARATE_MODES, errors
from peers import numpyro_nuts
from peers.blackjax_smc import smc


def measure(sampler, name, keys):
    target, figures, remarks = HARD[name](), [], set()
    for run in (sampler(seed, target.potential, target.dim) for seed in range(keys)):
        of_log_z = np.nan if run.log_z is None else abs(run.log_z - target.log_z)
        figures.append([*errors(target, run.draws), of_log_z, run.gradients / 1e6, run.seconds])
        remarks.add(run.remark)
    formats = ".3f", ".1%", ".3f", ".3f", ".3g"
    *worst, slowest = np.max(figures, axis=0)
    cells = ["–" if np.isnan(v) else format(v, f) for v, f in zip(worst, formats, strict=True)]
    return (
        ", ".join(sorted(remarks)),
        *cells,
        f"{figures[0][-1]:.0f}" + f", {slowest:.0f}" * (keys > 1),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(HARD))
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    columns = "mean", "sd", "probability", "log Z", "10⁶ gradients", "s"
    harness.print_header("target", "sampler", "", *columns)
    for name in options.targets:
        samplers = [("ours", harness.ours, options.keys)]
        if HARD[name] in SEPARATE_MODES:
            target = HARD[name]()
            widths = np.float32(1.5 * np.hypot(target.mean, target.sd) * np.ones(target.dim))
            samplers += [("SMC", functools.partial(smc, n, widths), 1) for n in (1024, 8192)]
        if HARD[name] in SEPARATE_MODES or name in ("funnel", "centred_schools"):
            samplers.append(("NUTS", numpyro_nuts.nuts, 1))
        for label, sampler, keys in samplers[: 1 if options.no_peers else None]:
            harness.print_row(name, label, *harness.in_fresh_process(measure, sampler, name, keys))


if __name__ == "__main__":
    main()
