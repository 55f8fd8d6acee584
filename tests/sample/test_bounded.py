import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_law, assert_mean, bowl, with_warnings, z_score
from scipy import stats

import jax_plmc
from jax_plmc import sample
from jax_plmc._sample.options import Settings
from jax_plmc._sample.problem import Problem

START = {"beta": 0.5, "box": np.zeros(2), "free": 0.0, "gamma": 1.0, "negative": -1.0}
LOWER = {"beta": 0, "box": np.array([-1, 0]), "free": None, "gamma": 0, "negative": -np.inf}
UPPER = {"beta": 1, "box": 3, "free": np.inf, "gamma": np.inf, "negative": 0}
MOMENTS = {  # Beta(2, 5), uniform, normal, Gamma(2), and minus an exponential.
    "beta": (2 / 7, 3 / 28),
    "box": ([1, 1.5], [7 / 3, 3]),
    "free": (0, 1),
    "gamma": (2, 6),
    "negative": (-1, 2),
}
LOG_Z = np.log(1 / 30 * 12 * (2 * np.pi) ** 0.5)


def potential(p):
    beta = -jnp.log(p["beta"]) - 4 * jnp.log1p(-p["beta"])
    return beta + p["free"] ** 2 / 2 + p["gamma"] - jnp.log(p["gamma"]) - p["negative"]


def assert_exact(draws):
    for name, moments in MOMENTS.items():
        for power, truth in enumerate(moments, 1):
            assert np.abs(z_score(np.mean(draws[name] ** power, axis=1), truth)).max() < 4


@pytest.mark.slow
def test_all_is_in_the_users_own_variables():
    options = {"bounds": (LOWER, UPPER), "observables": {"gamma": lambda p: p["gamma"]}}
    result = sample(KEY, potential, START, tempering=True, **options)
    assert_exact(result.draws)
    assert abs(result.means["gamma"] - 2) < 4 * result.standard_errors["gamma"]
    assert abs(result.log_z - LOG_Z) < 4 * result.log_z_error
    lp = result.to_arviz().sample_stats["lp"]
    np.testing.assert_allclose(lp, -potential(result.draws), atol=1e-3)


@pytest.mark.slow
def test_a_tuned_kernel_keeps_its_bounds():
    options = {"bounds": (LOWER, UPPER), "method": "projected_malt"}
    kernel, chains = jax_plmc.warmup(KEY, potential, START, **options)
    assert_exact(jax_plmc.run(KEY, kernel, chains, 100, thin=5).draws)


@pytest.mark.parametrize(
    ("start", "bounds", "error", "message"),
    [
        (START | {"gamma": -1}, (LOWER, UPPER), ValueError, r"gamma=-1 is not in \[0, inf\]"),
        (START, (UPPER, 0), ValueError, r"lower < upper; got \(1, 0\) for beta"),
        (START, (0, np.nan), ValueError, "lower < upper"),
        (START, ({"beta": 0}, 1), ValueError, "shaped like the position"),
        (np.zeros(2), ([0, 0, 0], 1), ValueError, "shaped like the position"),
        (START, 0, TypeError, "must be a pair"),
        (np.zeros(3), [(0, 1)] * 3, TypeError, r"\(lower, upper\), and not a pair for each"),
        (np.zeros(2), [(0, 1)] * 2, ValueError, r"write bounds=\(np.array\(\[0, 0\]\), np.array"),
        (np.zeros(2), [(-1, 1), (10, 20)], ValueError, r"outside.*\[-1, 10\].*\[1, 20\]"),
    ],
)
def test_bad_bounds_are_refused(start, bounds, error, message):
    with pytest.raises(error, match=message):
        sample(KEY, potential, start, bounds=bounds)


INF = np.inf
ON_A_LINE = {  # A potential, its lower bound if it has no upper one, and its law.
    "unknown variance": (lambda v: 5 * jnp.log(v) + 3 / v, 0, stats.invgamma(4, scale=3)),
    "log-normal": (lambda x: jnp.log(x) + jnp.log(x) ** 2 / 2, 0, stats.lognorm(1)),
    "Frechet": (lambda x: 4 * jnp.log(x) + x**-3, 0, stats.invweibull(3)),
    "Pareto": (lambda x: 2.5 * jnp.log(x), 1, stats.pareto(1.5)),
    "F": (lambda x: 5 * jnp.log1p(2 * x / 3) - jnp.log(x), 0, stats.f(4, 6)),
    "far from its bound": (lambda x: bowl(x, 2), -1e7, stats.norm(2)),
    "narrow and large": (lambda x: bowl((x - 1e4) / 0.1), 0, stats.norm(1e4, 0.1)),
    "flat": (lambda x: 0 * x, 0, None),
    "scale-free": (jnp.log, 1, None),
    "too singular": (lambda x: jnp.log(x) + x, 0, None),
    "far too singular": (lambda x: 2 * jnp.log(x) + x, 0, None),
    "flipped": (lambda x: -x, 0, None),
}


