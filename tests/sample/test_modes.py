"""The search for modes, the reference that is fitted to them, and the verdict on both."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import (
    KEY,
    assert_law,
    assert_mean,
    assert_same,
    bowl,
    evaluator,
    with_warnings,
)
from models import evidence, hard_targets

import jax_plmc
from jax_plmc import interop, sample
from jax_plmc._modes import catalogue, first_ladder
from jax_plmc._modes.branches import Branches
from jax_plmc._space import Geometry
from jax_plmc.kernels import Mixture, Product

slow = pytest.mark.slow


def of(target, key=KEY, **options):
    start = np.zeros(target.dim) + target.start
    return sample(key, target.potential, start, bounds=target.bounds, **options)


def assert_evidence(result, target):
    assert abs(result.log_z - target.log_z) < min(4 * result.log_z_error, 0.05)
    assert not hard_targets.errors(target, result.draws)[2] > 0.02


def test_the_truths_agree_with_quadratures_made_elsewhere():
    truths = 235.855940, -1.745642, -14.590491, -1.198962, np.log(31), -23.693741
    targets = [make() for make in evidence.EVIDENCE.values()]
    np.testing.assert_allclose([target.log_z for target in targets], truths, atol=1e-4)
    assert targets[-1].chances == pytest.approx(0.567322, abs=1e-3)


@pytest.mark.parametrize("part", ["Student", "product"])
def test_a_reference_draws_what_its_potential_says(part):
    """Its first entry has the law of its one part, and its density is SciPy's."""
    means, widths = np.array([[1.0, -2]]), np.array([[0.5, 3]])
    weights = np.array([0, -np.inf]) if part == "Student" else np.array([-np.inf, 0])
    product = Product(np.log(np.full((2, 2), 0.5)), means[[0, 0]], widths[[0, 0]])
    volumes = np.log(widths).sum(axis=1)
    mixture = Mixture(weights, means, widths, 1 / widths, volumes, product, np.array(6.0))
    noise = np.random.default_rng(0).normal(size=(20_000, 10))
    y = jax.vmap(lambda z: mixture.draw(z[:2], 0.5, z[2:]))(noise)
    moments = means[0], np.diag(widths[0] ** 2)
    first, whole = {
        "Student": (scipy.stats.t(6, 1, 0.5), scipy.stats.multivariate_t(*moments, df=6)),
        "product": (scipy.stats.norm(1, 0.5), scipy.stats.multivariate_normal(*moments)),
    }[part]
    assert_law(y[:, :1], first)
    np.testing.assert_allclose(jax.vmap(mixture.potential)(y[:9]), -whole.logpdf(y[:9]), rtol=1e-5)


@pytest.mark.parametrize(
    "least",
    [
        jnp.min,
        lambda terms: -jax.jit(jax.nn.logsumexp)(-terms),
        lambda terms: -functools.reduce(jnp.logaddexp, -terms),
    ],
    ids=["min", "logsumexp", "logaddexp"],
)
def test_each_term_of_a_maximum_leads_to_its_own_mode(least):
    centres, widths = 9 * np.eye(20)[:3], np.array([[2], [0.1], [0.01]])
    branches = Branches.of(evaluator(lambda x: least(jax.vmap(bowl)((x - centres) / widths)), 20))
    ends = branches.ends(np.random.default_rng(0), Geometry(np.zeros(20), np.ones(20)), 100)
    assert np.linalg.norm((ends[:, None] - centres) / widths, axis=2).min(axis=0).max() < 1


def test_a_maximum_with_a_constant_or_for_each_row_is_no_branch():
    def potential(x):
        return jax.nn.softplus(x[0]) + jnp.clip(x[1], 0, 1) + jnp.logaddexp(x, -x).sum()

    assert Branches.of(evaluator(potential, 3)) is None


def test_two_terms_that_are_only_put_in_order_are_no_branch():
    def potential(x):
        a, b = x
        return jnp.minimum(a, b) ** 2 + jnp.maximum(a, b) ** 4

    assert Branches.of(evaluator(potential, 2)) is None


@pytest.mark.slow
def test_a_spike_inside_a_slab_is_found_unasked():
    target = evidence.spike_and_slab()
    result = of(target)
    assert_evidence(result, target)
    assert "modes: 2 found, with weights of about 0.9" in result.summary()
    assert "from all between the bounds" in result.summary()


