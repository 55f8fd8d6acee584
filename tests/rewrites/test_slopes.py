import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax import lax

from jax_plmc._jaxprs import equations_in
from jax_plmc._potential import Potential
from jax_plmc._space import Layout

X = np.array([[-80.0, -3.0, 0.0], [0.5, 20.0, -0.1], [1.0, 2.0, 90.0]], "f4")


def with_gradient(function, x=X):
    """Return a function's energy, and its gradient at x."""
    energy = Potential(lambda x: function(x).sum()).trace(Layout.of(x))
    return energy, np.reshape(jax.jit(energy.value_and_gradient.__call__)(x.ravel())[1], x.shape)


def operations_in(energy):
    jaxpr = energy.value_and_gradient.code.jaxpr
    return {equation.primitive.name for equation, _ in equations_in(jaxpr)}


SOFTPLUSES = {
    "first": lambda x: jnp.logaddexp(x, 0),
    "second": lambda x: jnp.logaddexp(0, x),
    "softplus": jax.nn.softplus,
    "log_sigmoid": lambda x: -jax.nn.log_sigmoid(-x),
    "broadcast": lambda x: jnp.logaddexp(np.zeros(3, "f4"), x),
    "under vmap": jax.vmap(jax.nn.softplus),
    "in a scan": lambda x: lax.map(jax.nn.softplus, x),
    "in a branch": lambda x: lax.cond(x[0, 0] < 0, jax.nn.softplus, jnp.negative, x),
}


@pytest.mark.parametrize("name", SOFTPLUSES)
def test_the_slope_is_the_logistic_function_far_into_its_tails(name):
    energy, gradient = with_gradient(SOFTPLUSES[name])
    assert "logistic" in operations_in(energy)
    np.testing.assert_allclose(gradient, scipy.special.expit(X.astype(float)), rtol=1e-5)


def test_large_operands_lose_no_digits():
    x = np.array([1e6, 1e6 + 1], "f4")
    _, gradient = with_gradient(lambda x: jnp.logaddexp(x[0], x[1]), x)
    np.testing.assert_allclose(gradient, scipy.special.expit([-1, 1]), rtol=1e-6)


def test_a_term_of_no_weight_has_no_slope():
    _, gradient = with_gradient(lambda x: jnp.logaddexp(x, x - np.inf))
    np.testing.assert_array_equal(gradient, 1)


def test_the_second_derivative_is_right():
    energy, _ = with_gradient(jax.nn.softplus)
    hessian = jax.jacfwd(lambda x: energy.value_and_gradient(x)[1])(X.ravel())
    exact = scipy.stats.logistic.pdf(X.ravel())
    np.testing.assert_allclose(hessian, np.diag(exact), atol=1e-6)


def test_operands_that_vmap_takes_along_other_axes_stay_paired():
    other = np.arange(9, dtype="f4").reshape(3, 3)
    _, gradient = with_gradient(lambda x: jax.vmap(jnp.logaddexp, (0, 1))(x, other))
    np.testing.assert_allclose(gradient, scipy.special.expit(X - other.T), atol=1e-6)


def test_a_users_function_of_the_same_name_keeps_its_own_derivative():
    @jax.custom_jvp
    def logaddexp(a, b):
        gap = lax.sub(a, b)
        return jnp.maximum(a, b) + jnp.log1p(jnp.exp(-jnp.abs(gap)))

    logaddexp.defjvps(lambda change, *_: 7 * change, None)
    _, gradient = with_gradient(lambda x: logaddexp(x, 0.0))
    np.testing.assert_array_equal(gradient, 7)
