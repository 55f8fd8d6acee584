import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import posteriors
import pytest
import scipy
from common import KERNELS, KEY, bowl, z_score

import jax_plmc
from jax_plmc import Chains, Result, interop

arviz = pytest.importorskip("arviz")


@pytest.mark.parametrize("name", KERNELS)
def test_blackjax_drives_every_kernel(name):
    util = pytest.importorskip("blackjax.util")
    step_size = 2e-4**0.5 if name == "projected_kinetic" else 1e-4  # Its step is a time step.
    kernel = KERNELS[name](lambda p: bowl(p["x"] / 0.1), step_size)
    _, (states, _) = util.run_inference_algorithm(
        jax.random.key(0), kernel, 200_000, initial_position={"x": 0.0}
    )
    batches = np.reshape(states.position["x"] / 0.1, (40, -1))
    assert abs(z_score(np.mean(batches**2, axis=1), 1)) < 4


def result_of(draws, diverged=()):
    chains = len(jax.tree.leaves(draws)[0])
    return Result(draws, Chains(None), {}, {}, 0.0, np.isin(np.arange(chains), diverged))


def test_arviz_gets_the_axes_of_many_short_chains_right():
    draws = {
        "layer": {"w": np.random.default_rng(0).normal(size=(2000, 5, 3))},
        "b": np.ones((2000, 5)),
    }
    data = result_of(draws).to_arviz()
    assert type(data).__name__ == ("InferenceData" if arviz.__version__ < "1" else "DataTree")
    assert dict(data.posterior["layer.w"].sizes) == {"chain": 2000, "draw": 5, "layer.w_dim_0": 3}
    np.testing.assert_array_equal(data.posterior["layer.w"], draws["layer"]["w"])
    assert data.posterior["b"].dims == ("chain", "draw")


def test_arviz_is_spared_the_chains_that_diverged():
    data = result_of(np.ones((4, 6)), diverged=[1]).to_arviz()
    assert data.posterior["x"].chain.values.tolist() == [0, 2, 3]


def test_a_missing_extra_says_what_to_install(monkeypatch):
    for name in ("arviz", "numpyro"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="pip install arviz"):
        result_of(np.ones((4, 6))).to_arviz()
    with pytest.raises(ImportError, match="pip install numpyro"):
        interop.from_numpyro(KEY, eight_schools)


def eight_schools(sigma, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(sigma)):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


@pytest.mark.slow
def test_eight_schools_from_numpyro_to_arviz():
    data, published = (
        posteriors.read("eight_schools_noncentered", f) for f in ("data.json", "reference.json")
    )
    potential, start, constrain = interop.from_numpyro(
        KEY, eight_schools, np.array(data["sigma"]), y=np.array(data["y"])
    )
    result = jax_plmc.sample(KEY, potential, start)
    table = arviz.summary(
        result.to_arviz(constrain), var_names=["theta", "mu", "tau"], kind="stats", round_to=4
    )
    errors = np.hypot(published["mean_se"], np.array(published["sd"]) / np.sqrt(20_000))
    assert np.abs((table["mean"].astype(float) - published["mean"]) / errors).max() < 4


def test_constrain_takes_one_position_or_draws():
    def model():
        numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))

    potential, start, constrain = interop.from_numpyro(KEY, model)
    assert np.isfinite(potential(start)) and constrain(start)["shares"].shape == (3,)
    np.testing.assert_allclose(
        constrain({"shares": np.zeros((4, 5, 2))})["shares"], np.full((4, 5, 3), 1 / 3), rtol=1e-6
    )


def test_the_optax_transformation_recovers_a_gaussian_posterior():
    data, batch, h = np.random.default_rng(0).normal(2, 1, 200).astype("f4"), 50, 1e-4
    precision, mean = len(data) + 1, data.sum() / (len(data) + 1)

    def loss(params, rows):
        return len(data) * jnp.mean((rows - params["mean"]) ** 2) / 2 + params["mean"] ** 2 / 2

    def train(key):
        sampler = interop.projected_langevin(key, h, gamma=3)

        def step(carry, key):
            params, state = carry
            gradients = jax.grad(loss)(params, jax.random.choice(key, data, (batch,)))
            updates, state = sampler.update(gradients, state, params)
            return (optax.apply_updates(params, updates), state), None

        params = {"mean": jnp.float32(1e3)}
        return jax.lax.scan(step, (params, sampler.init(params)), jax.random.split(key, 700))[0]

    params, state = jax.jit(jax.vmap(train))(jax.random.split(KEY, 1000))
    assert np.all(state.projected == 1)
    # The scheme's exact variance: the step and the minibatches add 5% to the posterior's.
    variance = (2 + h * len(data) ** 2 * data.var() / batch) / (2 - h * precision) / precision
    assert variance * precision == pytest.approx(1, abs=0.06)
    assert abs(z_score(params["mean"], mean)) < 4
    assert abs(z_score((params["mean"] - mean) ** 2, variance)) < 4


def test_the_optax_transformation_follows_the_projected_points_of_plmc():
    kernel, schedule = jax_plmc.plmc(bowl, 0.1, gamma=3, theta=0.5), optax.constant_schedule(0.1)
    with pytest.warns(jax_plmc.SamplingWarning, match="cuts off"):
        expected = jax_plmc.run(KEY, kernel, np.zeros(3), 20).draws[0, 0]
    sampler, params = interop.projected_langevin(KEY, schedule, gamma=3, theta=0.5), jnp.zeros(3)
    state = sampler.init(params)
    for _ in range(20):
        updates, state = sampler.update(params, state, params)
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose(
        params, jax_plmc.project(expected, jax_plmc.projection_radius(3, 0.1, 3, 0.5)), atol=1e-5
    )
    with pytest.raises(ValueError, match="needs the parameters"):
        sampler.update(params, state)
    with pytest.raises(TypeError, match="bfloat16"):
        sampler.init(params.astype(jnp.bfloat16))


