import pickle
import warnings

import jax
import numpy as np
import pytest
import scipy
from common import KEY, finish, start_python, z_score

from jax_plmc.interop import sample_pymc

pm = pytest.importorskip("pymc")
arviz = pytest.importorskip("arviz")

Y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SIGMA = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
CITIES = ["Oslo", "Lima", "Pune"]
CITY = np.array([0, 0, 0, 1, 1, 2, 2, 2, 2])
COUNTS = np.array([3, 5, 4, 0, 1, 9, 12, 8, 11])


def schools():
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Normal("theta", mu, tau, dims="school")
        pm.Normal("y", theta, SIGMA, observed=Y, dims="school")
    return model


def rates():
    with pm.Model(coords={"city": CITIES}) as model:
        shape, city = pm.Data("shape", 2.0), pm.Data("index", CITY, dims="row")
        rate = pm.Gamma("rate", shape, 0.5, dims="city")
        pm.Deterministic("wait", 1 / rate, dims="city")
        pm.Poisson("count", rate[city], observed=COUNTS, dims="row")
    return model


def assert_mean(draws, truth, groups=32):
    """Chains of a group shared their start, so the groups are the independent units."""
    means = np.asarray(draws, float).reshape(groups, -1, *np.shape(truth)).mean(axis=1)
    assert np.abs(z_score(means, truth)).max() < 4.5


@pytest.fixture(scope="module")
def fit():
    model = rates()
    return model, sample_pymc(
        KEY, model, tempering=True, observables={"total": lambda v: v["rate"].sum()}
    )


def test_centred_schools_match_quadrature():
    result = sample_pymc(KEY, schools(), tempering=True)
    mu, log_tau = np.meshgrid(np.linspace(-30, 40, 701), np.linspace(-14, 7, 1051))
    mu, tau = mu[..., None], np.exp(log_tau)[..., None]
    prior = scipy.stats.norm.pdf(mu, 0, 5) * scipy.stats.halfcauchy.pdf(tau, scale=5) * tau
    weights = prior * scipy.stats.norm.pdf(Y, mu, np.hypot(tau, SIGMA)).prod(-1, keepdims=True)
    share = tau**2 / (tau**2 + SIGMA**2)
    theta = mu + share * (Y - mu)

    def expected(values):
        return np.squeeze((weights * values).sum(axis=(0, 1)) / weights.sum())

    for name, mean, square in [
        ("mu", mu, mu**2),
        ("tau", tau, tau**2),
        ("theta", theta, theta**2 + share * SIGMA**2),
    ]:
        assert_mean(result.draws[name], expected(mean))
        assert_mean(result.draws[name] ** 2, expected(square))
    assert abs(result.log_z - np.log(weights.sum() * 0.1 * 0.02)) < 4 * result.log_z_error < 0.05


def test_a_conjugate_model_has_its_moments_and_evidence(fit):
    result, gammaln = fit[1], scipy.special.gammaln
    a, b = 2 + np.bincount(CITY, COUNTS), 0.5 + np.bincount(CITY)
    assert_mean(result.draws["rate"], a / b)
    assert_mean(result.draws["rate"] ** 2, a * (a + 1) / b**2)
    np.testing.assert_allclose(result.draws["wait"] * result.draws["rate"], 1, rtol=1e-5)
    assert abs(result.means["total"] - sum(a / b)) < 4.5 * result.standard_errors["total"]
    evidence = sum(gammaln(a) - a * np.log(b) + 2 * np.log(0.5)) - sum(gammaln(COUNTS + 1))
    assert abs(result.log_z - evidence) < 4 * result.log_z_error < 0.05
    assert result.converged and "from the prior" in result.summary()


