"""Matrices that turn freely, and their mirror images."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import KEY, assert_mean, bowl, evaluator

import jax_plmc
from jax_plmc._modes import rotations
from jax_plmc._space import Layout

GRAM = np.array([[4.0, 1], [1, 3]])


def loadings(w):
    """W Wᵀ is held near a matrix of full rank, so det W cannot change its sign."""
    return 2 * jnp.sum((w @ w.T - GRAM) ** 2)


def test_two_leaves_that_turn_together_are_one_block():
    layout = Layout.of({"u": np.zeros((3, 2)), "v": np.zeros((2, 4))})
    both = [[0, 1], [2, 3], [4, 5], [6, 10], [7, 11], [8, 12], [9, 13]]
    assert both in [block.tolist() for block in rotations._blocks(layout)]


def test_a_turn_is_undone_by_alignment_and_half_are_mirrored():
    block = np.arange(4).reshape(2, 2)
    x = np.tile([2.0, 0.1, 0.4, 1.7, 5], (64, 1))
    spread = rotations._spread(np.random.default_rng(0), x, block)
    assert np.sum(np.linalg.det(spread[:, block]) > 0) == 32
    np.testing.assert_allclose(rotations._aligned(spread, x[0], block), x)


@pytest.mark.parametrize("tilt", [0, 1])
def test_a_term_that_breaks_the_symmetry_is_seen(tilt):
    target = evaluator(lambda x: loadings(x.reshape(2, 2)) + tilt * bowl(x[0]), 4)
    target.layout = Layout.of(np.zeros((2, 2)))
    setup = jax_plmc._adapt.Setup(target, None, np.random.default_rng(0), None, None, None)
    x = np.tile(scipy.linalg.sqrtm(GRAM).ravel(), (16, 1))
    found = [block.tolist() for block in rotations._symmetric_blocks(setup, x)]
    assert found == ([] if tilt else [[[0, 1], [2, 3]]])


@pytest.mark.slow
def test_both_mirror_images_get_half_of_the_draws_with_no_ladder():
    truth = np.random.default_rng(0).normal(size=(8, 2))

    def potential(w):
        return jnp.sum((w @ w.T - truth @ truth.T) ** 2)

    result = jax_plmc.sample(KEY, potential, np.ones((8, 2)) + np.eye(8, 2))
    w = np.asarray(result.draws)
    assert np.mean(np.linalg.det(truth.T @ w) > 0) == pytest.approx(0.5, abs=1 / 32)
    assert_mean(w, 0)
    assert result.log_z is None
