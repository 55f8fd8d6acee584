"""Ordinary NumPyro models with awkward supports, starts and sites. Each has an exact answer."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy
from common import KEY, assert_law, assert_mean, with_warnings
from models.applied_models import HITS, baseball, radon, radon_tau
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

from jax_plmc.interop import from_numpyro, sample_numpyro

slow = pytest.mark.slow
EXACT = {"method": "projected_malt"}


def test_a_support_follows_the_latents_that_set_it():
    def model():
        a, c = sample("a", dist.Exponential(1)), sample("c", dist.Normal())
        sample("b", dist.Uniform(0, a * jnp.ones(3)).to_event(1))
        sample("x", dist.TruncatedNormal(c, 1, high=c))

    draws = sample_numpyro(KEY, model, **EXACT).draws
    assert_mean(draws["b"], 0.5)
    assert_law(draws["c"] - draws["x"], stats.halfnorm())


def shares(alpha):
    sample("p", dist.Dirichlet(jnp.array(alpha)))


@pytest.mark.slow
def test_a_sparse_simplex_keeps_its_small_shares():
    draws = sample_numpyro(KEY, shares, [0.15, 5, 0.15], **EXACT).draws["p"]
    assert_law(draws[..., 0], stats.beta(0.15, 5.15))
    assert_law(draws[..., 2], stats.beta(0.15, 5.15))


@slow
def test_a_simplex_at_the_edge_of_float32_has_the_right_means():
    """About 1% of each small share is below the least float, which may or may not warn."""
    result, text = with_warnings(sample_numpyro, KEY, shares, [5, 0.05, 0.05])
    assert_mean(result.draws["p"], np.array([5, 0.05, 0.05]) / 5.1)
    assert not text or "float32" in text


@slow
def test_a_simplex_too_sparse_for_float32_says_so():
    result, text = with_warnings(sample_numpyro, KEY, shares, [5, 0.01, 0.01])
    assert "within rounding of a bound" in text and "float32" in text and not result.converged


def test_the_simplex_map_is_numpyros():
    potential, _, constrain = from_numpyro(KEY, shares, [2.0, 3, 4, 5])
    position = {"p": jnp.array([0.3, -1, 2])}
    theirs = shares, ([2.0, 3, 4, 5],), {}, position
    np.testing.assert_allclose(
        potential(position), numpyro.infer.util.potential_energy(*theirs), 1e-5
    )
    np.testing.assert_allclose(
        constrain(position)["p"], numpyro.infer.util.constrain_fn(*theirs)["p"], 1e-5
    )


def test_a_map_that_rounds_the_posterior_away_warns_through_either_door():
    def model():
        sample("y", dist.Normal(sample("m", dist.Uniform(-1e7, 1e7)), 1), obs=2.0)

    assert "resolved in float32" in with_warnings(sample_numpyro, KEY, model, max_steps=2000)[1]
    constrain, z = from_numpyro(KEY, model)[2], np.random.default_rng(0).normal(2, 1, (50, 50))
    assert "resolved in float32" in with_warnings(constrain, {"m": np.float32(z / 5e6)})[1]


def counts():
    sample("y", dist.Poisson(sample("v", dist.Normal(50, 1)) - 10), obs=42)


def test_a_model_with_no_density_near_zero_starts_in_its_prior():
    v = np.linspace(42, 58, 2001)
    weights = stats.norm.pdf(v, 50) * stats.poisson.pmf(42, v - 10)
    assert_mean(sample_numpyro(KEY, counts).draws["v"], np.average(v, weights=weights))


def test_a_law_whose_parameters_are_invalid_only_once_computed_is_refused():
    def model():
        weights = sample("weights", dist.Exponential(jnp.ones(3)).to_event(1))
        sample("y", dist.Categorical(probs=weights), obs=jnp.array([0, 2, 2]))

    with pytest.raises(ValueError, match="invalid probs"):
        sample_numpyro(KEY, model)


def test_data_that_the_model_computes_is_exported():
    def model(y):
        sample("log_y", dist.Normal(sample("mu", dist.Normal())), obs=jnp.log(y))

    y = jnp.array([1.0, 2, 4])
    result = sample_numpyro(KEY, model, y, **EXACT)
    assert_mean(result.draws["mu"], np.log(8) / 4)
    np.testing.assert_allclose(result.to_arviz().observed_data["log_y"], np.log(y), rtol=1e-6)


def test_no_tracer_outlives_the_reading_of_a_model():
    def model(y):
        with numpyro.plate("row", 2):
            sample("log_y", dist.Normal(0, sample("scale", dist.LogNormal())), obs=jnp.log(y))

    with jax.checking_leaks():
        result = sample_numpyro(KEY, model, np.array([2.0, 3]), **EXACT)
    assert result.to_arviz().posterior["scale"].dims == ("chain", "draw", "row")


def test_init_strategy():
    at = numpyro.infer.init_to_value
    assert from_numpyro(KEY, counts, init_strategy=at(values={"v": 49.0}))[1]["v"] == 49
    with pytest.raises((ValueError, RuntimeError), match="init_to_value"):
        sample_numpyro(KEY, counts, init_strategy=at(values={"v": 5.0}))


@pytest.mark.parametrize("centre", [0.5, pytest.param(3.1, marks=slow)])
def test_an_angle_under_its_reparameterisation(centre):
    @handlers.reparam(config={"angle": numpyro.infer.reparam.CircularReparam()})
    def model():
        sample("angle", dist.VonMises(centre, 8.0))

    offsets = sample_numpyro(KEY, model, **EXACT).draws["angle"] - centre
    assert_law(np.angle(np.exp(1j * np.asarray(offsets))), stats.vonmises(8))


@slow
def test_missing_data():
    def model():
        m, seen = sample("m", dist.Normal()), np.array([True, False])
        with numpyro.plate("row", 2):
            sample("y", dist.Normal(m, 1), obs=jnp.array([1, np.nan]), obs_mask=seen)
            sample("t", dist.Exponential(2), obs=jnp.array([0.5, np.nan]), obs_mask=seen)

    result = sample_numpyro(KEY, model, tempering=True)
    assert_law(result.draws["m"], stats.norm(0.5, 0.5**0.5))
    assert_law(result.draws["y"][..., 1], stats.norm(0.5, 1.5**0.5))
    assert_law(result.draws["t_unobserved"][..., 0], stats.expon(scale=0.5))
    evidence = stats.norm.logpdf(1, 0, 2**0.5) + stats.expon.logpdf(0.5, scale=0.5)
    assert abs(result.log_z - evidence) < 4 * result.log_z_error


@slow
def test_a_masked_latent_that_is_used_keeps_its_flat_prior():
    def model():
        rates = sample("rates", dist.HalfNormal(0.1).expand([2]).mask(False).to_event(1))
        sample("y", dist.Poisson(rates[0]), obs=3)

    result = sample_numpyro(KEY, model, tempering=True)
    assert_law(result.draws["rates"][..., 0], stats.gamma(4))
    assert_law(result.draws["rates"][..., 1], stats.halfnorm(scale=0.1))
    assert abs(result.log_z) < 4 * result.log_z_error


@slow
def test_a_scan_with_missing_data_and_moving_supports():
    def model():
        def step(top, row):
            below = sample("below", dist.Uniform(0, top))
            sample("y", dist.Normal(), obs=row[0], obs_mask=row[1])
            return below, None

        scan(step, jnp.ones(()), (jnp.zeros(3), jnp.array([True, False, True])))

    draws = sample_numpyro(KEY, model, **EXACT).draws
    assert_mean(draws["below"], [1 / 2, 1 / 4, 1 / 8])
    assert_law(draws["y"][..., 1], stats.norm())


def test_a_param_has_one_value_and_a_while_loop_takes_forward_mode():
    def model():
        shift = numpyro.param("shift", lambda key: 5 * jax.random.normal(key))
        shift += jax.random.normal(numpyro.prng_key())
        m = sample("m", dist.Normal())
        same = jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] + m), (0, 0.0))[1]
        sample("y", dist.Normal(numpyro.deterministic("mean", same + shift)), obs=0.0)

    result = sample_numpyro(jax.random.key(3), model, **EXACT)
    data, m = result.to_arviz(), result.draws["m"]
    joint = data.log_likelihood["y"] + stats.norm.logpdf(m)
    np.testing.assert_allclose(data.sample_stats["lp"], joint, atol=1e-3)
    assert_law(m, stats.norm(-np.mean(result.draws["mean"] - m) / 2, 0.5**0.5))


@slow
def test_batting_averages():
    """Efron and Morris's counts. Far out in kappa, U is all rounding. Truth by quadrature."""
    draws = sample_numpyro(jax.random.key(0), baseball()[0], HITS).draws
    mean, log_kappa = np.meshgrid(np.linspace(0.1, 0.5, 200), np.linspace(0, 16, 400))
    a, b = (share[..., None] * np.exp(log_kappa[..., None]) for share in (mean, 1 - mean))
    likelihood = scipy.special.betaln(a + HITS, b + 45 - HITS) - scipy.special.betaln(a, b)
    weights = scipy.special.softmax(likelihood.sum(axis=2) - 1.5 * log_kappa)
    for values, ours in ((mean, draws["mean"]), (log_kappa, np.log(draws["kappa"]))):
        centre = np.sum(weights * values)
        sd = np.sum(weights * (values - centre) ** 2) ** 0.5
        assert abs(ours.mean() - centre) < 0.05 * sd and abs(ours.std() / sd - 1) < 0.05


