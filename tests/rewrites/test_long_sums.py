import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jax_plmc
from jax_plmc._engine import quickly
from jax_plmc._rewrites.long_sums import LONG_SUM, in_blocks
from jax_plmc._tracing import trace

ROWS = LONG_SUM + 4321  # No whole number of blocks.
DATA = np.random.default_rng(0).uniform(size=2 * ROWS).astype("f4")
X = np.array([0.5, -2.0], "f4")


def traced(function):
    return trace(lambda x, _: function(x), X)


def plain(x):
    return jnp.sum((DATA - x[0]) ** 2) * x[1]


@jax.custom_jvp
def with_own_rule(x):
    return plain(x)


with_own_rule.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))

SUMS = {
    "plain": plain,
    "two axes": lambda x: jnp.sum((DATA.reshape(2, ROWS) - x[0]) ** 2) * x[1],
    "first axis": lambda x: jnp.sum((DATA.reshape(ROWS, 2) - x[0]) ** 2, axis=0).sum() * x[1],
    "inner product": lambda x: (DATA - x[0]) @ (DATA - x[0]) * x[1],
    "in jit": jax.jit(plain),
    "in a scan": lambda x: lax.scan(lambda u, _: (u + plain(x) / 2, None), 0.0, length=2)[0],
    "in a branch": lambda x: lax.cond(x[0] > 0, plain, jnp.sum, x),
    "own rule": with_own_rule,
}


@pytest.mark.parametrize("name", SUMS)
def test_blocks_give_the_value_and_gradient(name):
    written = traced(SUMS[name])
    blocked = in_blocks(written)
    value, gradient = jax.value_and_grad(blocked)(X)
    residuals = DATA.astype(float) - X[0]
    squares = np.sum(residuals**2)
    assert blocked is not written
    assert value == pytest.approx(squares * X[1], rel=1e-5)
    assert gradient == pytest.approx([-2 * residuals.sum() * X[1], squares], rel=1e-5, abs=0.1)


@pytest.mark.parametrize(
    "function",
    [lambda x: jnp.sum(DATA[:LONG_SUM] * x[0]), lambda x: jnp.sum(x[0] < DATA) * x[1]],
    ids=["short", "integers"],
)
def test_other_sums_are_left_alone(function):
    written = traced(function)
    assert in_blocks(written) is written


def test_blocks_work_with_jit_switched_off():
    with jax.disable_jit():
        value = in_blocks(traced(plain))(X)
    assert value == pytest.approx(np.sum((DATA.astype(float) - X[0]) ** 2) * X[1], rel=1e-5)


def test_blocks_keep_the_digits_that_a_serial_sum_loses():
    terms = np.full(10**7, 0.1, "f4")
    blocked = in_blocks(traced(lambda x: jnp.sum(terms * x[0])))
    total = quickly(lambda function: function(X), blocked)  # With XLA's own remedy off.
    bound = 2**12 * 2.0**-24  # For the terms of one block.
    assert total == pytest.approx(terms.sum(dtype=float) * X[0], rel=bound)


def test_an_observable_keeps_those_digits_too():
    terms = np.full(10**7, 0.1, "f4")
    observables = {"total": lambda x: jnp.sum(terms * (1 + 1e-9 * x[0]))}
    kernel = jax_plmc.ula(lambda x: jnp.mean((DATA - x[0]) ** 2) + x[1] ** 2, 0.1)
    result = jax_plmc.run(jax.random.key(0), kernel, X, 4, num_chains=2, observables=observables)
    assert result.means["total"] == pytest.approx(terms.sum(dtype=float), rel=2**12 * 2.0**-24)