@slow
@pytest.mark.long
def test_a_thin_ridge_gets_a_ladder_unasked_and_its_far_end_its_mass():
    result = of(evidence.rosenbrock(), jax.random.key(0))
    assert "as the target is curved" in result.summary() and result.num_gradients < 1e7
    x = np.linspace(-3, 3, 6001)  # Given x, y is normal about x², and cut off at 5.
    below, whole = (
        scipy.stats.norm.cdf(y, x**2, 200**-0.5) @ np.exp(-((1 - x) ** 2)) for y in (4.5, 5)
    )
    assert_mean(result.draws[..., 1] < 4.5, below / whole)


@slow
def test_a_product_of_wells_gets_a_product_for_a_reference_and_keeps_it(tmp_path):
    target = hard_targets.many_wells()
    result, again = (of(target, checkpoint=tmp_path) for _ in range(2))
    assert_evidence(result, target)
    assert result.num_gradients < 2e7 and "too many to count" in result.summary()
    assert_same(again.kernel.parameters, result.kernel.parameters)
    assert_same(again.draws, result.draws)


@slow
def test_a_product_has_the_light_wells_beyond_those_that_were_found():
    """Rastrigin's function. The wells at ±2 hold 2% of each entry, and an eighth of the whole."""

    def potential(x):
        return (x**2 + 10 - 10 * jnp.cos(2 * np.pi * x)).sum(axis=-1)

    x, step = np.linspace(-5.12, 5.12, 10_001, retstep=True)
    log_z = 6 * np.log(np.sum(np.exp(-potential(x[:, None]))) * step)
    result = sample(KEY, potential, np.full(6, 0.3), bounds=(-5.12, 5.12), tempering=True)
    assert abs(result.log_z - log_z) < 4 * result.log_z_error


@slow
def test_a_search_that_still_finds_mass_warns(monkeypatch):
    monkeypatch.setattr(catalogue, "_ROUNDS", 1)
    monkeypatch.setattr(Branches, "of", lambda target: None)
    said = with_warnings(of, hard_targets.forty_gaussians(), num_chains=256)[1]
    assert "was still finding mass" in said


@slow
def test_a_mode_that_the_chains_never_reach_warns(monkeypatch):
    monkeypatch.setattr(first_ladder, "outline", lambda found: found.gaussians[:1])
    said = with_warnings(of, hard_targets.unlike_gaussians(), num_chains=256)[1]
    assert "never reached a heavy mode near x[" in said


@slow
def test_a_model_is_searched_from_its_prior():
    """The two modes are 15,000 of their widths apart."""
    numpyro = pytest.importorskip("numpyro")
    prior, centres = scipy.stats.norm(0, 1000), np.array([0.0, 1500])

    def model():
        theta = numpyro.sample("theta", numpyro.distributions.Normal(0, 1000))
        numpyro.factor("y", jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(theta, centres, 0.1)))

    result = interop.sample_numpyro(KEY, model, tempering=True)
    assert "descents, from the prior" in result.summary()
    assert abs(result.log_z - np.log(prior.pdf(centres).sum())) < 4 * result.log_z_error
    assert_mean(result.draws["theta"] > 750, prior.pdf(1500) / prior.pdf(centres).sum())


@slow
def test_a_trend_times_its_seasons_ends_in_the_main_mode():
    """From zeros the first descent flattens the trend, and lets huge seasons explain the data."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 400)
    waves = np.sin(np.outer(t, 20 * np.arange(1, 25)) + np.arange(24))
    ramps = np.column_stack([t**0, np.maximum(t[:, None] - np.linspace(0, 0.8, 12), 0)])
    y = (0.5 + 0.4 * t) * (1 + waves @ rng.normal(0, 0.03, 24)) + rng.normal(0, 0.03, len(t))

    def potential(x):
        log_sd, trend, seasons = x[0], x[1:14], x[14:]
        misfit = (y - (ramps @ trend) * (1 + waves @ seasons)) * jnp.exp(-log_sd)
        priors = bowl(x[:3] / 5) + bowl(trend[2:] / 0.1) + bowl(seasons / 10)
        return bowl(misfit) + len(t) * log_sd + priors

    log_sd = sample(KEY, potential, np.zeros(38), num_chains=64).draws[..., 0]
    assert abs(log_sd.mean() - np.log(0.03)) < 4 * log_sd.std() < 0.2


def test_a_search_that_ends_on_a_move_says_that_the_draws_may_be_wrong(monkeypatch):
    def potential(x):
        return -jnp.logaddexp(-bowl(x), 20 - bowl(x, 12))

    monkeypatch.setattr("jax_plmc._modes.search.look_for_modes.__defaults__", ((), 0))
    with pytest.warns(jax_plmc.SamplingWarning, match="heavier still, so the draws may be wrong"):
        sample(KEY, potential, np.zeros(2), num_chains=64)
