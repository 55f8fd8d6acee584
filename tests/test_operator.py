"""`Operator`, and scales that are shaped like an image."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_mean, bowl, quartic

import jax_plmc
from jax_plmc import Operator

SUMS = Operator(jnp.cumsum, lambda v: jnp.diff(v, prepend=0))  # It is not symmetric.


def walk(x):
    return bowl(SUMS.solve(x))


def one_step(preconditioner, position, noise):
    kernel = jax_plmc.plmc(quartic, 0.01, gamma=3, centre=0.1, preconditioner=preconditioner)
    return kernel.move(kernel.init(position), noise)[0].position


def test_an_operator_steps_as_its_matrix_does():
    x, noise = np.float32([[1, -2, 30], [0.3, 0.1, -1]])
    matrix = np.tril(np.ones((3, 3)))
    np.testing.assert_allclose(one_step(SUMS, x, noise), one_step(matrix, x, noise), rtol=1e-5)


def test_the_draws_of_a_walk_have_its_covariance_also_when_continued():
    kernel = jax_plmc.projected_lm(walk, 0.8, gamma=2, theta=9, preconditioner=SUMS)
    first = jax_plmc.run(KEY, kernel, np.zeros(4), 20, num_chains=2048)
    x = np.asarray(jax_plmc.run(KEY, kernel, first.chains, 20).draws)
    assert_mean(x[..., None] * x[..., None, :], np.minimum.outer(*[np.arange(1, 5)] * 2))
    np.testing.assert_array_equal(
        x, jax_plmc.run(KEY, kernel, np.zeros(4), 40, num_chains=2048).draws
    )


@pytest.mark.slow
def test_sample_takes_an_operator_and_its_checkpoint_knows_it(tmp_path):
    def call(factor):
        operator = Operator(lambda v: factor * SUMS.apply(v), lambda v: SUMS.solve(v) / factor)
        options = {"method": "projected_malt", "num_chains": 64, "checkpoint": tmp_path}
        return jax_plmc.sample(KEY, walk, np.zeros(5), preconditioner=operator, **options)

    result = call(1.0)
    assert_mean(result.draws**2, np.arange(1, 6))
    assert isinstance(result.kernel.preconditioner, Operator)
    np.testing.assert_array_equal(call(1.0).draws, result.draws)
    with pytest.raises(ValueError, match="operator"):
        call(2.0)


@pytest.mark.parametrize("scales", [[[1, 2, 3], [4, 5, 6]], [[1, 2], [3, 4]], [[2, 2], [2, 2]]])
def test_scales_may_be_shaped_like_an_image(scales):
    scales = np.float32(scales) / 8
    x = np.ones_like(scales)
    expected = one_step(scales.ravel(), x, x)
    np.testing.assert_array_equal(one_step(scales, x, x), expected)
    np.testing.assert_allclose(jax.jit(one_step)(scales, x, x), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("preconditioner", "error", "message"),
    [
        (Operator(jnp.cumsum, jnp.cumsum), ValueError, "solve must undo its apply"),
        (Operator(lambda v: v + 1, lambda v: v - 1), ValueError, "must be linear"),
        (Operator(jnp.fft.fft, jnp.fft.ifft), ValueError, "take .real"),
        (Operator(jnp.sum, jnp.sum), ValueError, "shaped like the position"),
        (Operator(np.eye(4), np.eye(4)), TypeError, "two functions"),
        (np.ones((2, 2)), ValueError, "scales shaped like the position"),
    ],
)
def test_a_bad_one_is_explained(preconditioner, error, message):
    with pytest.raises(error, match=message):
        jax_plmc.ula(bowl, 0.1, preconditioner=preconditioner).init(np.zeros(4))
