import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import KERNELS, KEY, bowl, quartic, z_score

import jax_plmc
from jax_plmc import plmc, projected_lm, projected_mala, ula

# With d = 2, h = 1/32 and γ = 3 the radius is 2, √(2h) is 1/4, and ∇U = x³.
H, NOISE = 1 / 32, np.array([1.0, -2.0])
INSIDE, OUTSIDE = np.array([1.0, 0.0]), np.array([0.0, 4.0])


def step(kernel, x, noise=NOISE):
    state, info = kernel.move(kernel.init(x), noise)
    return np.asarray(state.position), info


@pytest.mark.parametrize(
    ("name", "start", "expected", "projected"),
    [
        ("plmc", INSIDE, [1 - 1 / 32 + 0.25, -0.5], False),
        ("plmc", OUTSIDE, [0.25, 2 - 8 / 32 - 0.5], True),
        ("ula", INSIDE, [1 - 1 / 32 + 0.25, -0.5], False),
        ("ula", OUTSIDE, [0.25, 4 - 64 / 32 - 0.5], False),
        ("mtlmc", INSIDE, [1 - 1 / 32 / math.sqrt(33 / 32) + 0.25, -0.5], False),
        ("mtlmc", OUTSIDE, [0.25, 4 - 2 / 3 - 0.5], False),
        ("tula", INSIDE, [1 - 1 / 33 + 0.25, -0.5], False),
        ("tula", OUTSIDE, [0.25, 4 - 2 / 3 - 0.5], False),
        ("projected_lm", INSIDE, [1 - 1 / 32 + 0.125, -0.25], False),
        ("projected_lm", OUTSIDE, [0.125, 2 - 8 / 32 - 0.25], True),
    ],
)
def test_one_step_by_hand(name, start, expected, projected):
    position, info = step(KERNELS[name](quartic, H), start)
    np.testing.assert_allclose(position, expected, rtol=1e-6)
    assert info.projected == projected


def test_projected_lm_uses_each_noise_twice():
    kernel = projected_lm(quartic, H, gamma=3)
    state = kernel.init(np.zeros(2))
    for noise in (np.array([8.0, 0.0]), np.array([0.0, 4.0])):
        state, _ = kernel.move(state, noise)
    np.testing.assert_allclose(state.position, [1 - 1 / 32 + 1, 0.5], rtol=1e-6)


@pytest.mark.parametrize(
    ("start", "noise", "proposal", "mean_back"),
    [
        (INSIDE, [1.0, 0], [39 / 32, 0], [39 / 32 - (39 / 32) ** 3 / 32, 0]),
        (np.array([0, 2.25]), [0, 3.0], [0, 2.5], [0, 1.75]),  # Both ends lie outside the ball.
    ],
)
def test_projected_mala_accepts_exactly_at_the_ratio(start, noise, proposal, mean_back):
    heights = np.sum(start**4 - np.power(proposal, 4)) / 4
    log_ratio = heights + np.sum(np.square(noise)) / 2 - np.sum((start - mean_back) ** 2) / (4 * H)
    assert log_ratio < 0
    for factor, expected in ((1.01, proposal), (0.99, start)):
        extra = [math.sqrt(-2 * log_ratio * factor), 0]  # These two give −ln u.
        position, info = step(
            projected_mala(quartic, H, gamma=3), start, np.array([*noise, *extra])
        )
        np.testing.assert_allclose(position, expected, rtol=1e-6)
        assert info.accepted == (factor > 1)


@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
def test_projected_mala_rejects_a_proposal_that_is_not_finite(outside):
    kernel = projected_mala(walled, H, gamma=3, args=(outside,))
    position, info = step(kernel, INSIDE, np.array([-9.0, 0, 9, 9]))
    assert position.tolist() == [1, 0] and not info.accepted


def walled(x, outside):
    return jnp.where(x[0] > 0, quartic(x), outside)


def test_gamma_one_is_plain_langevin():
    np.testing.assert_array_equal(
        step(plmc(quartic, H, gamma=1), OUTSIDE)[0], step(ula(quartic, H), OUTSIDE)[0]
    )


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("scale", [np.array([2.0, 0.5]), np.array([[2.0, 0.0], [0.3, 0.5]])])
def test_a_frame_runs_the_same_scheme_on_the_changed_variable(name, scale):
    centre, matrix = np.array([0.5, -1.0]), np.diag(scale) if scale.ndim == 1 else scale
    noise = np.append(NOISE, [9] * KERNELS[name](quartic, H).scheme.extra_noise)
    y = step(KERNELS[name](changed, H, args=(centre, matrix)), OUTSIDE, noise)[0]
    framed = KERNELS[name](quartic, H, centre=centre, preconditioner=scale)
    x = step(framed, centre + matrix @ OUTSIDE, noise)[0]
    np.testing.assert_allclose(x, centre + matrix @ y, rtol=1e-5)


def changed(y, centre, matrix):
    return quartic(centre + matrix @ y)


def test_a_schedule_sets_each_step_and_its_radius():
    kernel = plmc(quartic, optax.piecewise_constant_schedule(1.0, {1: H}), gamma=3)
    state = kernel.init(OUTSIDE)._replace(step=jnp.int32(3))
    np.testing.assert_allclose(kernel.move(state, NOISE)[0].position, [0.25, 1.25], rtol=1e-6)


def test_step_is_fit_for_scan_and_vmap_on_pytrees():
    kernel = ula(lambda p, label: bowl(p["a"]) + bowl(p["b"][0]), 0.5, args=("any object",))

    def chain(key):
        start = kernel.init({"a": 0.0, "b": [jnp.zeros(2)]})
        return jax.lax.scan(lambda s, k: kernel.step(k, s), start, jax.random.split(key, 30))[
            0
        ].position

    ends = jax.jit(jax.vmap(chain))(jax.random.split(KEY, 20_000))
    assert abs(z_score(ends["a"] ** 2, 1 / (1 - 0.5 / 2))) < 4
    assert abs(z_score(ends["a"] * ends["b"][0][:, 0], 0)) < 4


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("step_size", 0),
        ("step_size", -0.1),
        ("step_size", math.nan),
        ("step_size", math.inf),
        ("gamma", 0.5),
        ("theta", 0),
        ("theta", -1),
    ],
)
def test_a_bad_number_is_named_with_its_value(name, value):
    with pytest.raises(ValueError, match=f"{name}={float(value)}"):
        plmc(quartic, **{"step_size": H, "gamma": 3, name: value})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"args": np.ones(3)}, TypeError, r"args=\(data,\)"),
        ({"theta": np.ones(2)}, TypeError, "single real number"),
        ({"centre": np.zeros(3)}, ValueError, "centre .* 3 entries"),
        ({"centre": np.array([0, np.nan])}, ValueError, "centre must be finite"),
        ({"preconditioner": np.array([1, 0])}, ValueError, "positive scales"),
        ({"preconditioner": np.ones((2, 2))}, ValueError, "invertible"),
        ({"preconditioner": np.eye(3)}, ValueError, r"shape \(3, 3\)"),
    ],
)
def test_bad_options_are_explained(options, error, message):
    with pytest.raises(error, match=message):
        jax_plmc.plmc(quartic, H, gamma=3, **options).init(INSIDE)
