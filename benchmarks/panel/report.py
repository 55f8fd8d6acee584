"""The panel's table, and the comparison of two."""

import collections

import harness
import numpy as np

_ORDER = "right", "warned", "timed out", "failed", "silently wrong"  # From the best.
_COSTS = "seconds", "gradients", "compilations"


def print_header():
    costs = "1,000 gradients", "compilations", "s"
    harness.print_header("target", "key", "verdict", "error", "method", *costs, "")


def print_row(row):
    figures = ["–"] * 5
    if "error" in row:
        costs = f"{row['gradients'] / 1e3:,.0f}", row["compilations"], f"{row['seconds']:.1f}"
        figures = f"{row['error']:.1f}", row["method"], *costs
    harness.print_row(row["target"], row["key"], row["verdict"], *figures, row["remark"][:80])


def summary(rows):
    counts = collections.Counter(row["verdict"] for row in rows)
    return ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()) + "."


def _pairs(before, after):
    """Return the rows of the trials that both have made."""
    earlier = {(row["target"], row["key"]): row for row in before if row["verdict"] in _ORDER}
    return [
        (earlier[trial], row)
        for row in after
        if (trial := (row["target"], row["key"])) in earlier and row["verdict"] in _ORDER
    ]


def worsened(before, after):
    """Return the pairs of rows whose verdict has become worse."""
    return [
        (old, new)
        for old, new in _pairs(before, after)
        if _ORDER.index(new["verdict"]) > _ORDER.index(old["verdict"])
    ]


def comparison(before, after):
    """Yield a line for each trial whose verdict or draws differ, and then the ratios of costs."""
    pairs = _pairs(before, after)
    ended = [(old, new) for old, new in pairs if "error" in old and "error" in new]
    for old, new in pairs:
        if (old["verdict"], old.get("draws")) != (new["verdict"], new.get("draws")):
            line = f"{new['target']}, key {new['key']}: was {old['verdict']}, is {new['verdict']}"
            if (old, new) in ended:
                line += f", with {new['gradients'] / old['gradients']:.2f}× the gradients"
            yield line
    if ended:
        same = sum(old["draws"] == new["draws"] for old, new in ended)
        yield f"{same} of {len(ended)} trials have the same draws, bit for bit."
        for cost in _COSTS:
            ratio = np.exp(np.mean([np.log(new[cost] / old[cost]) for old, new in ended]))
            yield f"{cost.capitalize()}: {ratio:.2f}× in the geometric mean."
