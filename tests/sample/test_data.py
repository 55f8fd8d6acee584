"""The user's data and position: what 32 bits, a false gradient or a mesh would do to them."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    KEY,
    QUARTIC_SECOND_MOMENT,
    assert_mean,
    bowl,
    evaluator,
    quartic,
    with_warnings,
)

import jax_plmc
from jax_plmc._findings import check_precision, check_smoothness, failed
from jax_plmc._potential import Potential
from jax_plmc._space import Geometry, Layout

WEEK = 604_800_000
STEPS = np.arange(10)
SMALL = {"num_chains": 64, "num_draws": 200}


def trend(b, t, y, unit):
    return bowl(b * (t - t[0]) / unit, y) + b**2 / 2


def test_integers_that_wrap_are_refused_in_args_and_in_a_closure():
    t = 1_700_000_000_000 + WEEK * STEPS
    with pytest.raises(ValueError, match=r"range of int32.*Subtract an origin"):
        jax_plmc.sample(KEY, trend, 0.0, args=(t, STEPS / 2, WEEK))
    with pytest.raises(ValueError, match="range of int32"):
        jax_plmc.run(KEY, jax_plmc.ula(lambda b: trend(b, t, STEPS / 2, WEEK), 1e-3), 0.0, 9)


@pytest.mark.parametrize("origin", [1_700_000_000, 1_700_000_000_000])
def test_large_integers_whose_differences_survive_are_not(origin):
    kernel = jax_plmc.ula(trend, 1e-4, args=(origin + 1000 * STEPS, STEPS / 2, 1000))
    assert_mean(jax_plmc.run(KEY, kernel, 0.0, 400, num_chains=64).draws, 142.5 / 286)


def test_times_that_round_together_warn():
    data = 1.7e9 + 5.0 * STEPS, STEPS, 1
    result, said = with_warnings(jax_plmc.sample, KEY, trend, 0.0, args=data, **SMALL)
    assert "The data need float64: they reach 1.7e+09" in said and not result.converged
    kernel = jax_plmc.ula(lambda b: trend(b, jnp.asarray(data[0]), *data[1:]), 0.1)
    assert "need float64" in with_warnings(jax_plmc.run, KEY, kernel, 0.0, 50)[1]


@pytest.mark.parametrize(
    ("t", "warns"),
    [
        (2460300 + np.linspace(0, 1, 50), True),
        (1 + 1e-8 * np.arange(50), True),
        (1.7e9 + 86_400.5 * np.arange(50), False),
        (1e7 + np.arange(50.0), False),
        (1990 + np.arange(50) / 12, False),
        (np.random.default_rng(0).lognormal(11, 1, 50), False),
    ],
    ids=["days", "near one", "daily seconds", "counts", "years", "incomes"],
)
def test_only_rounding_that_moves_the_draws_warns(t, warns):
    """The data are the model's own, and the draws are exact."""
    x = (t - t[0]) / np.ptp(t)
    potential = Potential(lambda b, *data: trend(b, *data) - b**2 / 2, (t, 5 * x, np.ptp(t)))
    layout = Layout.of(0.0)
    draws = np.random.default_rng(0).normal(5, (x @ x) ** -0.5, (64, 1)).astype("f4")
    found = check_precision(potential, potential.trace(layout), layout, draws)
    assert failed(found, "coarse_data") == warns


def test_float64_data_beside_a_float32_start_are_not_rounded(x64):
    kernel = jax_plmc.ula(trend, 1e-4, args=(1.7e9 + 5.0 * STEPS, STEPS, 1))
    draws = jax_plmc.run(KEY, kernel, np.float32(0), 100, num_chains=64).draws
    assert_mean(draws, 1425 / 7126)


def test_large_integers_in_a_potential_that_takes_only_float32_pass():
    def potential(x, key):
        return jax.lax.fori_loop(0, 1, lambda *_: bowl(x, jax.random.uniform(key)), np.float32(0))

    key = np.uint32([2**31, 7])
    draws = jax_plmc.run(
        KEY, jax_plmc.ula(potential, 0.1, args=(key,)), 0.0, 99, num_chains=64
    ).draws
    assert_mean(draws, jax.random.uniform(key))


def test_a_leaf_behind_stop_gradient_is_named():
    class Module(equinox.Module):
        w: jax.Array
        gain: jax.Array

    def potential(m):
        return bowl(m.w + jax.lax.stop_gradient(m.gain), 3) + bowl(m.w)

    start = Module(jnp.zeros(()), jnp.ones(()))
    said = with_warnings(jax_plmc.sample, KEY, potential, start, **SMALL)[1]
    assert "its gradient disagree, as in gain" in said


@jax.custom_jvp
def prior_with_no_value(x):
    return 0 * x.sum()


prior_with_no_value.defjvps(lambda change, _, x: x @ change)