def test_arviz_gets_every_variable_whatever_its_name():
    names = ["a.b", "a/b", "chain", "draw", "draw_", "w", "w_dim_0"]
    draws = {name: np.full((4, 6, 2), float(i)) for i, name in enumerate(names)}
    posterior = result_of(draws).to_arviz().posterior
    found = {name: float(value.mean()) for name, value in posterior.data_vars.items()}
    assert sorted(found.values()) == list(range(7))
    assert (found["a.b"], found["a.b_"], found["chain_"], found["draw_"]) == (0, 1, 2, 4)


def test_a_site_that_depends_on_an_enumerated_variable_is_left_out():
    def model():
        shift = numpyro.sample("shift", dist.Normal())
        which = numpyro.sample("which", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        numpyro.deterministic("twice", 2 * shift)
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", shift + which)), obs=0.5)

    with pytest.warns(jax_plmc.SamplingWarning, match="mean depends on a discrete"):
        potential, start, constrain = interop.from_numpyro(KEY, model)
    assert set(constrain(start)) == {"shift", "twice"}
    assert potential({"shift": 0.0}) == pytest.approx(np.log(2 * np.pi) + 1 / 8)


def test_arviz_gets_the_log_density_of_the_run_and_the_users_labels():
    mean = np.zeros(2, "f4")
    result = jax_plmc.run(KEY, jax_plmc.ula(bowl, 0.1, args=(mean,)), mean, 9, num_chains=5, thin=1)
    mean += 7
    data = result.to_arviz(coords={"side": ["left", "right"]}, dims={"x": ["side"]})
    np.testing.assert_allclose(data.sample_stats["lp"], -np.sum(result.draws**2, 2) / 2, rtol=1e-5)
    np.testing.assert_array_equal(data.posterior["x"].sel(side="right"), result.draws[..., 1])
    for labels, message in [
        ({"dims": {"y": ["side"]}}, "no variable"),
        ({"dims": {"x": ["a", "b"]}}, "its shape is"),
        ({"coords": {"side": [1, 2]}}, "no axis"),
        ({"coords": {"x_dim_0": [1]}}, "1 labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.to_arviz(**labels)


X = np.linspace(-1, 1, 30, dtype="f4")
Y = 1 + X + X**2 + 0.4 * np.random.default_rng(0).normal(size=30).astype("f4")


def polynomial(x, y=None, degree=1):
    with numpyro.plate("power", degree + 1):
        weights = numpyro.sample("weights", dist.Normal(0, 2))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    with numpyro.plate("row", len(x)):
        mean = numpyro.deterministic("mean", jnp.polyval(weights, x))
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


@functools.cache
def fitted(degree):
    observables = {"sigma": lambda variables: variables["sigma"]}
    options = {"num_chains": 128, "num_draws": 40, "observables": observables}
    return interop.sample_numpyro(KEY, polynomial, X, y=Y, degree=degree, **options)


def test_a_numpyro_model_in_one_call(monkeypatch):
    result = fitted(1)
    assert result.draws["sigma"].min() > 0 and "weights[1]" in result.summary()
    assert abs(z_score(result.draws["sigma"].mean(axis=1), result.means["sigma"])) < 4
    predicted = numpyro.infer.Predictive(polynomial, result.draws, batch_ndims=2)(KEY, X)
    assert predicted["y"].shape == (128, 40, 30)

    data = result.to_arviz()
    assert data.posterior["weights"].dims == ("chain", "draw", "power")
    assert data.posterior["mean"].dims == data.log_likelihood["y"].dims == ("chain", "draw", "row")
    assert data.observed_data["y"].dims == ("row",) and data.sample_stats["lp"].shape == (128, 40)
    expected = scipy.stats.norm.logpdf(Y, result.draws["mean"], result.draws["sigma"][..., None])
    np.testing.assert_allclose(data.log_likelihood["y"], expected, atol=1e-4)

    monkeypatch.setattr("jax_plmc._results.export.room", lambda: 128 * 10 * 30 * 4)
    with pytest.warns(UserWarning, match="thinned to 128 chains × 10 draws"):
        thinned = result.to_arviz().log_likelihood
    np.testing.assert_allclose(thinned["y"], expected[:, thinned["draw"].values], atol=1e-4)
    assert "thinned" in thinned.attrs


@pytest.mark.slow
def test_loo_and_compare_agree_with_nuts():
    def by_nuts(degree):
        lengths = {"num_warmup": 500, "num_samples": 4000}
        mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(polynomial), **lengths, progress_bar=False)
        mcmc.run(KEY, X, Y, degree)
        return arviz.from_numpyro(mcmc, log_likelihood=True)

    ours, theirs = (
        {str(d): f(d) for d in (1, 2)} for f in (lambda d: fitted(d).to_arviz(), by_nuts)
    )
    tables = [arviz.compare(models) for models in (ours, theirs)]
    assert list(tables[0].index) == list(tables[1].index) == ["2", "1"]
    for name in ours:
        a, b = (arviz.loo(models[name]) for models in (ours, theirs))
        elpd = [loo.elpd_loo if arviz.__version__ < "1" else loo.elpd for loo in (a, b)]
        assert abs(elpd[0] - elpd[1]) < b.se / 10
