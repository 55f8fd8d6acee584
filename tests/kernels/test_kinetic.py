"""`projected_kinetic`, and schemes of one's own with several normals, parameters and statistics."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import KEY, assert_mean, bowl, quartic, with_warnings

import jax_plmc
from jax_plmc.kernels import Kernel, Scheme


def double_well(x):
    return jnp.sum(x**4 / 4 - x**2 / 2)


def baoab(x, v, noises, h, friction):
    """The scheme as Leimkuhler and Matthews write it, on the double well."""
    keep = np.exp(-friction * h)
    for noise in noises:
        v = v - h / 2 * (x**3 - x)
        x = x + h / 2 * v
        v = keep * v + np.sqrt(1 - keep**2) * noise
        x = x + h / 2 * v
        v = v - h / 2 * (x**3 - x)
    return x


def test_inside_the_ball_it_is_baoab():
    noises = np.random.default_rng(0).standard_normal((6, 2), np.float32)
    kernel = jax_plmc.projected_kinetic(double_well, 0.2, gamma=3, friction=1.7)
    state = pickle.loads(pickle.dumps(kernel)).init(start := np.float32([0.5, -1.2]))
    for noise in noises:
        state, _ = kernel.move(state, noise)
    np.testing.assert_allclose(state.position, baoab(start, 0, noises, 0.2, 1.7), rtol=1e-5)


def test_it_returns_from_far_out_where_baoab_overflows():
    with np.errstate(all="ignore"):
        assert not np.isfinite(baoab(np.float64(1e6), 0, np.zeros(20), 0.1, 1.0))
    kernel = jax_plmc.projected_kinetic(double_well, 0.1, gamma=3, theta=1.5)
    result = jax_plmc.run(KEY, kernel, np.full(2, 1e6), 400, num_chains=4096)
    x = np.linspace(-6, 6, 1201)
    assert_mean(result.draws**2, np.average(x**2, weights=np.exp(x**2 / 2 - x**4 / 4)))


def test_an_unstable_step_is_named_at_any_friction():
    kernel = jax_plmc.projected_kinetic(bowl, 2.2, gamma=2, theta=30, friction=20.0)
    assert "unstable" in with_warnings(jax_plmc.run, KEY, kernel, np.zeros(2), 99, num_chains=9)[1]


def test_weak_order_two_and_strong_order_one_on_the_double_well():
    kernel = jax_plmc.projected_kinetic(double_well, 2**-7, gamma=3, theta=3)
    sizes, functions = [2**-4, 2**-3, 2**-2], {"square": lambda x: jnp.mean(x**2)}
    study = jax_plmc.studies.weak_errors(
        KEY, kernel, np.full(16, 1.5), sizes, functions, time=1, num_chains=8192
    )
    # Terms of higher order move a slope by about h.
    assert abs(study.order["square"] - 2) < 4 * study.order_error["square"] + 2**-4 < 0.4
    assert abs(study.strong_order - 1) < 4 * study.strong_order_error + 2**-4
    assert len(study) == 5


def two_halves(y, memory, noise, dynamics):
    """Half of the noise before the gradient and half after, at a temperature."""
    before, after = jnp.sqrt(dynamics.step_size * dynamics.parameters["heat"]) * noise.reshape(
        2, -1
    )
    y = y + before
    return y - dynamics.step_size * dynamics.gradient(y) + after, memory


HALVES = Scheme(
    "halves",
    two_halves,
    uses_ball=False,
    extra_noise=lambda dim: dim,
    statistics=lambda y, memory, dynamics: {"square": jnp.mean(y**2), "above": y[0] > 0},
)


def variance_of_halves(h, steps, heat):
    return heat * h * (1 + (1 - h) ** 2) * sum((1 - h) ** (2 * n) for n in range(steps))


def test_a_scheme_has_its_parameters_and_its_statistics_reach_the_result(tmp_path):
    def call(heat):
        kernel = Kernel(HALVES, bowl, 0.25, parameters={"heat": heat})
        options = {"burn_in": 50, "observables": {"square": quartic}, "checkpoint": tmp_path}
        return jax_plmc.run(KEY, kernel, np.zeros(3), 200, num_chains=256, **options)

    result = call(heat=3.0)
    for name, exact in (("halves.square", variance_of_halves(0.25, 99, 3)), ("above", 0.5)):
        assert abs(result.means[name] - exact) < 4 * result.standard_errors[name]
    with pytest.raises(ValueError, match="parameters"):
        call(heat=2.0)


def test_a_scheme_with_several_normals_has_its_exact_weak_and_strong_errors():
    fine, coarse, heat = 1 / 16, 1 / 2, 3.0
    kernel = Kernel(HALVES, bowl, fine, parameters={"heat": heat})
    study = jax_plmc.studies.weak_errors(
        KEY, kernel, np.zeros(2), [coarse], {"square": lambda x: jnp.mean(x**2)}, time=1
    )
    weak = variance_of_halves(coarse, 2, heat) - variance_of_halves(fine, 16, heat)
    assert abs(study.errors["square"][0] - weak) < 4 * study.standard_errors["square"][0]

    # The weight at the end of each fine step's two normals, at both levels.
    later = np.arange(16)[::-1, None]
    gaps = (1 - fine) ** (later + np.array([1, 0])) - (1 - coarse) ** (
        later // 8 + np.array([1, 0])
    )
    strong = scipy.linalg.norm(gaps) * np.sqrt(2 * heat * fine)
    assert abs(study.strong_errors[0] - strong) < 4 * study.strong_standard_errors[0]
