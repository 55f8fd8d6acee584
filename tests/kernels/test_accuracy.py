"""The sampler against exact values. Each tolerance is four standard errors."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import (
    KEY,
    QUARTIC_SECOND_MOMENT,
    REFERENCE,
    bowl,
    quartic,
    square,
    well,
    with_warnings,
    z_score,
)

import jax_plmc
from jax_plmc import targets
from jax_plmc.kernels import Kernel, Scheme
from jax_plmc.studies.paper import TEST_FUNCTIONS

SETTINGS = {
    setting: list(rows)
    for setting, rows in itertools.groupby(
        REFERENCE,
        lambda row: (int(row["dim"]), row["beta"], row["step_size"], int(row["num_steps"])),
    )
}


def worst_z(kernel, setting):
    dim, _, _, steps = setting
    result, _ = with_warnings(jax_plmc.run, KEY, kernel, np.zeros(dim), steps, num_chains=3000)
    radii = np.linalg.norm(result.draws[:, 0], axis=1)
    scores = [
        z_score(TEST_FUNCTIONS[r["test_function"]](radii), r["plmc_mean"])
        for r in SETTINGS[setting]
    ]
    return np.nanmax(np.abs(scores)), result


@pytest.mark.parametrize("setting", SETTINGS, ids=str)
def test_plmc_matches_its_exact_law(setting):
    z, result = worst_z(jax_plmc.plmc(well, setting[2], gamma=3, args=(setting[1],)), setting)
    assert z < 4
    if SETTINGS[setting][0]["projection_rate"] > 0:
        # The reference gives the share outside at the end, to two decimals.
        share = SETTINGS[setting][0]["projection_rate"]
        outside = np.linalg.norm(result.draws[:, 0], axis=1) > jax_plmc.projection_radius(
            setting[0], setting[2], 3
        )
        assert abs(outside.mean() - share) < 0.005 + 4 * np.sqrt(share * (1 - share) / 3000)
        assert 0.5 * share < result.projection_rate < share + 0.005


def too_little_noise(y, memory, noise, dynamics):
    p, h = dynamics.project(y), dynamics.step_size
    return p - h * dynamics.gradient(p) + jnp.sqrt(h) * noise, memory


def gradient_before_projection(y, memory, noise, dynamics):
    h = dynamics.step_size
    return dynamics.project(y) - h * dynamics.gradient(y) + jnp.sqrt(2 * h) * noise, memory


@pytest.mark.parametrize("update", [too_little_noise, gradient_before_projection])
def test_a_wrong_sampler_fails_that_test(update):
    kernel = Kernel(Scheme("wrong", update), well, 2**-4, gamma=3, args=(1.0,))
    assert worst_z(kernel, (100, 1.0, 2**-4, 80))[0] > 10


@pytest.mark.parametrize(("dim", "published"), [(100, 0.104602), (1000, 0.032111)])
def test_published_second_moments_up_to_step_bias(dim, published):
    assert targets.double_well(dim).second_moment[0] == pytest.approx(published, abs=1e-6)
    moments = []
    for h in (2**-9, 2**-10):
        kernel = jax_plmc.plmc(well, h, gamma=3, args=(1.0,))
        result = jax_plmc.run(
            KEY, kernel, np.zeros(dim), round(1 / h), num_chains=3000 if dim == 100 else 128
        )
        moments.append(np.mean(np.square(result.draws), axis=(1, 2)))
    assert abs(z_score(2 * moments[1] - moments[0], published)) < 4  # Richardson, to h = 0.


def second_moment(kernel, dim, steps, chains):
    observables = {"m": mean_square}
    result = jax_plmc.run(
        KEY,
        kernel,
        np.full(dim, 0.2),
        steps,
        num_chains=chains,
        burn_in=200,
        observables=observables,
    )
    return float(result.means["m"]), float(result.standard_errors["m"]), result


def mean_square(x):
    return jnp.mean(x**2)


def test_projected_lm_has_a_fiftieth_of_the_bias_and_projected_mala_none():
    truth = targets.double_well(100, 1.0, 4.0).second_moment[0]
    plain, lm, mala = (
        second_moment(method(well, h, gamma=3, args=(4.0,)), 100, 1000, 512)
        for method, h in (
            (jax_plmc.plmc, 2**-5),
            (jax_plmc.projected_lm, 2**-5),
            (jax_plmc.projected_mala, 2**-7),
        )
    )
    assert abs(lm[0] - truth) + 4 * lm[1] < (plain[0] - truth) / 50
    assert abs(mala[0] - truth) < 4 * mala[1]
    assert 0.3 < mala[2].acceptance_rate < 0.9 and lm[2].acceptance_rate is None


@pytest.mark.parametrize(
    ("kernel", "variance"),
    [(jax_plmc.ula(bowl, 0.8), 1 / 0.6), (jax_plmc.projected_lm(bowl, 0.8, gamma=1), 1)],
)
def test_stationary_variance_on_a_gaussian(kernel, variance):
    mean, error, _ = second_moment(kernel, 3, 1000, 512)
    assert abs(mean - variance) < 4 * error


@pytest.mark.parametrize("step_size", [0.3, optax.linear_schedule(0.5, 0.1, 2000)])
def test_projected_mala_is_exact_even_when_the_ball_cuts_the_target(step_size):
    kernel = jax_plmc.projected_mala(quartic, step_size, gamma=3, theta=0.8)
    (mean, error, result), _ = with_warnings(second_moment, kernel, 3, 2000, 512)
    assert result.projection_rate > 0.2
    assert abs(mean - QUARTIC_SECOND_MOMENT) < 4 * error


@pytest.mark.parametrize("chains", [1, 64])
def test_standard_errors_are_the_spread_of_repeated_runs(chains):
    kernel, repeats = jax_plmc.ula(bowl, 0.2), 10
    results = [
        jax_plmc.run(
            np.uint32([1, k]),
            kernel,
            np.zeros(40),
            4100,
            num_chains=chains,
            burn_in=100,
            observables={"m": square},
        )
        for k in range(repeats)
    ]
    z = np.array([(r.means["m"] - 1 / 0.9) / r.standard_errors["m"] for r in results])
    degrees = max(chains, 32) - 1  # z is Student's t.
    assert abs(z_score(z.ravel() ** 2, degrees / (degrees - 2))) < 4


@pytest.mark.parametrize("side", [1, 2, 3, 5])
def test_ginzburg_landau_is_its_formula(side):
    def plain(x):
        field = x.reshape(side, side, side)
        differences = sum((jnp.roll(field, -1, axis) - field) ** 2 for axis in range(3))
        return jnp.sum(-(field**2) / 2 + 0.1 * differences + field**4 / 4)

    x = np.float32(np.random.default_rng(0).normal(size=side**3))
    ours, theirs = (
        jax.jit(jax.value_and_grad(f))(x) for f in (targets.ginzburg_landau(side).potential, plain)
    )
    np.testing.assert_allclose(np.append(*ours), np.append(*theirs), rtol=1e-4, atol=1e-5)


def test_gaussian_target():
    target = targets.gaussian(2, mean=[1, -1], scale=2)
    assert target.potential(jnp.array([3.0, -1.0])) == 0.5
    assert target.second_moment.tolist() == [5, 5] and target.gamma == 1