def test_the_export_serves_arviz_and_pymc(fit):
    model, result = fit
    data = result.to_arviz()
    assert data.posterior["wait"].dims == ("chain", "draw", "city")
    assert list(data.posterior["city"].values) == CITIES
    np.testing.assert_array_equal(data.observed_data["count"], COUNTS)
    exact = scipy.stats.poisson.logpmf(COUNTS, np.asarray(result.draws["rate"])[..., CITY])
    np.testing.assert_allclose(data.log_likelihood["count"], exact, rtol=1e-4, atol=1e-4)

    # Left out, a count is negative binomial.
    a, b = 2 + np.bincount(CITY, COUNTS)[CITY] - COUNTS, 0.5 + np.bincount(CITY)[CITY] - 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of Pareto's k, with two rows for a city.
        loo = arviz.loo(data, pointwise=True)
    pointwise = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    np.testing.assert_allclose(
        pointwise, scipy.stats.nbinom.logpmf(COUNTS, a, b / (b + 1)), atol=0.05
    )

    # If PyMC took the data for changed, it would draw the rates from their prior.
    some = data.isel(
        draw=slice(0, 2), **({} if arviz.__version__ < "1" else {"missing_dims": "ignore"})
    )
    new = pm.sample_posterior_predictive(
        some, model, random_seed=0, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert_mean(new.posterior_predictive["count"], (a + COUNTS) / (b + 1))


def test_a_result_keeps_its_own_data(fit):
    model, result = fit
    before = result.to_arviz().log_likelihood["count"]
    pm.set_data({"index": CITY[::-1]}, model)
    try:
        after = pickle.loads(pickle.dumps(result)).to_arviz()
    finally:
        pm.set_data({"index": CITY}, model)
    np.testing.assert_array_equal(after.log_likelihood["count"], before)
    np.testing.assert_array_equal(after.constant_data["index"], CITY)


def test_supports_of_every_kind_integrate_to_one():
    with pm.Model() as model:
        pm.Dirichlet("shares", [2.0, 3, 5])
        pm.VonMises("angle", 3.0, 2.0)
        pm.Uniform("inner", 0, pm.Beta("top", 4, 2))
        pm.ZeroSumNormal("offsets", shape=3)
    result = sample_pymc(KEY, model, tempering=True)
    assert_mean(result.draws["shares"], np.array([0.2, 0.3, 0.5]))
    assert_mean(result.draws["inner"], 1 / 3)
    assert_mean(np.cos(result.draws["angle"] - 3), scipy.special.i1(2) / scipy.special.i0(2))
    assert abs(result.log_z) < 4 * result.log_z_error < 0.05


def test_named_axes_and_labels_that_are_pairs():
    dims, pairs = pytest.importorskip("pymc.dims"), [("a", 1), ("a", 2), ("b", 1)]
    with pm.Model(coords={"cell": pairs}) as model:
        seen = dims.Data("seen", Y[:3], dims="cell")
        dims.Normal("y", dims.Normal("m", 0, 1, dims="cell"), 1, observed=seen, dims="cell")
    data = sample_pymc(KEY, model, method="projected_malt").to_arviz()
    assert_mean(data.posterior["m"], Y[:3] / 2)
    assert list(data.posterior["cell"].values) == pairs


def test_an_invalid_parameter_has_no_density():
    with pm.Model() as model:
        pm.Geometric("seen", pm.Normal("p", 0.9, 0.5), observed=1)  # Its density is p, up to 1.
    p = np.linspace(0, 1, 10_001)
    weights = p * scipy.stats.norm.pdf(p, 0.9, 0.5)
    assert_mean(sample_pymc(KEY, model).draws["p"], p @ weights / weights.sum())


def test_censoring_far_out_in_either_tail():
    with pm.Model() as model:
        law = pm.Normal.dist(pm.Normal("m", 0, 0.5), 1)
        limits = np.array([-15.0, -7, 0, 20])
        pm.Censored("y", law, lower=limits, upper=None, observed=limits)
    m = np.linspace(-10, 3, 10_001)
    log_weights = scipy.special.log_ndtr(limits[:, None] - m).sum(axis=0) - 2 * m**2
    assert_mean(
        sample_pymc(KEY, model, method="projected_malt").draws["m"],
        m @ scipy.special.softmax(log_weights),
    )


def test_errors_name_their_cause():
    from pytensor import tensor
    from pytensor.compile.ops import FromFunctionOp

    def my_black_box(x):
        return x

    def opaque():
        operation = FromFunctionOp(my_black_box, [tensor.dscalar], [tensor.dscalar], None)
        pm.Normal("y", operation(pm.Normal("x")), observed=1)

    def varying_shape():
        x = pm.Normal("x", shape=3)
        pm.Potential("penalty", -tensor.sort(x[x > 0]).cumsum().sum())

    def noisy():
        pm.Deterministic("noisy", pm.Normal("x") + pm.Normal.dist())

    def out_of_reach():
        top = pm.Normal("top", 0, 100)
        pm.Uniform("y", top - 1, top, observed=999.5)

    for build, error, words in [
        (lambda: pm.Bernoulli("coin", 0.5), ValueError, "discrete latent variable coin"),
        (opaque, NotImplementedError, "my_black_box.*y needs"),
        (varying_shape, NotImplementedError, "Subtensor.*penalty needs.*boolean"),
        (lambda: pm.Interpolated("z", np.arange(3.0), SIGMA[:3]), NotImplementedError, "z needs"),
        (noisy, ValueError, "random draw in noisy"),
        (lambda: pm.Normal("y", observed=1), ValueError, "nothing to sample"),
        (out_of_reach, ValueError, "density of y, or.*not finite.*initvals"),
    ]:
        with pm.Model() as model:
            build()
        with pytest.raises(error, match=words):
            sample_pymc(KEY, model)
    assert sample_pymc(KEY, model, initvals={"top": 1000.0}).draws["top"].min() >= 999.5
    with pytest.raises(TypeError, match=r"no option 'draws'.*num_draws"):
        sample_pymc(KEY, model, draws=1000)
    with pytest.raises(TypeError, match=r"must be a pymc\.Model"):
        sample_pymc(KEY, schools)


def test_the_draws_are_float64_where_jax_has_it(x64):
    with pm.Model() as model:
        pm.Normal("x", 1e9, 1)
    draws = sample_pymc(KEY, model).draws["x"]
    assert draws.dtype == np.float64 and jax.config.jax_enable_x64
    assert_mean((draws - 1e9) ** 2, 1)


SCRIPT = """
import os, jax, pymc, jax_plmc
flags, settings = os.environ.get("XLA_FLAGS"), dict(jax.config.values)
with pymc.Model() as model:
    pymc.HalfNormal("x")
draws = jax_plmc.interop.sample_pymc(jax.random.key(0), model).draws["x"]
assert all(jax.config.values[name] == value for name, value in settings.items())
assert flags == os.environ.get("XLA_FLAGS") and jax.device_count() == 1
assert draws.dtype == "float32"
"""


def test_jax_is_left_as_it_was():
    finish(start_python("-c", SCRIPT), timeout=240)
