"""The panel's judge and its comparison, on made-up draws and rows."""

from types import SimpleNamespace

import numpy as np
import pytest
from conformance.judge import ERRORS
from panel import report, targets, trial

from jax_plmc.kernels import PROJECTED_LM, PROJECTED_MALT

NORMAL = np.random.default_rng(0).normal(size=(256, 400, 2)).astype("f4")


@pytest.mark.parametrize(
    ("draws", "scheme", "log_z", "right"),
    [
        (NORMAL, PROJECTED_MALT, 1.0, True),
        (NORMAL, PROJECTED_MALT, 1.1, False),
        (NORMAL + 0.03, PROJECTED_MALT, None, False),
        (NORMAL * 1.02, PROJECTED_MALT, None, False),
        (NORMAL * 1.02, PROJECTED_LM, None, True),
        (NORMAL * 1.05, PROJECTED_LM, None, False),
        (NORMAL * np.nan, PROJECTED_MALT, None, False),
    ],
)
def test_the_judge_passes_right_draws_alone(draws, scheme, log_z, right):
    target = targets._of_hard(targets.Hard(None, 2, 0, 1, log_z=1.0))
    kernel = SimpleNamespace(scheme=scheme)
    result = SimpleNamespace(draws=draws, kernel=kernel, log_z=log_z, log_z_error=0.01)
    assert (trial.worst_error(target, result) < ERRORS) == right


def row(target, verdict, cost=1.0, draws="same"):
    costs = dict.fromkeys(("seconds", "gradients", "compilations"), cost)
    return {"target": target, "key": 0, "verdict": verdict, "error": 0, "draws": draws} | costs


def test_a_comparison_finds_what_got_worse_and_the_ratio_of_costs():
    before = [row("a", "right"), row("b", "warned"), row("c", "right"), row("d", "right")]
    after = [row("a", "warned", 4, "new"), row("b", "right", 1, "new"), row("c", "right", 2)]
    after.append({"target": "d", "key": 0, "verdict": "timed out"})
    assert [new["target"] for _, new in report.worsened(before, after)] == ["a", "d"]
    lines = list(report.comparison(before, after))
    assert "a, key 0: was right, is warned, with 4.00× the gradients" in lines
    assert "1 of 3 trials have the same draws, bit for bit." in lines
    assert "Seconds: 2.00× in the geometric mean." in lines
