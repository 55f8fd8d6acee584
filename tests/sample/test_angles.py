"""`period`, for kernels and for `sample`, and `bounds` for kernels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KERNELS, KEY, assert_law, assert_mean, bowl, with_warnings
from models import research_targets
from scipy import special, stats

import jax_plmc

TURN = 2 * np.pi
MEAN_COSINE = special.iv(1, 4) / special.iv(0, 4)


def at_the_seam(x):
    return -4 * jnp.sum(jnp.cos(x - np.pi))


def angle_and_line(x):
    return at_the_seam(x[0]) + x[1] ** 4 / 4


@pytest.mark.parametrize("name", ["projected_kinetic", "projected_mala"])
def test_an_angle_crosses_the_seam_and_has_no_ball(name):
    kernel = KERNELS[name](at_the_seam, 0.15, theta=0.1, period=TURN)
    options = {"num_chains": 512, "burn_in": 100, "thin": 1, "moments": True}
    result = jax_plmc.run(KEY, kernel, 40.0, 400, **options)
    x = np.asarray(result.draws, float)
    assert np.abs(x).max() < np.pi and result.projection_rate == 0
    assert_law(x % TURN, stats.vonmises(4, np.pi))

    assert abs(np.sin(result.moments.mean - stats.circmean(x))) < 1e-5
    np.testing.assert_allclose(result.moments.sd, stats.circstd(x), rtol=1e-4)
    row = next(line for line in result.summary().splitlines() if line.startswith("x "))
    mean, sd = map(float, row.split()[1:3])
    assert abs(abs(mean) - np.pi) < 0.02 and abs(sd - stats.circstd(x)) < 1e-3


def test_a_driven_angle_keeps_its_precision():
    kernel = jax_plmc.ula(jax_plmc.from_gradient(lambda x: 0 * x - 3e6), 1e-6, period=TURN)
    result = jax_plmc.run(KEY, kernel, 0.0, 10**6, burn_in=10**6 - 1000, thin=1)
    steps = np.diff(np.asarray(result.draws, float)) % TURN
    assert stats.kstest(steps.ravel(), "norm", (3, np.sqrt(2e-6))).pvalue > 1e-4


@pytest.mark.parametrize("scale", [None, np.float32([[1, 0.5], [-0.4, 1]])])
def test_the_ball_holds_the_other_entries_and_no_step_depends_on_the_turn(scale):
    def moved(angle, centre):
        frame = {"centre": np.float32([centre, 0]), "preconditioner": scale}
        kernel = jax_plmc.plmc(angle_and_line, 1e-4, gamma=3, period=[TURN, None], **frame)
        return kernel.move(kernel.init(np.float32([angle, 1e3])), np.zeros(2))

    state, info = moved(3.0, 0.0)
    assert info.projected and abs(state.position[0] - 3) < 0.01 and state.position[1] < 9
    np.testing.assert_allclose(moved(3 - TURN, 2 * TURN)[0].position, state.position, rtol=1e-3)


def test_a_kernels_bounds_may_be_traced():
    def draws(upper):
        kernel = jax_plmc.projected_mala(bowl, 1.0, gamma=1, bounds=(0, upper))
        return jax_plmc.run(KEY, kernel, 0.5, 100, num_chains=4096).draws

    assert_law(jax.jit(draws)(2.0), stats.truncnorm(0, 2))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"period": np.pi}, ValueError, r"changes when x\[0\] is turned by its period of 3.14"),
        ({"period": TURN}, ValueError, r"changes when x\[1\] is turned"),
        ({"period": -1}, ValueError, "period must be positive"),
        ({"period": True}, TypeError, "period must be a number"),
        ({"period": [1, 2, 3]}, ValueError, "shaped like the position"),
        ({"period": TURN, "bounds": (-9, 9)}, ValueError, "both bounds and a period"),
        ({"bounds": (1, 2)}, ValueError, "outside the bounds"),
    ],
)
def test_bad_input_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        jax_plmc.run(KEY, jax_plmc.ula(angle_and_line, 0.1, **options), np.zeros(2), 1)
    with pytest.raises(error, match=message):
        jax_plmc.sample(KEY, angle_and_line, np.zeros(2), **options)


def assert_right(task, **options):
    result = jax_plmc.sample(KEY, task.potential, task.start, period=task.period, **options)
    assert_mean(jax.vmap(jax.vmap(task.observe))(result.draws), np.array(task.mean))
    return result


def test_a_ring_of_spins_needs_no_ladder():
    assert assert_right(research_targets.xy_ring(), num_chains=256).tempering is None


@pytest.mark.slow
def test_a_mode_that_only_a_difference_of_angles_shows_is_found(tmp_path):
    def potential(x):
        return -15 * jnp.cos(2 * (x[0] - x[1])) - jnp.cos(x[0] - x[1]) / 2 + (x[2] - 5) ** 2 / 2

    def call():
        options = {"period": [TURN, TURN, None], "num_chains": 256, "checkpoint": tmp_path}
        return jax_plmc.sample(KEY, potential, np.zeros(3), **options)

    result = call()
    angle = np.linspace(0, TURN, 4096, endpoint=False)
    density = np.exp(15 * np.cos(2 * angle) + np.cos(angle) / 2)
    cosines = np.cos(result.draws[..., 0] - result.draws[..., 1])
    assert_mean(cosines, np.average(np.cos(angle), weights=density))
    assert abs(result.log_z - np.log(density.mean() * TURN**2.5)) < 4 * result.log_z_error
    np.testing.assert_array_equal(call().draws, result.draws)


@pytest.mark.slow
def test_a_winding_number_that_the_chains_cannot_change_is_seen():
    task = research_targets.xy_ring(spins=16, beta=7.0)
    options = {"period": TURN, "num_chains": 64, "tempering": False}
    said = with_warnings(jax_plmc.sample, KEY, task.potential, task.start, **options)[1]
    assert "another mode" in said


@pytest.mark.slow
def test_angles_beside_other_entries_with_no_draws_under_jit():
    def moments(key):
        options = {"period": [TURN, None], "num_chains": 64, "num_draws": 0}
        result = jax_plmc.sample(key, angle_and_line, jnp.zeros(2), **options)
        return result.moments, result.converged

    (mean, sd, error), converged = jax.jit(moments)(KEY)
    assert converged and abs(np.sin(mean[0])) < 4 * error[0] and abs(mean[1]) < 4 * error[1]
    assert abs(sd[0] / np.sqrt(-2 * np.log(MEAN_COSINE)) - 1) < 4 / np.sqrt(2 * 2000)
