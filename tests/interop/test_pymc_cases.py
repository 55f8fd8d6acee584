"""PyMC models that float32, a clamped index or JAX's gaps would get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_mean, with_warnings
from scipy import special, stats

import jax_plmc
from jax_plmc import plots
from jax_plmc._findings import finding, messages
from jax_plmc._space import Layout
from jax_plmc.interop import sample_pymc
from jax_plmc.interop._pymc import _TERMS
from jax_plmc.interop._pytensor import Graph

pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")

SMALL = {"num_chains": 64, "num_draws": 200, "method": "projected_malt", "tempering": False}
DOSES, KILLED = np.array([-1, 0, 1, 12]), np.array([8, 50, 92, 99])
COUNTS = np.array([2, 3, 4] * 10)
ANGLES = np.array([-0.15, -0.05, 0, 0.1, 0.12])
DAYS = 2460300 + np.linspace(0, 1, 20)
HEADS = np.array([8, 10, 9, 12, 11, 10, 7, 13])


# Each builds a model of x, and returns a grid and the log posterior on it, by SciPy.
def large_logit():
    pm.Binomial("y", 100, logit_p=pm.Normal("x", 0, 2) * DOSES, observed=KILLED)
    x = np.linspace(0, 4, 4001)[:, None]
    terms = KILLED * special.log_expit(x * DOSES) + (100 - KILLED) * special.log_expit(-x * DOSES)
    return x, terms, stats.norm(0, 2)


def censored_count():
    law = pm.Poisson.dist(pm.Exponential("x", 0.2))
    pm.Censored("y", law, None, 19, observed=[*COUNTS, 19])
    x = np.linspace(1, 7, 4001)[:, None]
    terms = np.hstack([stats.poisson.logpmf(COUNTS, x), stats.poisson.logsf(18, x)])
    return x, terms, stats.expon(scale=5)


def concentrated_angles():
    pm.VonMises("y", 0, pm.HalfNormal("x", 0.5) ** -2, observed=ANGLES)
    x = np.linspace(0.01, 3, 8001)[:, None]
    return x, stats.vonmises.logpdf(ANGLES, x**-2), stats.halfnorm(scale=0.5)


def julian_days():
    seen = np.sin(2 * np.pi * DAYS + 0.5)
    pm.Normal("y", pm.math.sin(2 * np.pi * DAYS + pm.Normal("x")), 0.5, observed=seen)
    x = np.linspace(-3, 3, 4001)[:, None]
    return x, stats.norm.logpdf(seen, np.sin(2 * np.pi * DAYS + x), 0.5), stats.norm()


def nearly_binomial():
    size = pm.math.exp(pm.Normal("x", 8, 4))
    pm.BetaBinomial("y", n=20, alpha=size, beta=size, observed=HEADS)
    x = np.linspace(-5, 45, 4001)[:, None]
    rising = [np.log(np.exp(x) + np.arange(k)).sum(axis=1) for k in (*HEADS, *(20 - HEADS))]
    total = len(HEADS) * np.log(2 * np.exp(x) + np.arange(20)).sum(axis=1)
    return x, np.stack([*rising, -total], axis=1), stats.norm(8, 4)


def censored_student():
    pm.Censored("y", pm.StudentT.dist(pm.Gamma("x", 4, 1)), None, 2, observed=[0, 1.5, 2])
    x = np.linspace(0.01, 30, 4001)[:, None]
    return x, np.hstack([stats.t.logpdf([0, 1.5], x), stats.t.logsf(2, x)]), stats.gamma(4)


def truncated_normal():
    pm.TruncatedNormal("y", pm.Normal("x"), 1, lower=0, observed=[0.1, 0.5])
    x = np.linspace(-7, 5, 4001)[:, None]
    return x, stats.truncnorm.logpdf([0.1, 0.5], -x, np.inf, x), stats.norm()


def no_density_at_first():
    pm.Uniform("y", 0, pm.HalfNormal("x"), observed=3)
    x = np.linspace(3, 8, 20_001)[:, None]
    return x, -np.log(x), stats.halfnorm()


@pytest.mark.parametrize(
    "build",
    [
        *(large_logit, censored_count, concentrated_angles, julian_days, nearly_binomial),
        *(censored_student, truncated_normal, no_density_at_first),
    ],
)
def test_the_posterior_of_the_model_in_context(build):
    with pm.Model():
        x, terms, prior = build()
        options = {"num_chains": 64} if build is nearly_binomial else SMALL  # It has a false mode.
        draws = sample_pymc(KEY, **options).draws["x"]
    x = x[:, 0]
    weights = special.softmax(terms.sum(axis=1) + prior.logpdf(x))
    mean = weights @ x
    assert_mean(draws, mean)
    assert_mean(abs(draws - mean), weights @ abs(x - mean))
    assert draws.dtype == np.float32 and not jax.config.jax_enable_x64


def test_float32_is_compared_with_float64_also_in_a_run_of_the_kernel():
    with pm.Model():
        censored_count()
        narrow, said = with_warnings(sample_pymc, KEY, dtype=jnp.float32, **SMALL)
        assert "differs from that in float64" in said and 'pass dtype="float64"' in said
        assert not narrow.converged
    more = with_warnings(jax_plmc.run, KEY, narrow.kernel, narrow.chains, 100, thin=2)
    assert "differs from that in float64" in more[1]


def test_a_sound_float32_does_not_warn_and_a_float64_kernel_runs_without_x64():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("x", 2.0, 1.0), observed=[3, 5, 4])
        assert_mean(sample_pymc(KEY, dtype="float32", **SMALL).draws["x"], 14 / 4)
        wide = sample_pymc(KEY, **SMALL)
        with pytest.raises(ValueError, match='dtype must be "float32" or "float64"'):
            sample_pymc(KEY, dtype="float16")
    more = jax_plmc.run(KEY, wide.kernel, wide.chains, 100, thin=2)
    assert_mean(np.exp(more.draws["x"]), 14 / 4)


def test_draws_that_float32_would_spoil_stay_in_float64():
    with pm.Model():
        pm.Normal("far", 1e9, 1)
        pm.Beta("share", 1, 0.2)  # 3% of it rounds to 1.
        pm.Normal("plain")
        result = sample_pymc(KEY, **SMALL | {"num_draws": 400})
    kinds = {name: draws.dtype for name, draws in result.draws.items()}
    assert kinds == {"far": np.float64, "share": np.float64, "plain": np.float32}
    assert_mean((result.draws["far"] - 1e9) ** 2, 1)
    assert_mean((result.to_arviz().posterior["far"] - 1e9) ** 2, 1)
    row = next(line for line in result.summary().splitlines() if line.startswith("far"))
    assert float(row.split()[2]) == pytest.approx(result.draws["far"].std(), rel=1e-3)


@pytest.mark.parametrize("index", [([0, 0, 1, 1], [0, 1, 1, 2]), ([0, 0, 1, -3], 0)])
def test_an_index_out_of_range_is_refused(index):
    with pm.Model():
        pm.Normal("y", pm.Normal("a", 0, 10, shape=(2, 2))[index], 1, observed=[0, 1, 2, 10])
        with pytest.raises(IndexError, match=r"In y, index (2|-3) is out of bounds"):
            sample_pymc(KEY)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rewritten_softplus_keeps_its_value_and_slope_at_zero_and_far_out(sign):
    x = np.array([-60, -20, -1, 0, 1, 20, 200], np.float32)
    named = pytensor.tensor.fvector("x")
    softplus = pytensor.tensor.softplus(named if sign > 0 else -named)
    graph = Graph({"x": named}, {"y": softplus}, {"x": x})
    value = graph({"x": x})["y"]
    gradient = jax.grad(lambda x: graph({"x": x})["y"].sum())(x)
    np.testing.assert_allclose(value, np.logaddexp(0, sign * x), rtol=1e-5)
    np.testing.assert_allclose(gradient, sign * special.expit(sign * x), rtol=1e-5)


def test_a_latent_scan_has_the_shape_of_its_start():
    def walk(scale, size):
        def step(x, rng, scale):
            rng, new = pm.Normal.dist(x, scale, rng=rng).owner.outputs
            return new, rng

        first = [pytensor.tensor.zeros(()), pytensor.shared(np.random.default_rng())]
        options = {"non_sequences": [scale], "n_steps": 3, "return_updates": False}
        return pytensor.scan(step, outputs_info=first, **options)[0]

    with pm.Model():
        pm.CustomDist("x", pm.LogNormal("s", 0, 0.2), dist=walk, shape=(3,))
        assert_mean(sample_pymc(KEY, **SMALL).draws["x"] ** 2, np.exp(0.08) * np.arange(1, 4))


def test_a_mode_is_located_by_name_and_the_advice_can_be_followed():
    with pm.Model(coords={"side": ["left", "right"]}):
        pm.Normal("noise", shape=8)
        scale = pm.LogNormal("scale", 0, 1, dims="side")
        pm.Normal("y", pm.math.log(scale[1]) ** 2, 0.2, observed=4)
        starts = [{"scale": [1, 7.0]}, {"scale": [1, 0.14]}]
        options = SMALL | {"max_steps": 2000}
        result, said = with_warnings(sample_pymc, KEY, initvals=starts, **options)
    assert "near scale[right] = 7." in said or "near scale[right] = 0.13" in said
    assert "scale[left]" in result.summary()
    assert list(plots._entries(result, ["scale[left]", "scale[1]"])) == [
        "scale[left]",
        "scale[right]",
    ]
    assert 0.2 < np.mean(np.asarray(result.draws["scale"])[..., 1] > 1) < 0.8
    advice = messages({"ladder_unsettled": finding(True)}, Layout.of(0.0), terms=_TERMS)[0]
    assert "a list as initvals" in advice and "Chains" not in advice


def test_a_random_intercept_of_bambi_reaches_the_posterior_predictive():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    group = np.arange(120) % 6
    y = np.random.default_rng(0).normal(0.6 * group)
    model = bambi.Model("y ~ 1 + (1|g)", pandas.DataFrame({"y": y, "g": group.astype(str)}))
    with pytest.raises(TypeError, match=r"model\.backend\.model"):
        sample_pymc(KEY, model)
    model.build()
    result = sample_pymc(KEY, model.backend.model, num_chains=256)
    fit = result.to_arviz(max_draws=400)
    assert "1|g_offset" in fit.posterior and "\n1|g_offset[0]" in result.summary(50)
    new = pm.sample_posterior_predictive(
        fit, model.backend.model, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    predicted = new.posterior_predictive["y"].mean(("chain", "draw")).values
    # The prior pulls a group's mean by under a tenth of its standard error, 0.22.
    gaps = np.bincount(group, predicted - y) / 20
    assert np.abs(gaps).max() < 0.1
