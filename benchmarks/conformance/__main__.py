"""Run the conformance suite, and fail unless it meets its bar.

Usage: python benchmarks/conformance [--seed N] [--only PATTERN ...] [--jobs N] [--gpu-plan]
"""

import argparse
import collections
import fnmatch
import functools
import multiprocessing
import os
import sys
from pathlib import Path

sys.path[0] = str(Path(__file__).parent.parent)

from gpu_plan import on_gpu_plan  # noqa: E402

from conformance import judge, judge_in_unchecked_float32, names  # noqa: E402

OUTCOMES = "right", "warned", "explained", "refused", "silently wrong"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=["*"], help="such as 'model-*' or '*-Beta'")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--gpu-plan", action="store_true", help="make a GPU's choices, on the CPU")
    parser.add_argument("--unchecked-float32", action="store_true", help="for 'pymc-*': must fail")
    options = parser.parse_args()
    chosen = [n for n in names() if any(fnmatch.fnmatchcase(n, p) for p in options.only)]
    if not chosen:
        parser.error(f"no case matches {options.only}")
    verdicts = []
    verdict = functools.partial(
        judge_in_unchecked_float32 if options.unchecked_float32 else judge, seed=options.seed
    )
    verdict = functools.partial(on_gpu_plan, verdict) if options.gpu_plan else verdict
    # A process lets go of its compiled programs only when it ends.
    with multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=30) as pool:
        for found in pool.imap_unordered(verdict, chosen):
            print(
                f"{found.outcome}: {found.name} ({found.seconds:.0f} s) {found.detail}", flush=True
            )
            verdicts.append(found)

    print(f"\n| cases | all | {' | '.join(OUTCOMES)} |\n{'| --- ' * 7}|")
    rows = collections.defaultdict(list)
    for found in verdicts:
        kind = found.name.partition("-")[0] if found.finite_variance else "no variance"
        rows[kind].append(found.outcome)
    for kind, row in sorted(rows.items()):
        print(f"| {kind} | {len(row)} | {' | '.join(str(row.count(o)) for o in OUTCOMES)} |")
    finite = [found.outcome == "right" for found in verdicts if found.finite_variance]
    print(f"\nRight with no warning: {sum(finite)} of the {len(finite)} with a finite variance.")
    faults = any(found.outcome in OUTCOMES[3:] for found in verdicts)
    return int(faults or sum(finite) < 0.95 * len(finite))


if __name__ == "__main__":
    raise SystemExit(main())
