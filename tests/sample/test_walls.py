"""Potentials that turn infinite at the end of their support, with no `bounds` to say so."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_law, bowl, evaluator
from scipy import stats

from jax_plmc import sample
from jax_plmc._adapt.coupling import Scope, refit_coupling

LAWS = {  # On a slope or a floor the gradient is constant, and says nothing of the walls.
    "slope": (lambda x: jnp.where(x > 0, x, np.inf).sum(), stats.expon()),
    "near slope": (lambda x: jnp.where(x > 0, x + 1e-6 * x**2, np.inf).sum(), stats.expon()),
    "floor": (lambda x: jnp.where((x > 0) & (x < 2), 0, np.inf).sum(), stats.uniform(0, 2)),
}


def beside_a_funnel(walled):
    return lambda x: x[0] ** 2 / 18 + bowl(x[1:5]) * jnp.exp(-x[0]) + 2 * x[0] + walled(x[5:])


@pytest.mark.parametrize("name", LAWS)
@np.errstate(all="ignore")  # As in a warm-up.
def test_an_entry_between_walls_is_no_reason_for_a_map_and_does_not_spoil_one(name):
    (walled, law), rng = LAWS[name], np.random.default_rng(0)
    x = law.rvs((1024, 6), rng)
    assert refit_coupling(evaluator(walled, 6), None, x, Scope()) == (None, False)

    x[:, 0] = rng.normal(0, 3, len(x))
    x[:, 1:5] = np.exp(x[:, :1] / 2) * rng.normal(size=(len(x), 4))
    coupling, _ = refit_coupling(evaluator(beside_a_funnel(walled), 6), None, x, Scope())
    assert coupling.hubs == [0]
    again = coupling.forward(coupling.backward(x).astype(np.float32).astype(float))
    np.testing.assert_allclose(again[:, 5], x[:, 5], atol=1e-5)


def test_points_beyond_the_walls_give_no_map():
    x = -np.random.default_rng(0).random((64, 3))
    target = evaluator(LAWS["slope"][0], 3)
    assert refit_coupling(target, None, x, Scope(forced=True)) == (None, False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slope", "floor"])
def test_walls_do_not_lengthen_the_trajectory_without_end(name):
    """At the limit of 256 leapfrogs, these would take over 1.5e8 gradients."""
    walled, law = LAWS[name]
    result = sample(KEY, walled, np.ones(4))
    assert_law(result.draws[..., 0], law)
    assert result.num_gradients < 5e7