@slow
def test_centred_intercepts_have_their_hubs_named_and_no_false_mode():
    """Descents stall far down the neck. The truth is by quadrature over the two scales."""
    if not os.environ.get("JAX_PLMC_APPLIED"):
        pytest.skip("set JAX_PLMC_APPLIED to a folder with posteriordb's radon_mn.json")
    model, (county, floor, uranium, y) = radon(os.environ["JAX_PLMC_APPLIED"])
    result = sample_numpyro(jax.random.key(0), model, county, floor, uranium, y)
    assert result.log_z is None and "the hubs tau, g[" in result.summary()
    tau, weights = radon_tau(county, floor, uranium, y)
    assert_mean(result.draws["tau"], np.sum(weights * tau))
    assert_mean(result.draws["tau"] < 0.04, np.sum(weights * (tau < 0.04)))


@pytest.mark.slow
def test_a_hierarchy_far_from_zero_starts_in_its_prior():
    def model():
        top, scale = sample("top", dist.Normal(1e3, 0.01)), sample("scale", dist.Gamma(9, 900))
        sample("below", dist.Laplace(top, scale))

    assert_law(sample_numpyro(KEY, model, **EXACT).draws["scale"], stats.gamma(9, scale=1 / 900))


def test_the_chains_take_a_list_of_strategies_in_turn():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(0, 2)) ** 2, 0.2), obs=4.0)

    starts = [numpyro.infer.init_to_value(values={"x": x}) for x in (2.0, -2.0)]
    options = {"num_chains": 64, "tempering": False, "max_steps": 500, "init_strategy": starts}
    result, said = with_warnings(sample_numpyro, KEY, model, **options)
    assert (
        "another mode, near x = " in said and 0.2 < np.mean(np.asarray(result.draws["x"]) > 0) < 0.8
    )
