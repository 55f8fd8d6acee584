import re

import numpy as np
import pytest
import scipy
from common import KEY, bowl, with_warnings

import jax_plmc
from jax_plmc import Chains
from jax_plmc._sample import method


def result_of(draws, **fields):
    chains = Chains(draws[:, -1])
    return jax_plmc.Result(draws, chains, {}, {}, 0.0, np.zeros(len(draws), bool), **fields)


def columns(result):
    header, *rows = result.summary().split("\n\n")[1].splitlines()
    cells = [row.replace(",", "").split()[1:] for row in rows if row.startswith("x")]
    return dict(zip(header.split(), np.array(cells, float).T, strict=True))


def autoregression(chains, draws, dim, memory=0.7):
    noise = np.random.default_rng(0).normal(size=(chains, draws + 100, dim))
    return scipy.signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise, axis=1)[:, 100:]


@pytest.mark.parametrize("chains", [4, 64])
def test_long_chains_read_as_in_arviz(chains):
    arviz = pytest.importorskip("arviz")
    x = autoregression(chains, 1000, 3)
    x[..., 1], x[..., 2] = np.exp(x[..., 1]), x[..., 2].round(1)  # A skew, and ties.
    found, data = columns(result_of(x)), result_of(x).to_arviz()
    for name, share in {"5%": 0.05, "50%": 0.5, "95%": 0.95}.items():
        theirs = data.posterior["x"].quantile(share, ("chain", "draw"))
        np.testing.assert_allclose(found[name], theirs, rtol=1e-3)
    for name, options in {"bulk": {}, "tail": {"prob": (0.05, 0.95)}}.items():
        theirs = arviz.ess(data, method=name, **options)["x"]
        np.testing.assert_allclose(found[f"ess_{name}"], theirs, atol=1)
    np.testing.assert_allclose(found["mcse"], arviz.mcse(data)["x"], rtol=0.05)
    if chains == 4:
        np.testing.assert_allclose(found["r_hat"], arviz.rhat(data)["x"], atol=1e-3)


@pytest.mark.parametrize("groups", [None, 32])
def test_many_short_healthy_chains_read_as_healthy(groups):
    x = autoregression(1024, 100, 4)
    result = result_of(x, num_superchains=groups)
    assert jax_plmc.diagnostics.rhat(x).min() > 1.04 and columns(result)["r_hat"].max() <= 1.01
    assert result.summary().startswith("The chains have mixed")
    exact = 1024 * 100 * (1 - 0.7) / (1 + 0.7)
    np.testing.assert_allclose(columns(result)["ess_bulk"], exact, rtol=4 * (2 / 1024) ** 0.5)


@pytest.mark.parametrize(
    ("chains", "side"),
    [
        (4, lambda i: i % 2),
        (1024, lambda i: i % 2),
        (1024, lambda i: i < 512),
        (1024, lambda i: i < 10),
    ],
)
def test_chains_stuck_in_two_modes_do_not(chains, side):
    x = autoregression(chains, 100, 40)
    x[:, :, 33] += 10 * side(np.arange(chains))[:, None]
    assert columns(result_of(x))["r_hat"].max() > 1.05
    assert re.match(r"Not converged. R-hat is [\d.]+ for x\[33\]", result_of(x).summary())


def test_nor_do_those_of_sample():
    start = Chains(np.tile([[-1.0], [1.0]], (512, 1)))
    options = {"tempering": False, "max_steps": 2000}
    result = with_warnings(
        jax_plmc.sample, KEY, lambda x: 30 * (x[0] ** 2 - 1) ** 2, start, **options
    )[0]
    assert columns(result)["r_hat"] > 1.05
    assert result.summary().startswith("Not converged. The target has another mode")


def test_the_verdicts_of_a_run():
    x = autoregression(256, 40, 2)
    assert "drift" in result_of(x + np.linspace(0, 1, 40)[:, None]).summary().splitlines()[0]
    assert result_of(autoregression(1, 300, 1, 0)).summary().startswith("Too few draws")
    assert result_of(x[:, :1]).summary().startswith("Not checked")
    assert jax_plmc.sample(KEY, bowl, np.zeros(2)).summary().startswith("Converged")


def test_a_narrow_entry_gets_the_digits_that_show_its_spread():
    x = [2020, -1e5] + [0.1, 1] * autoregression(64, 100, 2)
    found = columns(result_of(x))
    for name, share in {"5%": 0.05, "95%": 0.95}.items():
        assert np.all(abs(found[name] - np.quantile(x, share, axis=(0, 1))) < found["sd"] / 10)


def test_a_large_model_says_how_to_see_the_rest():
    result = result_of(autoregression(64, 20, 30))
    assert len(columns(result)["mean"]) == 12 and "18 more" in result.summary()
    assert "summary(30)" in result.summary() and "x[29]" in result.summary(30)


def test_the_verdict_does_not_speak_for_rows_that_were_left_out():
    result = result_of(np.random.default_rng(0).normal(size=(64, 100, 13)))
    assert "in the rows shown" in result.summary().splitlines()[0]
    assert "in the rows shown" not in result.summary(13)


@pytest.mark.parametrize("chains", [48, 64, 256])
def test_short_chains_of_independent_draws_have_mixed(chains):
    for seed in range(10):
        x = np.random.default_rng(seed).normal(size=(chains, 10, 4))
        assert not result_of(x).summary().startswith("Not converged")


def test_scalars_are_shown_beside_a_long_vector():
    x = autoregression(64, 20, 108)
    draws = {"a": x[..., :100], **{name: x[..., 100 + i] for i, name in enumerate("bcdefghi")}}
    result = jax_plmc.Result(draws, None, {}, {}, 0.0, np.zeros(64, bool))
    shown = [line.split()[0] for line in result.summary().split("\n\n")[1].splitlines()[1:13]]
    assert set("bcdefghi") < set(shown)


def test_a_candidate_that_was_no_mode_is_not_called_one(monkeypatch):
    choose = method.choose
    monkeypatch.setattr(method, "choose", lambda *given: choose(*given[:-1], distant=True))
    text = jax_plmc.sample(KEY, bowl, np.zeros(2)).summary()
    assert "to test a candidate for a mode\nmodes: 1 found" in text


@pytest.mark.parametrize("groups", [None, 32])
def test_a_small_export_lets_arviz_tell_a_good_fit_from_a_bad_one(groups):
    arviz = pytest.importorskip("arviz")
    x = autoregression(1024, 100, 2)
    x[..., 1] += 3 * np.random.default_rng(1).integers(2, size=32).repeat(32)[:, None]  # Stuck.
    fit = result_of(x, num_superchains=groups).to_arviz(max_draws=4000)
    assert fit.posterior["x"].shape == ((4, 1000, 2) if groups else (40, 100, 2))
    assert fit.posterior.attrs["verdict"].startswith("Not converged")
    good, bad = zip(arviz.rhat(fit)["x"].values, arviz.ess(fit)["x"].values, strict=True)
    assert bad[0] > 1.01 and bad[1] < 400 < good[1]
    assert good[0] < 1.01 or not groups


@pytest.mark.parametrize("most", [1, 5, 17, 999, 10**6])
def test_an_export_has_at_most_so_many_draws_and_none_twice(most):
    pytest.importorskip("arviz")
    x = autoregression(18, 31, 1)
    for groups in (None, 6):
        fit = result_of(x, num_superchains=groups).to_arviz(max_draws=most)
        kept = fit.posterior["x"].values.ravel()
        assert 0.75 * min(most, x.size) <= len(set(kept)) == len(kept) <= most
