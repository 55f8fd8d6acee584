"""Steps in a loop of the user's own: Optax under `vmap`, Gibbs sampling, and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import KERNELS, KEY, assert_mean, bowl, well, with_warnings
from scipy import stats

import jax_plmc
from jax_plmc.interop import projected_langevin

SAMPLER = projected_langevin(KEY, 0.5, gamma=1)


def first_update(params):
    return SAMPLER.update(params, SAMPLER.init(params), params)[0]


def test_chains_under_vmap_get_their_own_noise_and_the_first_keeps_its_own():
    zeros = jnp.zeros((40, 50, 2))
    one = first_update(zeros[0, 0])
    shared_state = jax.vmap(SAMPLER.update, (0, None, 0))
    for noise in (
        jax.vmap(jax.vmap(first_update))(zeros).reshape(-1, 2),
        jax.jit(jax.vmap(first_update))(zeros.reshape(-1, 2)),
        shared_state(zeros[0], SAMPLER.init(zeros[0, 0]), zeros[0])[0],
    ):
        np.testing.assert_allclose(noise[0], one, atol=1e-6)
        assert len(np.unique(noise, axis=0)) == len(noise)
        assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3


def test_chains_with_keys_of_their_own_keep_their_noise():
    def update(key, params):
        sampler = projected_langevin(key, 0.5, gamma=1)
        return sampler.update(params, sampler.init(params), params)[0]

    keys, zeros = jax.random.split(KEY, 3), jnp.zeros((3, 2))
    np.testing.assert_allclose(jax.vmap(update)(keys, zeros)[2], update(keys[2], zeros[2]), 1e-5)


def test_an_update_can_be_differentiated():
    assert jax.grad(lambda x: first_update(x).sum())(jnp.ones(2)) == pytest.approx([-0.5, -0.5])


@pytest.mark.parametrize("step_size", [1e-5, optax.linear_schedule(0, 1e-5, 100)])
def test_a_ball_too_small_for_the_weights_warns_with_a_theta_that_does(step_size):
    weights = jax.random.normal(KEY, (100_000,))
    said = with_warnings(projected_langevin(KEY, step_size, gamma=3).init, weights)[1]
    theta = float(said.partition("theta=")[2].split()[0])
    sampler = projected_langevin(KEY, 1e-5, gamma=3, theta=theta)
    assert sampler.update(weights, sampler.init(weights), weights)[1].projected == 0


@pytest.mark.parametrize(
    ("name", "step_size", "bias"),
    [("projected_mala", 0.4, 0), ("projected_malt", 0.4, 0), ("projected_lm", 0.02, 0.02)],
)
def test_a_gibbs_sampler_carries_the_state(name, step_size, bias):
    """τ is Gamma(4, 4) and x is N(0, 1 / τ), so E x² = 4 / 3. An unadjusted step may err by h."""

    def kernel(tau):
        return KERNELS[name](lambda x, tau: tau * bowl(x), step_size, gamma=1, args=(tau,))

    def sweep(state, key):
        for_tau, for_x = jax.random.split(key)
        chi_squared = jnp.sum(jax.random.normal(for_tau, (13,)) ** 2)
        tau = chi_squared / 2 / (4 + bowl(state.position))
        state = kernel(tau).step(for_x, state)[0]
        return state, jnp.mean(state.position**2)

    def chain(key):
        keys = jax.random.split(key, int(60 / step_size))
        return jax.lax.scan(sweep, kernel(1.0).init(jnp.ones(5)), keys)[1][len(keys) // 2 :]

    means = np.asarray(jax.vmap(chain)(jax.random.split(KEY, 256))).mean(axis=1)
    assert abs(means.mean() - 4 / 3) < 4 * stats.sem(means) + bias


def test_projected_lm_keeps_its_noise_from_one_run_to_the_next():
    kernel = jax_plmc.projected_lm(bowl, 0.4, gamma=1)
    chains = jax_plmc.Chains(np.zeros((1024, 1)))
    for _ in range(12):
        chains = jax_plmc.run(KEY, kernel, chains, 1).chains
    assert_mean(chains.positions**2, 1)
    assert "carry the state" in jax_plmc.projected_lm.__doc__


@pytest.mark.parametrize("name", ["projected_mala", "plmc"])
def test_a_derivative_through_a_metropolis_test_warns(name):
    def by_run(beta):
        kernel = KERNELS[name](well, 0.01, args=(beta,))
        return jax_plmc.run(KEY, kernel, np.ones(2), 4).draws.sum()

    def by_step(beta):
        kernel = KERNELS[name](well, 0.01, args=(beta,))
        return kernel.step(KEY, kernel.init(jnp.ones(2)))[0].position.sum()

    for function in (by_run, jax.jit(by_step)):
        said = with_warnings(jax.eval_shape, jax.grad(function), 4.0)[1]
        assert ("has no derivative" in said) == (name != "plmc")
        assert not with_warnings(jax.eval_shape, function, 4.0)[1]
