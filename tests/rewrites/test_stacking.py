"""A potential of many leaves is computed in few operations, and stays the same function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_plmc
from jax_plmc._potential import Potential
from jax_plmc._space import Layout

LEAVES = 40
SCALES = np.linspace(0.5, 2, LEAVES).astype("f4")


def position(shape_of=lambda i: ()):
    rng = np.random.default_rng(0)
    return {f"a{i}": rng.normal(size=shape_of(i)).astype("f4") for i in range(LEAVES)}


def independent(x):
    return sum(jnp.sum((x[f"a{i}"] / SCALES[i] - i) ** 2) for i in range(LEAVES)) / 2


def walk(x):
    """The leaves are sorted as a0, a1, a10, …, so neighbours need a gather."""
    log_density = -(x["a0"] ** 2)
    for i in range(1, LEAVES):
        log_density -= jax.nn.softplus(x[f"a{i}"] - SCALES[i] * x[f"a{i - 1}"]) * jnp.exp(x["a0"])
        log_density += jnp.where(x[f"a{i}"] > 0, 1.0, jnp.sin(x[f"a{i}"]))
    return -log_density


def reused_subtotal(x):
    squares = [leaf**2 for leaf in x.values()]
    half = sum(squares[: LEAVES // 2])
    return jnp.sum(sum(squares[LEAVES // 2 :], half) - jnp.cos(half))


def long_sums_in_each_leaf(x):
    return sum(jnp.exp(sum(leaf**k for k in range(1, 9)) / 1e3 - leaf) for leaf in x.values())


def unlike_derivatives(x):
    def with_slope(slope):
        function = jax.custom_jvp(lambda a: a)
        function.defjvp(lambda at, along: (at[0], slope * along[0]))
        return function

    return sum(with_slope(i)(leaf) ** 2 for i, leaf in enumerate(x.values()))


def branches_on_data(x):
    def term(leaf, flag):
        return jax.lax.cond(flag > 0, jnp.square, lambda a: jnp.sqrt(-1 - a**2), leaf)

    return sum(map(jax.jit(term), x.values(), SCALES))


@pytest.mark.parametrize(
    ("function", "shape_of", "shortened"),
    [
        (independent, lambda i: (), True),
        (independent, lambda i: [(2, 3), (), (6,), (0,)][i % 4], True),
        (walk, lambda i: (), True),
        (reused_subtotal, lambda i: (3,), True),
        (long_sums_in_each_leaf, lambda i: (), True),
        (unlike_derivatives, lambda i: (), False),
        (branches_on_data, lambda i: (), False),
    ],
)
def test_the_value_and_the_gradient_are_those_of_jax(function, shape_of, shortened):
    x = position(shape_of)
    layout = Layout.of(x)
    energy = Potential(function).trace(layout)
    value, gradient = jax.jit(jax.value_and_grad(function))(x)
    ours = jax.jit(energy.value_and_gradient.__call__)(layout.ravel(x))
    np.testing.assert_allclose(ours[0], value, rtol=1e-4)
    np.testing.assert_allclose(ours[1], layout.ravel(gradient), rtol=1e-4, atol=1e-5)
    assert (energy.as_written.code != energy.value.code) == shortened


def test_the_operations_do_not_grow_with_the_leaves():
    def operations(leaves):
        layout = Layout.of([0.0] * leaves)
        energy = Potential(lambda x: sum((a - i) ** 2 for i, a in enumerate(x))).trace(layout)
        return len(energy.value_and_gradient.code.jaxpr.eqns)

    assert operations(200) == operations(40) < 40


def test_a_run_can_be_differentiated_in_data_that_are_stacked():
    def mean(shifts):
        def potential(x, shifts):
            return sum((leaf - shift) ** 2 for leaf, shift in zip(x, shifts, strict=True)) / 2

        kernel = jax_plmc.ula(potential, 0.25, args=(shifts,))
        return jax_plmc.run(jax.random.key(0), kernel, [0.0] * LEAVES, 2).draws[3].mean()

    slopes = jax.jit(jax.grad(mean))([1.0] * LEAVES)
    np.testing.assert_allclose(slopes, (1 - 0.75**2) * (np.arange(LEAVES) == 3), atol=1e-6)
