"""Varying curvature, separate modes and evidence problems, beside NUTS, tempered SMC and dynesty.

Usage: python benchmarks/hard.py [--keys N] [--no-peers] [--tempering] [target ...]
Errors are the worst over all entries and keys. That of log Z is also given in the sampler's own
standard errors: the worst, and the root mean square. Seconds are those of the first key, in a
fresh process, and then of the slowest. The peers run with the first key.
"""

import argparse
import functools

import harness
import numpy as np
from models.evidence import EVIDENCE
from models.hard_targets import HARD, SEPARATE_MODES, errors
from peers.blackjax_smc import smc
from peers.dynesty_nested import nested
from peers.numpyro_nuts import nuts

TARGETS = HARD | EVIDENCE


def measure(sampler, name, keys):
    target, figures, remarks = TARGETS[name](), [], set()
    for run in (sampler(seed, target) for seed in range(keys)):
        miss = np.nan if target.log_z is None else abs(run.log_z - target.log_z)
        costs = run.gradients / 1e6, run.seconds
        figures.append([*errors(target, run.draws), miss, miss / run.log_z_error, *costs])
        remarks.add(run.remark)
    *worst, slowest = np.max(figures, axis=0)
    formats, scores = (".3f", ".1%", ".3f", ".3f", ".1f", ".3g"), np.array(figures)[:, 4]
    cells = ["–" if np.isnan(v) else format(v, f) for v, f in zip(worst, formats, strict=True)]
    if keys > 1 and not np.isnan(scores).any():
        cells[4] += f", {np.sqrt(np.mean(scores**2)):.1f}"
    seconds = f"{figures[0][-1]:.0f}" + f", {slowest:.0f}" * (keys > 1)
    return ", ".join(sorted(remarks)), *cells, seconds


def peers_for(name):
    tempered = "SMC", functools.partial(smc, 8192)
    if name in EVIDENCE:
        return [tempered, ("dynesty", nested)]
    if HARD[name] in SEPARATE_MODES:
        return [tempered, ("NUTS", nuts)]
    return [("NUTS", nuts)] * (name in ("funnel", "centred_schools"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(TARGETS))
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--tempering", action="store_const", const=True, help="to ask for log Z")
    options = parser.parse_args()
    ours = functools.partial(harness.ours, tempering=options.tempering)
    columns = "mean", "sd", "probability", "log Z", "in s.e.", "10⁶ evaluations", "s"
    harness.print_header("target", "sampler", "", *columns)
    for name in options.targets:
        for label, sampler in [("ours", ours), *([] if options.no_peers else peers_for(name))]:
            keys = options.keys if sampler is ours else 1
            harness.print_row(name, label, *harness.in_fresh_process(measure, sampler, name, keys))


if __name__ == "__main__":
    main()
