from contextlib import nullcontext

import numpy as np
import pytest

from jax_plmc import Chains, Result, diagnostics
from jax_plmc._engine import gpu_plan
from jax_plmc._findings import moments, moments_of

DRAWS = 1e3 + np.random.default_rng(0).normal(size=(256, 40, 3)).cumsum(axis=1).astype("f4")


@pytest.mark.parametrize(
    ("slab", "plan"), [(2**22, nullcontext), (1000, nullcontext), (1000, gpu_plan)]
)
def test_one_pass_gives_the_public_diagnostics(slab, plan, monkeypatch):
    monkeypatch.setattr(moments, "_SLAB", slab)
    monkeypatch.setattr(moments, "_SMALL", slab)
    with plan():
        found = moments_of(DRAWS, 16)
    np.testing.assert_allclose(found.mean, DRAWS.mean(axis=(0, 1), dtype=float), rtol=1e-6)
    np.testing.assert_allclose(found.sd, DRAWS.std(axis=(0, 1), dtype=float), rtol=1e-4)
    np.testing.assert_allclose(found.r_hat, diagnostics.rhat(DRAWS), rtol=1e-4)
    np.testing.assert_allclose(found.ess[0], diagnostics.ess(DRAWS, across_chains=True), rtol=1e-3)
    np.testing.assert_allclose(found.nested_r_hat, diagnostics.nested_rhat(DRAWS, 16), rtol=2e-3)


def test_two_runaways_among_a_thousand_chains_are_seen_and_heavy_tails_are_not_taken_for_them():
    draws = np.random.default_rng(0).standard_t(3, size=(1024, 100, 2))
    draws[:2, :, 1] += np.linspace(0, 300, 100)
    runaway = moments_of(draws).runaway
    assert runaway[0] == 0 and runaway[1] > 0.5


def test_a_notebook_gets_the_summary_as_a_table():
    result = Result({"a<b": DRAWS}, Chains(None), {}, {}, 0.0, np.zeros(256, bool))
    html, row = result._repr_html_(), result.summary().splitlines()[4].split()
    assert html.count("<tr>") == 4 and "<th>a&lt;b[0]</th>" in html
    assert all(f"<td>{cell}</td>" in html for cell in row[1:])
