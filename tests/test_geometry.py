import jax
import numpy as np
import pytest
from common import bowl

from jax_plmc._adapt import refit
from jax_plmc._space import Bounds, Geometry, pulled_back, pushed_forward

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
