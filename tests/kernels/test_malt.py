"""`projected_malt` against the exact radial law, which wrong variants of it must miss."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, quartic, well, with_warnings

import jax_plmc
from jax_plmc import Chains, targets
from jax_plmc.kernels import PROJECTED_MALT

DIM = 10
TRUTH = targets.double_well(DIM, 1.0, 4.0).second_moment[0]


def z_of(kernel):
    start, observables = np.full(DIM, 0.3), {"m": lambda x: jnp.mean(x**2)}
    options = {"num_chains": 512, "burn_in": 400, "observables": observables}
    result, _ = with_warnings(jax_plmc.run, KEY, kernel, start, 1000, **options)
    return abs(result.means["m"] - TRUTH) / result.standard_errors["m"], result.projection_rate


def malt(theta=1.0, update=PROJECTED_MALT.update):
    kernel = jax_plmc.projected_malt(well, 2**-4, gamma=3, theta=theta, args=(4.0,))
    kernel.scheme = dataclasses.replace(PROJECTED_MALT, update=update)
    return kernel


def test_no_bias_at_a_step_where_plmc_is_far_off():
    assert z_of(jax_plmc.plmc(well, 2**-4, gamma=3, args=(4.0,)))[0] > 50
    assert z_of(malt())[0] < 4


def test_no_bias_when_most_steps_are_projected():
    z, projected = z_of(malt(theta=0.5))
    assert projected > 0.5 and z < 4


def without_the_test(y, here, noise, dynamics):
    return PROJECTED_MALT.update(y, here._replace(value=here.value + jnp.inf), noise, dynamics)


def with_the_step_from_the_state(y, here, noise, dynamics):
    step_size = dynamics.step_size / (1 + jnp.sum(y**2) ** 2)
    return PROJECTED_MALT.update(y, here, noise, dataclasses.replace(dynamics, step_size=step_size))


@pytest.mark.parametrize("update", [without_the_test, with_the_step_from_the_state])
def test_a_wrong_variant_fails_that_test(update):
    assert z_of(malt(theta=0.5, update=update))[0] > 4


def test_one_leapfrog_is_the_proposal_of_projected_mala():
    one = jax_plmc.projected_malt(quartic, 1 / 32, gamma=3, num_leapfrogs=1, step_range=1)
    state, info = one.move(one.init(np.array([1.0, 0])), np.array([1.0, -2, 9, 9, 9, 9]))
    np.testing.assert_allclose(state.position, [1 - 1 / 32 + 0.25, -0.5], rtol=1e-6)
    assert info.accepted


def test_the_noise_of_a_trajectory_does_not_depend_on_how_chains_are_split():
    kernel = jax_plmc.projected_malt(quartic, 0.01, gamma=3, theta=2, num_leapfrogs=3)
    start = Chains(np.zeros((101, 3)))
    one, three = (jax_plmc.run(KEY, kernel, start, 5, devices=n).draws for n in (1, 3))
    np.testing.assert_allclose(one, three, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "value"), [("num_leapfrogs", 0), ("step_range", 0.5), ("friction", 0)]
)
def test_a_bad_trajectory_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name}={value}"):
        jax_plmc.projected_malt(quartic, 0.1, gamma=3, **{name: value})
