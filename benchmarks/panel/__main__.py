"""Run the panel, and perhaps compare it with another commit's. It fails if a verdict gets worse.

Usage: python benchmarks/panel [--keys N] [--only NAME ...] [--against COMMIT] [--save FILE]
Each trial has a fresh process, so compilation counts. `error` is the worst, in standard errors.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

BENCHMARKS = Path(__file__).resolve().parent.parent
sys.path[:1] = [str(BENCHMARKS), str(BENCHMARKS.parent)]

from panel import report  # noqa: E402
from panel.targets import GROUPS, ON_REQUEST, TARGETS  # noqa: E402


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    usual = [group for group in GROUPS if group not in ON_REQUEST]
    add("--only", nargs="+", default=usual, choices=[*GROUPS, *TARGETS], metavar="NAME")
    add("--keys", type=int, default=1)
    add("--against", metavar="COMMIT", help="or a file that --save has written")
    add("--save", type=Path, metavar="FILE")
    add("--jobs", type=int, default=1, help="trials at a time; more than one blurs the seconds")
    add("--seconds", type=float, default=300, help="the limit for a trial (default: 300)")
    return parser.parse_args()


def in_fresh_process(source, name, key, seconds):
    """Return the row of one trial, with the package that is in the folder `source`."""
    command = [sys.executable, "-P", "-m", "panel.trial", name, str(key)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [source, BENCHMARKS]))}
    row = {"target": name, "key": key}
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=seconds, check=True
        )
    except subprocess.TimeoutExpired:
        return row | {"verdict": "timed out", "remark": ""}
    except subprocess.CalledProcessError as error:
        last_line = error.stderr.strip().rpartition("\n")[2]
        return row | {"verdict": "failed", "remark": last_line}
    return row | json.loads(done.stdout.splitlines()[-1])


def unpack(commit, folder):
    git = ["git", "-C", BENCHMARKS.parent, "archive", commit, "jax_plmc"]
    subprocess.run(["tar", "-x", "-C", folder], input=subprocess.check_output(git), check=True)


def run(options, other_source):
    """Return the other source's rows and ours. They take turns, so that noise hits both alike."""
    names = dict.fromkeys(name for word in options.only for name in GROUPS.get(word, [word]))
    trials = [(name, key, options.seconds) for name in names for key in range(options.keys)]

    def both(trial):
        theirs = [in_fresh_process(other_source, *trial)] if other_source else []
        return theirs, in_fresh_process(BENCHMARKS.parent, *trial)

    before, after = [], []
    report.print_header()
    with ThreadPoolExecutor(options.jobs) as pool:
        for theirs, ours in pool.map(both, trials):
            before += theirs
            after.append(ours)
            report.print_row(ours)
            if options.save:
                options.save.write_text(json.dumps(after, indent=1))
    return before, after


def main():
    options = parse()
    if options.against is None or Path(options.against).is_file():
        before = json.loads(Path(options.against).read_text()) if options.against else []
        after = run(options, None)[1]
    else:
        with tempfile.TemporaryDirectory() as folder:
            unpack(options.against, folder)
            before, after = run(options, folder)
    print("", report.summary(after), *report.comparison(before, after), sep="\n")
    return int(bool(report.worsened(before, after)))


if __name__ == "__main__":
    raise SystemExit(main())
