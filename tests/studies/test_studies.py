import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import KEY, REFERENCE, bowl, quartic, well, with_warnings, z_score
from test_accuracy import SETTINGS

import jax_plmc
from jax_plmc.studies import RadialChain, paper, theory, weak_errors
from jax_plmc.studies._printed import BY_DIMENSION, BY_STEP_SIZE
from jax_plmc.studies._tables import exact_chain


@pytest.mark.parametrize("setting", SETTINGS, ids=str)
def test_the_exact_law_matches_the_reference(setting):
    chain, steps = exact_chain(*setting[:3]), setting[3]
    for row in SETTINGS[setting]:
        function = paper.TEST_FUNCTIONS[row["test_function"]]
        ours = {
            "target_mean": chain.target.mean(function),
            "plmc_mean": chain.law(steps).mean(function),
            "exact_error": abs(chain.weak_error(function, steps)),
            "total_variation": chain.total_variation(steps),
        }
        assert ours == pytest.approx({name: row[name] for name in ours}, rel=0.01, abs=2e-5)


@pytest.mark.parametrize("dim", [1, 3, 1000])
def test_the_exact_law_of_ula_on_a_gaussian(dim):
    h, chain = 0.1, RadialChain(jax_plmc.ula(bowl, 0.1), dim)
    variance = (1 - (1 - h) ** 14) / (1 - h / 2)
    assert chain.law(7).mean(np.square) == pytest.approx(dim * variance, rel=1e-5)
    crossing = dim * math.log(variance) / (1 - 1 / variance)  # The two densities meet at this r².
    distance = 2 * abs(np.diff(scipy.stats.chi2.cdf([crossing, crossing / variance], dim))[0])
    assert chain.total_variation(7) == pytest.approx(distance, rel=1e-3)


def test_the_exact_marginal():
    x = np.linspace(-3, 3, 13)
    np.testing.assert_allclose(
        RadialChain(jax_plmc.ula(bowl, 0.1), 6).target.marginal(x),
        scipy.stats.norm.pdf(x),
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    "kernel",
    [jax_plmc.mtlmc(well, 0.05, gamma=3, args=(4.0,)), jax_plmc.tula(well, 0.05, args=(4.0,))],
)
def test_the_exact_law_of_tamed_schemes_matches_their_simulation(kernel):
    draws = jax_plmc.run(KEY, kernel, np.full(4, 1.5), 6, num_chains=20_000).draws[:, 0]
    exact = RadialChain(kernel, 4, start_radius=3).law(6).mean(np.square)
    assert abs(z_score(np.sum(np.square(draws), axis=1), exact)) < 4


def test_steps_to_reach():
    chain = exact_chain(10, 4.0, 2**-7)
    steps = chain.steps_to_reach(0.1)
    assert chain.total_variation(steps - 1) > 0.1 >= chain.total_variation(steps)
    assert chain.steps_to_reach(0.03) is None  # The long-run distance is 0.0374.


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (jax_plmc.ula(well, 0.2, args=(4.0,)), {}, "loses mass.*ula is unstable"),
        (jax_plmc.ula(bowl, 0.1), {"max_radius": 2}, "loses mass.*max_radius"),
        (jax_plmc.ula(bowl, 0.001), {"panel_width": 1}, "loses mass.*too coarse"),
        (jax_plmc.ula(quartic, 0.1), {}, "not radial"),
        (jax_plmc.projected_lm(bowl, 0.1, gamma=1), {}, "has a memory"),
    ],
)
def test_the_exact_law_refuses_what_it_cannot_do(kernel, options, message):
    with pytest.raises(ValueError, match=message):
        RadialChain(kernel, 3, **options).law(100)


def mean_square(x):
    return jnp.mean(x**2)


def test_coupled_errors_and_their_order_on_a_gaussian():
    sizes, reference = np.array([0.03, 0.06, 0.1, 0.3]), 0.01
    study = weak_errors(
        KEY, jax_plmc.ula(bowl, reference), np.zeros(3), sizes, {"m": mean_square}, time=3
    )

    def variance(h):
        return (1 - (1 - h) ** np.round(6 / h)) / (1 - h / 2)

    truth = variance(sizes) - variance(reference)
    assert np.all(np.abs(study.errors["m"] - truth) < 4 * study.standard_errors["m"])
    assert np.all(study.standard_errors["m"] < truth / 10)  # Independent paths would give 0.02.
    order = np.polyfit(np.log(sizes), np.log(truth), 1)[0]
    assert abs(study.order["m"] - order) < 4 * study.order_error["m"] < 0.2


@pytest.mark.parametrize(
    ("sizes", "time", "message"),
    [
        ([0.25], 1, "do not nest"),
        ([0.1], 1, "do not nest"),
        ([0.4], 1, "time=1 is not a multiple"),
        ([], 1, "at least one"),
    ],
)
def test_step_sizes_must_fit(sizes, time, message):
    with pytest.raises(ValueError, match=message):
        weak_errors(KEY, jax_plmc.ula(bowl, 0.1), np.zeros(3), sizes, {"m": mean_square}, time=time)


def test_an_adjusted_kernel_cannot_be_coupled():
    with pytest.raises(ValueError, match="unadjusted"):
        weak_errors(KEY, jax_plmc.projected_mala(bowl, 0.1, gamma=1), 0.0, [0.2], {}, time=1)


def test_paths_that_diverge_are_reported():
    kernel = jax_plmc.ula(quartic, 0.1)
    _, text = with_warnings(weak_errors, KEY, kernel, 0.0, [0.4], {"m": mean_square}, time=8)
    assert "paths diverged" in text


def test_the_printed_values_are_the_papers():
    ours = [
        v
        for table in (*BY_STEP_SIZE.values(), BY_DIMENSION)
        for row in zip(*table.values(), strict=True)
        for v in row
    ]
    assert ours == [row["paper_error"] for row in REFERENCE]


def test_theory():
    assert [theory.dimension_exponent(gamma) for gamma in (1, 1.5, 3)] == [1.5, 2.25, 5]
    assert [theory.max_step_size(0.5, 0.1, gamma) for gamma in (1, 3)] == [0.25, 1]
    assert theory.max_step_size(4, 0.1, 3) == 1 / 8
    assert theory.error_scaling(4, 0.1, 1) == pytest.approx(0.8)
    assert theory.error_scaling(2, 0.1, 3) == pytest.approx(3.2 * math.log(10))
    assert theory.mixing_time_scaling(4, 0.1, 1) == pytest.approx(80 * math.log(10))
    assert theory.mixing_time_scaling(2, 0.1, 3) == pytest.approx(320 * math.log(10) * math.log(20))
    with pytest.raises(ValueError, match="below 1"):
        theory.error_scaling(2, 1, 3)
