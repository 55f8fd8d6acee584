"""The verdict on a real GPU, against exact answers: `python -m pytest -m gpu`.

It needs NumPyro and no other extra. With `--gpu-plan` it rehearses on a CPU. Compilation takes
nearly all of the time, so each test makes few programs, and the most telling ones come first.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    KERNELS,
    KEY,
    QUARTIC_SECOND_MOMENT,
    assert_law,
    assert_mean,
    assert_same,
    bowl,
    quartic,
    well,
    with_warnings,
)
from kernels.test_accuracy import worst_z
from models import batches
from scipy import integrate, stats

import jax_plmc
from jax_plmc._engine import Ensemble

pytestmark = pytest.mark.gpu

STEP = 1 / 8
RADIUS = STEP ** (-1 / 6)
CHAINS = 2**14
BATCH = batches.linear(4)
KEYS = np.arange(8, dtype=np.uint32).reshape(4, 2)


def projected(x):
    return np.clip(x, -RADIUS, RADIUS)


MEAN_OF_A_STEP = {  # On x⁴ / 4, from the formulas in docs/method.md.
    "plmc": lambda x: projected(x) - STEP * projected(x) ** 3,
    "ula": lambda x: x - STEP * x**3,
    "mtlmc": lambda x: x - STEP * x**3 / np.sqrt(1 + STEP * x**4),
    "tula": lambda x: x - STEP * x**3 / (1 + STEP * abs(x) ** 3),
}


@pytest.fixture(autouse=True, scope="module")
def fit_all():
    """`sample` under `vmap` takes as long to compile as most of the rest, so it does so beside."""

    def fit(key, *data):
        start = jnp.zeros(batches.DIM)
        return jax_plmc.sample(key, BATCH.potential, start, args=data, num_chains=256)

    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(jax.jit(jax.vmap(fit)).lower(KEYS, *BATCH.args).compile)


def test_plmc_matches_its_exact_law_in_100_dimensions():
    kernel = jax_plmc.plmc(well, 2**-4, gamma=3, args=(1.0,))
    assert worst_z(kernel, (100, 1.0, 2**-4, 80))[0] < 4


def test_sample_on_the_double_well():
    target = jax_plmc.targets.double_well(100)
    result = jax_plmc.sample(KEY, target.potential, np.zeros(100))
    assert result.kernel.scheme.name == "projected_lm"
    draws = np.asarray(result.draws)
    assert_mean(draws[..., :3], 0)
    tolerance = 0.02  # The default, on the bias.
    assert np.sqrt(np.mean(draws**2) / target.second_moment[0]) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("name", MEAN_OF_A_STEP)
def test_three_steps_have_the_law_that_quadrature_gives(name):
    """From outside the ball, where the four schemes are far apart."""
    start, mean, sd = 2.5, MEAN_OF_A_STEP[name], np.sqrt(2 * STEP)
    grid = np.linspace(-8, 8, 1601)
    transition = stats.norm.pdf(grid, mean(grid)[:, None], sd) * (grid[1] - grid[0])
    weights = stats.norm.pdf(grid, mean(start), sd) @ transition @ transition
    weights /= weights.sum()

    kernel = KERNELS[name](quartic, STEP)
    result = with_warnings(jax_plmc.run, KEY, kernel, start, 3, num_chains=CHAINS)[0]
    assert_mean(result.draws, weights @ grid)
    assert_mean(np.square(result.draws), weights @ grid**2)


def test_projected_lm_is_exact_on_a_gaussian_and_its_products_keep_full_precision():
    """The mean is a thousand standard deviations from zero, too far for TF32's ten bits."""
    mean = np.full(32, 1024, "f4")
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(32, 32)))[0].astype("f4")
    kernel = jax_plmc.projected_lm(
        lambda x: bowl(rotation @ x, rotation @ mean), 0.5, gamma=3, theta=8, centre=mean
    )
    result = jax_plmc.run(KEY, kernel, mean + 100, 64, num_chains=CHAINS)
    deviations = np.asarray(result.draws) - mean
    assert_law(deviations[..., 0], stats.norm())
    assert_mean(np.mean(deviations**2, axis=2), 1)


@pytest.mark.parametrize("name", ["projected_mala", "projected_malt"])
def test_an_adjusted_kernel_has_no_bias(name):
    kernel = KERNELS[name](quartic, STEP, theta=1.5)
    result = jax_plmc.run(KEY, kernel, np.zeros(4), 200, num_chains=CHAINS)
    assert_mean(np.square(result.draws), QUARTIC_SECOND_MOMENT)


def test_a_run_under_jit_has_the_draws_of_an_eager_one_on_the_cpu():
    def draws(key):
        kernel = jax_plmc.ula(quartic, 0.01)
        return jax_plmc.run(key, kernel, np.zeros(3), 20, num_chains=64, thin=5).draws

    traced = np.asarray(jax.jit(draws)(KEY))
    with jax.default_device(jax.devices("cpu")[0]):
        np.testing.assert_allclose(traced, draws(KEY), atol=1e-4)