@pytest.mark.parametrize(
    ("extra", "wrong"),
    [
        (prior_with_no_value, True),
        (lambda x: jnp.sum(x > 1) * 1.0, False),
        (lambda x: jnp.sum(jnp.floor(3 * x)) / 3, False),
        (lambda x: jnp.sum(jnp.abs(x - 1)), False),
    ],
    ids=["no value", "jump", "stairs", "kink"],
)
def test_a_wrong_gradient_is_told_from_a_jump(extra, wrong):
    rng = np.random.default_rng(0)
    target = evaluator(lambda x: extra(x) + bowl(x, 1), 3)
    found = check_smoothness(
        rng, target, Geometry(np.ones(3), np.ones(3)), rng.normal(1, 1, (99, 3))
    )
    assert failed(found, "wrong_gradient") == wrong


def test_only_the_parameters_of_a_flax_module_are_sampled():
    nnx = pytest.importorskip("flax.nnx")

    class Module(nnx.Module):
        def __init__(self):
            self.w = nnx.Param(jnp.zeros(2))
            self.mean = nnx.BatchStat(jnp.ones(2))
            self.rngs = nnx.Rngs(0)

    graph, state = nnx.split(Module())

    def potential(state):
        module = nnx.merge(graph, state)
        return bowl(module.w[...], module.mean[...])

    draws = jax_plmc.sample(KEY, potential, state, **SMALL).draws
    assert_mean(draws["w"][...], 1)
    np.testing.assert_array_equal(draws["mean"][...], [1, 1])


def test_data_that_are_sharded_under_a_mesh():
    def potential(m, y):
        return bowl(y, m) + bowl(m)

    explicit = jax.sharding.AxisType.Explicit
    with jax.set_mesh(jax.make_mesh((2,), ("data",), axis_types=(explicit,))):
        y = jax.device_put(jnp.arange(4.0), jax.P("data"))
        result = jax_plmc.sample(KEY, potential, 0.0, args=(y,), **SMALL)
        assert result.summary().startswith("Converged")
        kernel = jax_plmc.projected_lm(lambda m: potential(m, y), 0.1, gamma=1)
        last = jax_plmc.run(KEY, kernel, 0.0, 50, num_chains=256).draws
        with pytest.raises(ValueError, match=r"devices cannot be chosen under jax\.set_mesh"):
            jax_plmc.run(KEY, kernel, 0.0, 50, devices=2)
    for draws in map(np.asarray, (result.draws, last)):
        assert_mean(draws, 1.2)
        assert_mean((draws - 1.2) ** 2, 0.2)


def test_a_huge_constant_does_no_harm_since_the_gradient_is_exact():
    result = jax_plmc.sample(KEY, lambda x: 5e7 + quartic(x), np.zeros(3))
    tolerance = 0.02  # The default, on the bias.
    second_moment = np.mean(np.square(result.draws))
    assert np.sqrt(second_moment / QUARTIC_SECOND_MOMENT) == pytest.approx(1, abs=tolerance)


def test_but_a_neck_needs_the_test_and_says_so():
    def funnel(x):
        return 5e7 + x[0] ** 2 / 18 + bowl(x[1:]) / jnp.exp(x[0]) + x[0]

    said = with_warnings(jax_plmc.sample, KEY, funnel, np.zeros(3), max_steps=5000, **SMALL)[1]
    assert "-fold, which needs one" in said


def normal_rows(p, y):
    return jnp.sum((y - p[0]) ** 2 * jnp.exp(-2 * p[1]) / 2 + p[1])


def test_a_test_that_was_asked_for_warns_before_the_first_window(monkeypatch):
    monkeypatch.setattr("jax_plmc._adapt.arrive", lambda *_: pytest.fail("It did not warn."))
    y = np.random.default_rng(0).normal(3, 2, 10**6)
    with pytest.raises(jax_plmc.SamplingWarning, match="float32 rounds too coarsely"):
        jax_plmc.sample(KEY, normal_rows, np.zeros(2), args=(y,), method="projected_malt")


@pytest.mark.slow
def test_many_rows_whose_sum_is_rough_are_sampled_by_the_gradient():
    y = np.random.default_rng(0).normal(3, 2, 10**6)
    options = {"num_chains": 16, "num_draws": 200, "tolerance": 0.1}
    result = jax_plmc.sample(KEY, normal_rows, np.zeros(2), args=(y,), **options)
    assert "rounding spoils the potential, but not its gradient" in result.summary()
    errors = np.array([y.std(), 0.5**0.5]) / len(y) ** 0.5
    standard = (np.asarray(result.draws) - [y.mean(), np.log(y.std())]) / errors
    assert_mean(standard, 0)
    assert_mean(standard**2, 1)


@pytest.mark.parametrize("beside", [False, True])
def test_particles_that_can_all_move_alike_are_told_how_to_be_pinned(beside):
    def potential(p):
        i, j = np.triu_indices(4, 1)
        return 20 * bowl(jnp.linalg.norm(p["x"][i] - p["x"][j], axis=1), 1) + bowl(p["more"])

    start = {"x": np.random.default_rng(0).normal(size=(4, 3)), "more": np.zeros(2 * beside)}
    with pytest.raises(
        ValueError, match=r"12 entries, from x\[0, 0\] on, are all moved alike.*Pin"
    ):
        jax_plmc.sample(KEY, potential, start)
