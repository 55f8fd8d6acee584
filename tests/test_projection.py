import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jax_plmc import project, projection_radius

magnitudes = st.floats(-30, 38).map(lambda power: 10.0**power)
directions = st.lists(st.integers(-1000, 1000), min_size=4, max_size=4).map(
    lambda v: np.array(v) / 1000
)
points = st.builds(lambda size, direction: np.float32(size * direction), magnitudes, directions)
radii = st.floats(-25, 30).map(lambda power: float(np.float32(10.0**power)))
jitted = jax.jit(project)


def length(x):
    return np.linalg.norm(np.asarray(x, float))


@given(points, radii)
def test_agrees_with_the_formula_in_float64_at_every_magnitude(x, radius):
    expected = x.astype(float) * min(1, radius / max(length(x), 1e-300))
    np.testing.assert_allclose(jitted(x, radius), expected, rtol=2e-6)


@given(points, radii)
def test_leaves_inner_points_alone_and_is_idempotent(x, radius):
    once = jitted(x, radius)
    np.testing.assert_allclose(jitted(once, radius), once, rtol=2e-6)
    assert length(x) > 0.999 * radius or np.array_equal(once, x)


@given(points, points, radii)
def test_never_moves_two_points_apart(x, y, radius):
    gap = length(np.float64(jitted(x, radius)) - np.float64(jitted(y, radius)))
    assert gap <= length(x.astype(float) - y) + 2e-6 * radius


def test_the_origin_and_its_gradient():
    np.testing.assert_array_equal(project(jnp.zeros(3), 1), 0)
    np.testing.assert_array_equal(jax.jit(jax.jacrev(project))(jnp.zeros(3), 1.0), np.eye(3))


def test_gradient_outside_is_tangent_to_the_sphere():
    jacobian = jax.jit(jax.jacrev(project))(jnp.array([4.0, 0, 0]), 1.0)
    np.testing.assert_allclose(jacobian, np.diag([0, 0.25, 0.25]), atol=1e-7)


def test_the_norm_does_not_overflow():
    np.testing.assert_allclose(project(jnp.array([1e20, 1e20]), 5), [5 / 2**0.5] * 2, rtol=1e-6)


def test_one_norm_spans_all_leaves():
    assert project({"a": 3.0, "b": [4.0]}, 1) == {
        "a": pytest.approx(0.6),
        "b": [pytest.approx(0.8)],
    }


def test_radius():
    assert projection_radius(100, 2**-4, 3, theta=2) == pytest.approx(2 * 1600 ** (1 / 6))
    assert projection_radius(100, 0.1, 1) == math.inf
    assert jax.jit(projection_radius, static_argnums=0)(100, 0.1, 1.0) == math.inf


@pytest.mark.parametrize("radius", [-1, math.nan])
def test_a_bad_radius_is_refused(radius):
    with pytest.raises(ValueError, match="radius"):
        project(jnp.ones(2), radius)