def on_a_line(name, function=sample, **options):
    """All of the above as one function, so that they share their compilations."""

    def potential(x, which):
        return jax.lax.switch(which, [potential for potential, *_ in ON_A_LINE.values()], x)

    options |= {"args": (list(ON_A_LINE).index(name),), "bounds": (ON_A_LINE[name][1], INF)}
    return function(KEY, potential, 2.0, method="projected_malt", **options)


@pytest.mark.parametrize("name", list(ON_A_LINE)[:7])
def test_laws_with_one_bound(name):
    assert_law(on_a_line(name).draws, ON_A_LINE[name][2])


@pytest.mark.parametrize("name", list(ON_A_LINE)[7:])
def test_an_improper_target_with_a_bound_is_refused(name):
    with pytest.raises(ValueError, match="improper"):
        on_a_line(name)


def test_an_unknown_variance_with_the_defaults():
    assert_mean(sample(KEY, ON_A_LINE["unknown variance"][0], 1.0, bounds=(0, INF)).draws, 1)


@pytest.mark.parametrize("bounds", [(-1e7, 1e7), (-1e7, 3e7), (-1e30, 1e30)])
def test_bounds_far_from_the_mass_cost_no_precision(bounds):
    result = sample(KEY, bowl, 0.0, args=(2.0,), bounds=bounds)
    assert_law(result.draws, stats.norm(2))
    assert len(np.unique(result.draws)) > result.draws.size / 2


@pytest.mark.slow
def test_an_anchor_is_kept_by_a_kernel_and_by_a_checkpoint(tmp_path):
    name = "narrow and large"
    kernel, chains = on_a_line(name, jax_plmc.warmup)
    assert_law(jax_plmc.run(KEY, kernel, chains, 100, thin=5).draws, ON_A_LINE[name][2])
    first, second = (on_a_line(name, checkpoint=tmp_path) for _ in "12")
    np.testing.assert_array_equal(first.draws, second.draws)
    lp = second.to_arviz().sample_stats["lp"]
    np.testing.assert_allclose(lp, -(((first.draws - 1e4) / 0.1) ** 2) / 2, atol=1e-3)


def test_an_interval_that_holds_few_floats_warns():
    def potential(t):
        return 8 * (t - 1e7 - 2) ** 2

    text = with_warnings(sample, KEY, potential, 1e7 + 2, bounds=(1e7, 1e7 + 4))[1]
    assert "resolved in float32" in text


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_mass_within_rounding_of_a_bound_warns_and_a_mild_pole_does_not(sign):
    def run(power):
        options = {"args": (power, sign), "bounds": sorted([0, sign]), "tempering": True}
        return sample(
            KEY, lambda p, power, sign: power * jnp.log(1 - sign * p), sign / 2, **options
        )

    for power in (0.95, 0.66):  # The second loses a quarter of a percent.
        text = with_warnings(run, power)[1]
        assert "within rounding of a bound" in text and "float32" in text
    result = run(0.5)
    assert abs(result.log_z - np.log(2)) < 4 * result.log_z_error


@pytest.mark.parametrize("bounds", [[(-1, 1), (10, 20)], ([-1, 1], [10, 20]), [(0, None), (1, 20)]])
def test_bounds_that_read_two_ways_warn_and_keep_their_meaning(bounds):
    def starts(bounds):
        return Problem.of(KEY, bowl, (), np.array([0.5, 15]), Settings(), bounds=bounds)

    problem, text = with_warnings(starts, bounds)
    assert "(lower, upper)" in text and problem.layout.bounds.upper == tuple(bounds[1])
    assert starts((np.array([-1, 1]), np.array([10, 20]))).layout.bounds.lower == (-1, 1)
    assert starts(([-1, 0], [1, 20])).layout.bounds.lower == (-1, 0)  # The start settles it.


@pytest.mark.slow
def test_tempering_behind_a_wall():
    result = sample(KEY, lambda x: jnp.where(x > 0, x, INF).sum(), np.ones(1), tempering=True)
    assert_law(result.draws[..., 0], stats.expon())
    assert abs(result.log_z) < 4 * result.log_z_error
