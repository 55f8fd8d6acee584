import numpy as np
import pytest
import scipy

from jax_plmc import Chains, Result, diagnostics

arviz = pytest.importorskip("arviz")


def autoregressive(chains, length, correlation):
    noise = np.random.default_rng(0).standard_normal((chains, length + 200))
    return scipy.signal.lfilter([1], [1, -correlation], noise)[:, 200:]


@pytest.mark.parametrize("shape", [(4, 1000), (2000, 20), (3, 101), (50, 5), (64, 8)])
@pytest.mark.parametrize("correlation", [-0.5, 0, 0.9])
@pytest.mark.parametrize(
    ("ours", "theirs", "method"),
    [
        (diagnostics.rhat, "rhat", "split"),
        (lambda x: diagnostics.rhat(x, rank=True), "rhat", "rank"),
        (diagnostics.ess, "ess", "mean"),
        (lambda x: diagnostics.ess(x, rank=True), "ess", "bulk"),
        (diagnostics.mcse, "mcse", "mean"),
    ],
)
def test_agrees_with_arviz(shape, correlation, ours, theirs, method):
    draws = np.exp(autoregressive(*shape, correlation) / 3)
    assert ours(draws) == pytest.approx(
        np.asarray(getattr(arviz, theirs)(draws, method=method)).item(), rel=1e-6
    )


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_ess_across_chains_holds_for_short_chains(correlation):
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    exact = 4000 / np.mean(correlation**lags)
    found = diagnostics.ess(autoregressive(4000, 6, correlation), across_chains=True)
    assert found == pytest.approx(exact, rel=4 * np.sqrt(2 / 4000))


def test_each_entry_is_judged_alone():
    draws = np.stack([autoregressive(8, 100, c) for c in (0, 0.5, 0.9)], axis=-1)[:, :, None]
    np.testing.assert_allclose(
        diagnostics.ess(draws), [[diagnostics.ess(draws[:, :, 0, i]) for i in range(3)]]
    )


def test_nested_rhat_by_hand():
    # Chain means 1, 3 and 7, 9: B = 18, and W = 2 between chains + 2 within.
    draws = np.array([[0, 2], [2, 4], [6, 8], [8, 10]])
    assert diagnostics.nested_rhat(draws, 2) == pytest.approx(np.sqrt(1 + 18 / 4))
    assert diagnostics.nested_rhat(draws[:, :1], 2) == pytest.approx(np.sqrt(1 + 18 / 2))
    with pytest.raises(ValueError, match="must divide"):
        diagnostics.nested_rhat(draws, 3)


def test_nested_rhat_passes_short_chains_that_split_rhat_fails():
    draws = autoregressive(4096, 6, 0.9)
    assert diagnostics.nested_rhat(draws, 16) < 1.01 < 1.5 < diagnostics.rhat(draws)
    assert diagnostics.nested_rhat(draws + np.arange(4096)[:, None] // 256 / 4, 16) > 1.1


def test_too_few_or_constant_draws_give_nan():
    assert np.isnan([diagnostics.ess(np.eye(3)), diagnostics.rhat(np.ones((4, 10)))]).all()


def test_a_wide_summary_stays_short_and_shows_the_worst_entry():
    draws = np.random.default_rng(0).standard_normal((16, 20, 1000))
    draws[:8, :, 777] += 5
    result = Result(
        {"w": draws, "b": draws[..., 0]},
        Chains(None),
        {},
        {},
        0.25,
        np.zeros(16, bool),
        bias=0.0123,
    )
    text = result.summary()
    assert len(text.splitlines()) < 20 and repr(text) == text
    assert all(part in text for part in ("\nb ", "w[0]", "w[777]", "r_hat", "0.012 sd", "25.00%"))