def test_sample_with_a_coupling_map():
    def funnel(x):
        return x[0] ** 2 / 18 + jnp.sum(x[1:] ** 2) / jnp.exp(x[0]) / 2 + 9 * x[0] / 2

    result = jax_plmc.sample(KEY, funnel, np.zeros(10))
    assert "coupling map" in repr(result.kernel)
    draws = np.asarray(result.draws)
    assert_law(draws[..., 0], stats.norm(0, 3))
    assert_law(draws[..., 1] / np.exp(draws[..., 0] / 2), stats.norm())


def test_sample_with_tempering():
    def potential(x):
        return 12 * (x**2 - 1) ** 2 + x

    left, right = (integrate.quad(lambda x: np.exp(-potential(x)), a, a + 3)[0] for a in (-3, 0))
    result = jax_plmc.sample(KEY, potential, 0.0)
    assert_mean(np.asarray(result.draws) > 0, right / (left + right))
    assert abs(float(result.log_z) - np.log(left + right)) < 4 * float(result.log_z_error)


def test_sample_with_bounds_and_a_checkpoint_that_is_cut_short(tmp_path, monkeypatch):
    def potential(x):  # Gamma(3) and Beta(2, 5).
        return x[0] - 2 * jnp.log(x[0]) - jnp.log(x[1]) - 4 * jnp.log1p(-x[1])

    def call(**options):
        options |= {"bounds": (0, np.array([np.inf, 1])), "method": "projected_malt"}
        return jax_plmc.sample(KEY, potential, np.full(2, 0.5), **options)

    whole = call()
    assert_law(np.asarray(whole.draws)[..., 0], stats.gamma(3))
    assert_law(np.asarray(whole.draws)[..., 1], stats.beta(2, 5))

    chunks, advance = [], Ensemble.advance

    def cut_short(self, first, stop, draws):
        if draws.shape[:2] == whole.draws.shape[:2]:
            chunks.append(first)
            if len(chunks) == 2:
                raise KeyboardInterrupt
        advance(self, first, stop, draws)

    monkeypatch.setattr("jax_plmc._run.chunks._FIRST_CHUNK_WORK", 0)
    monkeypatch.setattr(Ensemble, "pace", None)
    monkeypatch.setattr(Ensemble, "advance", cut_short)
    with pytest.raises(KeyboardInterrupt):
        call(checkpoint=tmp_path, checkpoint_interval=0)
    assert_same(call(checkpoint=tmp_path).draws, whole.draws)
    assert chunks[2] == chunks[1] > 0


def test_sample_numpyro_with_an_index_into_groups():
    numpyro = pytest.importorskip("numpyro")
    normal = numpyro.distributions.Normal
    group = np.arange(60) % 4
    y = np.random.default_rng(0).normal(group)

    def model():
        mu = numpyro.sample("mu", normal(0, 3))
        alpha = numpyro.sample("alpha", normal(mu, 1).expand([4]))
        numpyro.sample("y", normal(alpha[group], 1), obs=y)

    design = np.eye(4)[group]
    covariance = np.linalg.inv(np.linalg.inv(9 + np.eye(4)) + design.T @ design)
    result = jax_plmc.interop.sample_numpyro(KEY, model, method="projected_malt")
    deviations = np.asarray(result.draws["alpha"]) - covariance @ design.T @ y
    assert_mean(deviations, 0)
    assert_mean(deviations**2, np.diag(covariance))


def test_minibatches_and_an_angle_through_an_operator_with_moments():
    data = np.random.default_rng(0).normal(5, 1, 1000).astype("f4")

    def potential(x, batch):
        return -4 * jnp.cos(x[0] - 3) + jnp.mean((x[1] - batch) ** 2) / 2

    kernel = jax_plmc.projected_kinetic(
        potential,
        0.1,
        gamma=2,
        theta=2,
        args=(jax_plmc.minibatches(data, 100),),
        period=[2 * np.pi, None],
        preconditioner=jax_plmc.Operator(jnp.cumsum, lambda v: jnp.diff(v, prepend=0)),
    )
    options = {"num_chains": 256, "burn_in": 500, "moments": True}
    mean, _, error = jax_plmc.run(KEY, kernel, np.zeros(2), 1500, **options).moments
    assert np.all(abs(mean - np.array([3, data.mean()])) < 4 * error) and error.max() < 0.02


def test_sample_under_vmap(fit_all):
    result = fit_all.result()(KEYS, *BATCH.args)
    assert np.all(np.asarray(result.converged))
    standard = (np.asarray(result.draws) - BATCH.mean[:, None, None]) / BATCH.sd[:, None, None]
    by_chain = standard.transpose(1, 2, 0, 3)
    assert_mean(by_chain, 0)
    assert_mean(by_chain**2, 1)
