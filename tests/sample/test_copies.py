"""Modes that are copies of each other, in whole runs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import KEY, assert_mean, assert_same, bowl, z_score

import jax_plmc

CENTRES = np.array([-6.0, 1, 9])
ORDERS = np.array(list(itertools.permutations(range(3))))
LOG_GAUSSIAN = np.log(2 * np.pi) / 2


def labels(x):
    """Six unit Gaussians in the first three entries, and one in the last."""
    each = jax.vmap(bowl, (None, 0))(x[:3], CENTRES[ORDERS])
    return bowl(x[3], 2) - jax.nn.logsumexp(-each)


def in_each_order(x):
    return jnp.all(jnp.argsort(x[..., None, :3]) == ORDERS, axis=-1)


@pytest.fixture(scope="module")
def result():
    options = {"num_chains": 256, "observables": {"order": in_each_order}, "moments": True}
    return jax_plmc.sample(KEY, labels, np.arange(4.0), **options)


def test_the_copies_get_equal_weights_with_no_ladder(result):
    assert result.kernel.scheme.name == "projected_malt"
    assert "modes: 6 found" in result.summary()
    assert_mean(in_each_order(result.draws), 1 / 6)
    misses = np.sort(result.draws[..., :3]) - CENTRES
    assert_mean(misses, 0)
    assert_mean(misses**2, 1)


def test_observables_moments_and_last_positions_see_all_copies(result):
    assert np.all(abs(result.means["order"] - 1 / 6) < 4 * result.standard_errors["order"])
    assert np.all(abs(result.moments.mean[:3] - CENTRES.mean()) < 4 * result.moments.mcse[:3])
    assert np.abs(z_score(in_each_order(result.chains.positions), 1 / 6)).max() < 4


def test_log_z_counts_all_copies(result):
    assert abs(result.log_z - np.log(6) - 4 * LOG_GAUSSIAN) < 4 * result.log_z_error < 0.05


def test_the_kernel_goes_on_among_all_copies_however_a_run_is_cut(result):
    def run(start, steps, **options):
        return jax_plmc.run(KEY, result.kernel, start, steps, thin=1, **options)

    whole = run(result.chains, 8, observables={"order": in_each_order})
    np.testing.assert_allclose(whole.means["order"], in_each_order(whole.draws).mean((0, 1)), 1e-5)
    later = jax.jit(run, static_argnums=1)(run(result.chains, 3).chains, 5)
    assert_same(in_each_order(later.draws), in_each_order(whole.draws[:, 3:]))


def test_single_steps_visit_all_copies(result):
    def last_of(key):
        state = result.kernel.init(jnp.append(CENTRES[::-1], 2))
        return jax.lax.fori_loop(0, 20, lambda _, s: result.kernel.step(key, s)[0], state).position

    x = jax.vmap(last_of)(jax.random.split(KEY, 1000))[:, None]
    assert_mean(in_each_order(x), 1 / 6)
    assert_mean((np.sort(x[..., :3]) - CENTRES) ** 2, 1)


@pytest.mark.slow
def test_a_ladder_joins_the_modes_that_are_no_copies():
    """There are two pairs, with a fifth and four fifths of the mass."""
    centres = np.array([[8.0, 0], [-8, 0], [4, 14], [-4, 14]])
    weights = np.array([0.1, 0.1, 0.4, 0.4])

    def potential(x):
        return -jax.nn.logsumexp(-jax.vmap(bowl, (None, 0))(x, centres), b=weights)

    result = jax_plmc.sample(KEY, potential, np.array([1.0, 5]), num_chains=256)
    assert "may change sign" in result.summary()
    nearest = np.linalg.norm(result.draws[..., None, :] - centres, axis=-1).argmin(axis=-1)
    assert_mean(nearest[..., None] == np.arange(4), weights)
    assert abs(result.log_z - 2 * LOG_GAUSSIAN) < 4 * result.log_z_error


@pytest.mark.slow
def test_a_matrix_that_turns_has_wisharts_law_and_its_constant():
    """With the rows scaled back to z, z zᵀ is Wishart with 3 + 60 degrees of freedom."""
    scales = np.array([[1.0], [3], [0.5]])
    power = 60

    def potential(w):
        return bowl(w / scales) - power * jnp.linalg.slogdet(w / scales)[1]

    result = jax_plmc.sample(KEY, potential, 7 * scales * np.eye(3), num_chains=256)
    assert "may turn" in result.summary()
    z = np.asarray(result.draws) / scales
    assert_mean(z, 0)
    assert_mean(np.linalg.det(z) > 0, 1 / 2)
    assert_mean(z @ z.mT, (3 + power) * np.eye(3))
    gammas = scipy.special.multigammaln((3 + power) / 2, 3) - scipy.special.multigammaln(3 / 2, 3)
    log_z = 9 * LOG_GAUSSIAN + 3 * np.log(scales).sum() + 3 * power / 2 * np.log(2) + gammas
    assert abs(result.log_z - log_z) < 4 * result.log_z_error


@pytest.mark.slow
def test_a_symmetry_that_fails_in_a_tail_warns(monkeypatch):
    def potential(x):
        return jnp.sum(bowl(abs(x), 8) + 5 * jnp.maximum(x - 9.5, 0) ** 2)

    monkeypatch.setattr("jax_plmc._modes.symmetries.leaves_alone", lambda *_: True)
    with pytest.warns(jax_plmc.SamplingWarning, match="taken for copies of each other"):
        jax_plmc.sample(KEY, potential, np.ones(1), num_chains=64)
