"""`moments=True` and `num_draws=0`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_same, bowl, interrupted_after, with_warnings
from scipy import stats

import jax_plmc
from jax_plmc._engine import Stretches, gpu_plan
from jax_plmc._findings import failed, review
from jax_plmc._space import Periods

MIXING = np.float32([[1, 0], [0.5, 1]])


def assert_of_draws(result, rtol=2e-5):
    draws = np.asarray(result.draws, float)
    np.testing.assert_allclose(result.moments.mean, draws.mean(axis=(0, 1)), rtol, atol=1e-6)
    np.testing.assert_allclose(result.moments.sd, draws.std(axis=(0, 1)), rtol)


@pytest.mark.parametrize(
    "kernel",
    [
        jax_plmc.plmc(
            bowl, 0.1, gamma=2, theta=0.9, preconditioner=MIXING
        ),  # It projects at times.
        jax_plmc.projected_mala(bowl, 0.3, gamma=1, bounds=(-1, None)),
    ],
)
def test_the_moments_are_those_of_every_step(kernel):
    options = {"num_chains": 40, "burn_in": 7, "thin": 1, "moments": True}
    result, _ = with_warnings(jax_plmc.run, KEY, kernel, np.zeros(2), 150, **options)
    assert_of_draws(result)
    errors = np.std(np.mean(result.draws, axis=1), axis=0, ddof=1) / np.sqrt(40)
    np.testing.assert_allclose(result.moments.mcse, errors, rtol=1e-4)


@pytest.mark.slow
def test_so_they_are_under_jit_on_a_gpus_plan_and_with_fewer_steps_than_stretches():
    kernel = jax_plmc.plmc(bowl, 0.1, gamma=2, preconditioner=MIXING)
    with gpu_plan():
        call = jax.jit(lambda x: jax_plmc.run(KEY, kernel, x, 21, thin=1, moments=True))
        assert_of_draws(call(np.zeros(2)))


def test_float32_loses_nothing_far_from_zero_or_in_a_long_run():
    steps, h, centre = 2 * 10**7, 0.5, 1e4
    kernel = jax_plmc.ula(bowl, h, args=(centre,))
    moments = jax_plmc.run(KEY, kernel, 0.0, steps, burn_in=100, moments=True).moments
    error = np.sqrt(2 / h / steps)
    assert abs(moments.mean - centre) < 4 * error + np.spacing(np.float32(centre))
    assert abs(moments.sd / np.sqrt(2 / (2 - h)) - 1) < 4 * np.sqrt(5 / 6 / steps)
    low, high = np.sqrt(stats.chi2(31).ppf([1e-4, 1 - 1e-4]) / 31)
    assert low < moments.mcse / error < high


def test_a_resume_gives_the_same_moments_and_a_lost_chain_counts_in_none(tmp_path):
    def call(**options):
        kernel = jax_plmc.ula(lambda x: jnp.sum(x["a"] ** 4), 0.01)
        start = jax_plmc.Chains({"a": np.float32([[1e3], [0], [1]])})
        options |= {"burn_in": 5, "thin": 1, "checkpoint_interval": 0}
        return with_warnings(jax_plmc.run, KEY, kernel, start, 300, **options)[0]

    with interrupted_after(100):
        call(moments=True, checkpoint=tmp_path)
    whole = call(moments=True)
    assert_same(call(moments=True, checkpoint=tmp_path).moments, whole.moments)
    np.testing.assert_allclose(whole.moments.sd["a"], np.std(whole.draws["a"][1:]), rtol=1e-5)


def stretches_of(x, count, periods=None):
    """Sum paths shaped (chains, steps, d), as a run does."""
    offsets = (x - x[:, :1]).reshape(len(x), count, -1, x.shape[2])
    powers = periods.powers(offsets) if periods else (offsets, offsets**2)
    radian = periods and periods.radian(x[0, 0]) * periods.angles
    lengths = np.full(count, offsets.shape[2])
    return Stretches(x[:, :1], *(a.sum(axis=2) for a in powers), radian, lengths)


def test_joined_rounds_have_the_moments_of_all_their_steps():
    periods = Periods((4.0, 0.0))
    x = np.random.default_rng(0).normal([1.9, 50], [0.7, 2], (5, 60, 2))
    joined = stretches_of(x[:, :20], 2, periods).joined(stretches_of(x[:, 20:], 2, periods))
    mean, variance = (a[0, 0] for a in joined.centred(np.ones(5, bool)).summed_up(np.ones(5, bool)))
    resultant = np.mean(np.exp(2j * np.pi * x[..., 0] / 4))
    exact = [np.angle(resultant) * 2 / np.pi, x[..., 1].mean()]
    np.testing.assert_allclose(periods.wrap(mean), exact)
    np.testing.assert_allclose(
        variance, [(1 - abs(resultant) ** 2) * 4 / np.pi**2, x[..., 1].var()]
    )


@pytest.mark.parametrize(
    ("fault", "change"),
    [
        (None, lambda x: x),
        ("not_mixed", lambda x: x + (np.arange(64) < 8)[:, None, None]),
        ("drifting", lambda x: x + np.linspace(0, 0.5, 200)[:, None]),
        ("drifting", lambda x: x * np.linspace(1, 1.5, 200)[:, None]),
        ("few_draws", lambda x: x[:, :10].repeat(20, axis=1)),
    ],
)
def test_sums_alone_give_a_verdict(fault, change):
    x = change(np.random.default_rng(0).standard_normal((64, 200, 3)))
    findings = review(stretches_of(x, 2), 8, 2000).findings
    assert next((name for name in findings if failed(findings, name)), None) == fault


def test_sample_with_no_draws(tmp_path):
    def call():
        options = {"num_chains": 16, "num_draws": 0, "min_ess": 4000, "checkpoint": tmp_path}
        return jax_plmc.sample(
            KEY, bowl, np.zeros(3), args=(1e4,), method="projected_malt", **options
        )

    result = call()
    mean, sd, error = result.moments
    assert result.converged and result.draws.shape == (16, 0, 3)
    assert np.all(abs(mean - 1e4) < 4 * error) and np.all(abs(sd - 1) < 4 / np.sqrt(2 * 4000))
    assert result.summary().startswith("Converged") and "x[2]" in result._repr_html_()
    assert_same(call().moments, result.moments)
    for use in (result.to_arviz, lambda: jax_plmc.plots.marginals(result)):
        with pytest.raises(ValueError, match=r"result\.moments"):
            use()


def test_bad_requests_are_explained():
    with pytest.raises(ValueError, match="keeps none"):
        jax_plmc.sample(KEY, bowl, 0.0, num_draws=0, thin=2)
    with pytest.raises(ValueError, match="leaves nothing"):
        jax_plmc.run(KEY, jax_plmc.ula(bowl, 0.1), 0.0, 5, burn_in=5, moments=True)
