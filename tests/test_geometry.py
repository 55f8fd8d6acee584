from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import bowl, quartic

from jax_plmc._adapt import refit
from jax_plmc._space import Bounds, Geometry, Maps, pulled_back, pushed_forward

RNG = np.random.default_rng(0)
SCALE, AXES = RNG.uniform(0.5, 2, 5), np.linalg.qr(RNG.normal(size=(5, 2)))[0].T
DENSE = np.diag(SCALE) @ (np.eye(5) + AXES.T @ np.diag([9, -0.9]) @ AXES)
KINDS = {
    "diagonal": (Geometry(np.ones(5), SCALE), np.diag(SCALE)),
    "low rank": (Geometry(np.ones(5), SCALE, None, AXES, np.array([10, 0.1])), DENSE),
    "dense": (Geometry.of_matrix(np.ones(5), DENSE), DENSE),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_its_matrix(kind):
    (geometry, matrix), y = KINDS[kind], RNG.normal(size=(3, 5))
    np.testing.assert_allclose(geometry.forward(y), 1 + y @ matrix.T)
    np.testing.assert_allclose(geometry.backward(1 + y @ matrix.T), y)
    np.testing.assert_allclose(geometry.pull(y), y @ matrix)
    np.testing.assert_allclose(geometry.widths**2, np.diag(matrix @ matrix.T))
    np.testing.assert_allclose(geometry.as_dense().scale, matrix, atol=1e-12)
    assert geometry.log_jacobian() == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_refitting_a_low_rank_preconditioner_does_not_run_away():
    """One entry is most of a soft direction, so its scale and that stretch could trade off."""
    rng, dim = np.random.default_rng(0), 200
    root = np.eye(dim)
    root[1:, 0] = -0.5
    geometry = Geometry(np.zeros(dim), np.ones(dim))
    for _ in range(25):
        y = rng.normal(size=(512, dim))
        geometry = refit(geometry, y @ root.T, y @ np.linalg.inv(root), "low_rank")[0]
    assert geometry.scale.min() > 1e-2 and geometry.stretches.max() < 100
    np.testing.assert_allclose(geometry.widths, np.linalg.norm(root, axis=1), rtol=0.5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_chain_of_maps_carries_a_density_by_its_jacobian(kind):
    linear, bounds = KINDS[kind][0], Bounds((0, -1, 0, -np.inf, -9), (np.inf, 3, 1, np.inf, 9))
    y = np.float32([0.1, -0.2, 0.05, 0.1, 0])
    potential = pulled_back(pulled_back(bowl, bounds), linear)
    jacobian = jax.jacfwd(lambda y: bounds.forward(linear.forward(y)))(y)
    x = bounds.forward(linear.forward(y))
    np.testing.assert_allclose(potential(y), bowl(x) - np.linalg.slogdet(jacobian)[1], atol=1e-4)
    back = pushed_forward(pushed_forward(potential, linear), bounds)
    np.testing.assert_allclose(back(x), bowl(x), atol=1e-4)


class Cube(NamedTuple):
    """x = u + a u³, which the tests never invert."""

    a: np.ndarray

    def forward(self, u):
        return u + self.a * u**3

    def log_jacobian(self, u):
        return jnp.log1p(3 * self.a * u**2).sum(axis=-1)

    def pull(self, u, gradient):
        slope = 1 + 3 * self.a * u**2
        return gradient * slope - 6 * self.a * u / slope


def test_maps_in_a_row_give_the_potential_and_the_gradient_that_jax_derives():
    maps = Maps((Cube(np.float32([0.1, 0.5])), Cube(np.float32([0.3, 0.05]))))
    u = np.float32([0.7, -1.1])

    def derived(u):
        return quartic(maps.forward(u)) - jnp.linalg.slogdet(jax.jacobian(maps.forward)(u))[1]

    value, gradient = maps.differentiated(jax.value_and_grad(quartic))(u)
    np.testing.assert_allclose([value, pulled_back(quartic, maps)(u)], derived(u), rtol=1e-5)
    np.testing.assert_allclose(gradient, jax.grad(derived)(u), rtol=1e-5)
    np.testing.assert_allclose(maps.forward(u), maps.parts[1].forward(maps.parts[0].forward(u)))


def test_maps_in_a_row_are_undone_in_reverse():
    maps = Maps((Geometry(np.ones(2), np.full(2, 3.0)), Geometry(np.full(2, 5.0), np.full(2, 0.5))))
    np.testing.assert_allclose(maps.backward(np.array([5.5, 7.0])), [0, 1])
