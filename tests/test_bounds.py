"""The map of bounds, against its definition in exact arithmetic."""

import decimal
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_plmc._space import Bounds

INF, EPS = np.inf, np.finfo("f4").eps
PLACES = [  # Lower, upper, a point and a width there.
    (0, INF, 1, 1),
    (0, INF, 1e-30, 1e-31),
    (-INF, 0, -3, 1),
    (0, 1, 1e-20, 1e-21),
    (-1, 0, -1e-20, 1e-21),
    (-1, 1, 1e-9, 1e-10),
    (0, INF, 1e4, 0.1),
    (-1e7, 1e7, 2, 1),
    (-1e7, 3e7, 2, 1),
    (-1e7, INF, 2, 1),
    (-INF, 1e20, -2, 1),
    (0, 1e9, 5e4, 0.5),
]


def exact(lower, upper, anchor, unit, free):
    """Return x and ln |dx / d free|."""
    with decimal.localcontext(prec=80):
        lower, upper = (Decimal(float(np.float32(b))) for b in (lower, upper))
        both, near = lower.is_finite() and upper.is_finite(), lower if lower.is_finite() else upper
        odds = Decimal(1) if anchor is None else abs(Decimal(anchor) - near)
        odds /= upper - Decimal(anchor) if both and anchor is not None else 1
        odds *= (Decimal(unit) * Decimal(float(free))).exp()
        if both:
            x, slope = (lower + upper * odds) / (1 + odds), (upper - lower) * odds / (1 + odds) ** 2
        else:
            x, slope = near + (odds if near == lower else -odds), odds
        return float(x), float((slope * Decimal(unit)).ln())


@pytest.mark.parametrize(("lower", "upper", "point", "width"), PLACES)
@pytest.mark.parametrize("on", [lambda f: f, jax.jit], ids=["host", "traced"])
def test_the_map_is_precise_near_a_bound_and_far_from_both(lower, upper, point, width, on):
    bounds = Bounds((lower,), (upper,)).anchored(np.float32([point]), np.array([width]))
    _, anchor, unit = bounds.anchors[0] if bounds.anchors else (0, None, 1.0)
    x = np.float32(point + width * np.linspace(-0.9, 3, 14)[:, None] * np.sign(point))
    free = on(bounds.backward)(x)
    assert np.abs(on(bounds.forward)(free) - x).max() < max(width / 1000, 2 * EPS * abs(point))
    truth, log_slope = np.transpose([exact(lower, upper, anchor, unit, z) for z in free[:, 0]])
    np.testing.assert_allclose(on(bounds.forward)(free)[:, 0], truth, 4 * EPS, 4 * EPS * width)
    np.testing.assert_allclose(jax.vmap(bounds.log_jacobian)(free), log_slope, atol=2e-5)
    slopes = jax.vmap(jax.grad(lambda z: bounds.forward(z)[0]))(jnp.asarray(free))
    np.testing.assert_allclose(np.abs(slopes[:, 0]), np.exp(log_slope), 1e-5)


def test_no_value_is_on_a_bound_and_none_is_clipped_where_there_is_no_bound():
    bounds = Bounds((0, 1, -INF, -INF), (1, INF, 0, INF))
    low, high = (jax.jit(bounds.forward)(jnp.full(4, z)) for z in (-1e4, 1e4))
    assert 0 < low[0] < high[0] < 1 < low[1] and low[2] < 0
    np.testing.assert_array_equal([*high[1:], low[3]], [INF, -INF, 1e4, -1e4])


def test_the_largest_float_stands_for_no_bound():
    largest = float(np.finfo("f4").max)
    bounds, x = Bounds((-largest, 0), (largest, largest)), np.float32([2, 1e-3])
    np.testing.assert_allclose(jax.jit(bounds.forward)(bounds.backward(x)), x, 1e-6)


def test_traced_bounds_give_the_map_of_known_ones():
    lower, upper = np.float32([0, 1, -INF, -INF]), np.float32([3, INF, 2, INF])
    free = np.float32([[-30, 0.5, 2, 7], [4, -3, 0, -1]])

    def everything(lower, upper):
        bounds = Bounds.of(lower, upper)
        x = bounds.forward(free)
        return x, bounds.backward(x), bounds.log_jacobian(free[0])

    for traced, known in zip(
        jax.jit(everything)(lower, upper), everything(lower, upper), strict=True
    ):
        np.testing.assert_allclose(traced, known, 1e-5, 1e-6)
