"""A wrong run says so, and a healthy one is quiet: in tests, a SamplingWarning is an error."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, bowl, quartic, square, well, with_warnings, z_score

import jax_plmc
from jax_plmc import Chains, SamplingWarning, run


def run_well(kernel, start=0.0, steps=300):
    return run(KEY, kernel, np.full(100, start), steps, num_chains=64)


def test_plmc_recovers_from_far_away_and_ula_is_reported():
    for steps in (5, 300):
        result = run_well(jax_plmc.plmc(well, 2**-7, gamma=3, args=(4.0,)), 1e6, steps)
        assert not result.diverged.any() and np.linalg.norm(result.draws, axis=2).max() < 3
    with pytest.warns(SamplingWarning, match="64 of 64 chains diverged.*use plmc"):
        result = run_well(jax_plmc.ula(well, 2**-7, args=(4.0,)), 1e6)
    assert result.diverged.all() and "diverged chains: 64" in result.summary()


def test_an_unstable_step_is_told_from_a_tight_ball():
    _, text = with_warnings(run_well, jax_plmc.plmc(well, 2**-4, gamma=3, args=(4.0,)))
    assert "unstable" in text and "Lower step_size" in text and "cuts off" not in text
    _, text = with_warnings(run_well, jax_plmc.plmc(well, 2**-4, gamma=3, args=(1.0,)))
    assert "cuts off" in text and "unstable" not in text


def test_a_few_chains_that_bounce_across_the_ball_are_reported():
    """At its edge, R = 5.9, a step of 0.1 x³ overshoots to −14. At the mass it is stable."""
    kernel, start = jax_plmc.plmc(quartic, 0.1, gamma=3, theta=4.0), np.zeros(1000)
    run(KEY, kernel, Chains(start), 100)
    start[:3] = 1e6
    with pytest.warns(SamplingWarning, match="3 of 1,000 chains are trapped.*Lower step_size"):
        assert np.abs(run(KEY, kernel, Chains(start), 100).draws[:3]).min() > 4
    shorter = jax_plmc.plmc(quartic, 0.02, gamma=3, theta=4.0)
    assert np.abs(run(KEY, shorter, Chains(start), 100).draws).max() < 4


def test_a_ball_that_misses_the_target_says_what_to_change():
    with pytest.warns(SamplingWarning, match="ball cuts off.*theta.*centre") as caught:
        run(KEY, jax_plmc.plmc(bowl, 0.1, gamma=3, args=(50.0,)), 50.0, 300)
    assert caught[0].filename == __file__


def test_each_doubtful_run_warns_under_the_default_filter():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", SamplingWarning)
        for _ in range(2):
            run(KEY, jax_plmc.plmc(bowl, 0.1, gamma=3, args=(50.0,)), 50.0, 300)
    assert len(caught) == 2


@pytest.mark.parametrize(
    "kernel", [jax_plmc.ula(bowl, 2.02), jax_plmc.tula(lambda x: 1e4 * bowl(x), 1e-3)]
)
def test_instability_with_no_ball_warns_while_still_finite(kernel):
    with pytest.warns(SamplingWarning, match="unstable"):
        assert not run(KEY, kernel, 0.0, 200, num_chains=64).diverged.any()


def nan_gradient(x):
    return bowl(x) + 1e-9 * jnp.sqrt(jnp.abs(x - 50) - 30)  # NaN from 20 to 80.


def nan_value(x):
    return bowl(x) + jnp.where(jnp.abs(x - 50) < 30, jnp.nan, 0)


@pytest.mark.parametrize("potential", [nan_gradient, nan_value])
def test_three_bad_chains_do_not_harm_the_rest(potential):
    start, bad = np.zeros(1000), [3, 500, 999]
    options = {"num_steps": 400, "burn_in": 200, "thin": 10, "observables": {"square": square}}
    kernel = jax_plmc.ula(potential, 0.05)
    clean = run(KEY, kernel, Chains(start), **options)
    start[bad] = 100
    with pytest.warns(SamplingWarning, match="3 of 1,000 chains diverged"):
        result = run(KEY, kernel, Chains(start), **options)
    assert np.flatnonzero(result.diverged).tolist() == bad
    np.testing.assert_array_equal(np.delete(result.draws, bad, 0), np.delete(clean.draws, bad, 0))
    assert abs(result.means["square"] - 1 / 0.975) < 4 * result.standard_errors["square"]
    assert "nan" not in result.summary()
    with pytest.warns(SamplingWarning, match="3 of 1,000"):
        run(KEY, kernel, result.chains, **options)


def barrier(x):
    return x - jnp.log(x)


def test_a_start_outside_the_support_is_refused():
    kernel = jax_plmc.plmc(barrier, 0.01, gamma=1)
    with pytest.raises(ValueError, match="potential is nan at the start"):
        run(KEY, kernel, -1.0, 10)
    assert jax.jit(lambda x: run(KEY, kernel, x, 10).diverged)(-1.0).all()


def test_a_nan_gradient_at_the_start_is_explained():
    with pytest.raises(ValueError, match=r"gradient .* not finite.*jnp.sum\(x\*\*2\)"):
        run(
            KEY,
            jax_plmc.plmc(lambda x: jnp.linalg.norm(x) ** 4 / 4, 0.01, gamma=3),
            np.zeros(3),
            10,
        )


def test_projected_mala_keeps_to_a_support():
    result = run(KEY, jax_plmc.projected_mala(barrier, 0.5, gamma=1), 1.0, 500, num_chains=4000)
    assert abs(z_score(result.draws[:, 0], 2)) < 4  # The law is Gamma(2, 1).


def offset_bowl(x, offset):
    return bowl(x) + offset


@pytest.mark.parametrize(
    ("step_size", "offset", "message"),
    [(500, 0.0, "hardly move"), (0.5, 1e8, "rounds too coarsely")],
)
def test_projected_mala_reports_a_test_that_cannot_work(step_size, offset, message):
    with pytest.warns(SamplingWarning, match=message):
        run(
            KEY,
            jax_plmc.projected_mala(offset_bowl, step_size, gamma=1, args=(offset,)),
            0.0,
            100,
            num_chains=64,
        )
