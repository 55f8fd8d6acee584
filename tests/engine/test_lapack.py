"""Potentials that factorise matrices, on which jaxlib's threads can wait for each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, finish, start_python

import jax_plmc
from jax_plmc._engine import over_rows
from jax_plmc._engine.lapack import MARK, most_unsplit


def determinants(x, size, count):
    """This is ‖x‖² / 2, the long way round."""
    matrices = jnp.exp(x.reshape(count, -1) ** 2 / size)[:, :1, None] * jnp.eye(size)
    return jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrices), axis1=1, axis2=2)).sum()


def assert_run_is_that_on_a_bowl(count):
    potentials = (lambda x: determinants(x, 64, count), lambda x: x @ x / 2)
    kernels = [jax_plmc.plmc(potential, 0.1, gamma=1) for potential in potentials]
    draws = [jax_plmc.run(KEY, k, np.ones(count), 30, num_chains=64).draws for k in kernels]
    np.testing.assert_allclose(*draws, atol=1e-3)


@pytest.mark.parametrize("count", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_run_on_every_core_ends(count):
    call = f"from engine import test_lapack as t; t.assert_run_is_that_on_a_bowl({count})"
    finish(start_python("-c", call), timeout=120)


@pytest.mark.parametrize(("size", "count", "most"), [(10, 1, 200), (10, 4, 50), (64, 4, 0)])
def test_the_limit_counts_each_chains_own_matrices(size, count, most):
    def potential(x):
        return determinants(x, size, count) + jnp.linalg.solve(np.eye(500), x.sum() + np.ones(500))

    assert most_unsplit(jax.make_jaxpr(jax.vmap(potential))(np.zeros((MARK, count)))) == most


def test_rows_in_parts_are_the_rows():
    x = np.linspace(-1, 1, 30, dtype=np.float32)[:, None]
    found = over_rows(lambda x: determinants(x, 30, 1), x)
    np.testing.assert_allclose(found, x[:, 0] ** 2 / 2, atol=1e-5)
