"""`sample` with nothing tuned. It promises 0.05 sd in each mean and 5% in each sd, or a warning."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import posteriors
import pytest
import scipy
from common import (
    KEY,
    QUARTIC_SECOND_MOMENT,
    assert_same,
    bowl,
    quartic,
    square,
    with_warnings,
    z_score,
)

import jax_plmc
from jax_plmc import Chains, sample, targets
from jax_plmc._sample import eager

slow = pytest.mark.slow
QUARTIC_SD = QUARTIC_SECOND_MOMENT**0.5
SCALES = np.array([1e-4, 1e4], np.float32)
LOG_GAMMA = scipy.special.digamma(2), scipy.special.polygamma(1, 2) ** 0.5
WELL_SD = targets.double_well(2).second_moment[0] ** 0.5

PLANE = {  # Potentials on the plane, with their exact means and sds.
    "double well": (targets.double_well(2).potential, 0, WELL_SD),
    "singular Hessian": (quartic, 0, QUARTIC_SD),
    "NaN gradient at the start": (lambda x: jnp.sum(jnp.sqrt(x**2) ** 4) / 4, 0, QUARTIC_SD),
    "badly scaled": (lambda x: quartic(x / SCALES - 30), 30 * SCALES, QUARTIC_SD * SCALES),
    "exponential": (lambda x: jnp.sum(jnp.exp(x + 20) - 2 * x), LOG_GAMMA[0] - 20, LOG_GAMMA[1]),
    "stiff": (lambda x: bowl(1e3 * (x[0] - x[1])) + bowl(x[0] + x[1] - 100), 50, 0.5),
    "banana": (lambda x: bowl(x[0]) + bowl(x[1] - x[0] ** 2 / 2), [0, 0.5], [1, 1.5**0.5]),
    "funnel": (lambda x: x[0] ** 2 / 18 + x[0] / 2 + bowl(x[1]) * jnp.exp(-x[0]), None, None),
    "cauchy": (lambda x: jnp.sum(jnp.log1p(x**2)), None, None),
    "two modes": (
        lambda x: -jnp.logaddexp(np.log(0.3) - bowl(x, -6), np.log(0.7) - bowl(x, 6)),
        None,
        None,
    ),
    "flipped": (lambda x: -bowl(x), None, None),
    "flipped well": (lambda x: -targets.double_well(2).potential(x), None, None),
    "unused entry": (lambda x: bowl(x[0]), None, None),
    "level line": (lambda x: bowl(x[0] - 2 * x[1]), None, None),
    "one-sided": (lambda x: jnp.sum(jnp.exp(x)), None, None),
    "linear": (jnp.sum, None, None),
}


def plane(x, which):
    """All of the above as one function, so that they share their compilations."""
    return jax.lax.switch(which, [potential for potential, *_ in PLANE.values()], x)


def on_plane(name, start=(0, 0), function=sample, **options):
    start = start if isinstance(start, Chains) else np.float32(start)
    return function(KEY, plane, start, args=(list(PLANE).index(name),), **options)


def assert_accurate(result, mean, sd):
    draws = np.asarray(result.draws)
    assert np.abs((draws.mean(axis=(0, 1), dtype=float) - mean) / sd).max() < 0.05
    assert np.abs(draws.std(axis=(0, 1), dtype=float) / sd - 1).max() < 0.05


@pytest.mark.parametrize("name", [name for name, (_, mean, _) in PLANE.items() if mean is not None])
def test_awkward_targets_from_zeros(name):
    result = on_plane(name)
    assert_accurate(result, *PLANE[name][1:])
    assert result.bias <= 0.02 and result.projection_rate < 1e-3
    assert "nested R-hat" in result.summary()


@pytest.mark.parametrize("start", [(1e6, -1e6), (1e-20, 0)])
def test_a_start_at_the_wrong_scale(start):
    assert_accurate(on_plane("double well", start), 0, WELL_SD)


def test_a_few_runaway_chains():
    start = np.random.default_rng(0).normal(size=(1024, 2))
    start[:3] = [[1e4, 0], [1e8, 1e8], [1e30, 0]]
    assert_accurate(on_plane("double well", Chains(start)), 0, WELL_SD)


@pytest.mark.parametrize(
    ("name", "start", "options", "message"),
    [
        ("funnel", (0, 0), {"method": "projected_lm"}, "did not settle"),
        ("cauchy", (0, 0), {}, "heavy tails"),
        ("two modes", (0, 0), {"tempering": False}, "another mode"),
        ("two modes", (-6, -6), {"method": "projected_lm"}, "mode, near x[0] = 6, x[1] = 6,"),
        ("two modes", Chains(np.tile([[-6.0], [6.0]], (512, 2))), {"tempering": False}, "mode"),
    ],
)
def test_hard_targets_warn(name, start, options, message):
    assert message in with_warnings(on_plane, name, start, max_steps=5000, **options)[1]


@pytest.mark.parametrize("name", list(PLANE)[-6:])
def test_improper_targets_are_refused(name):
    with pytest.raises(ValueError, match=r"improper.*negative log density"):
        on_plane(name)


@pytest.mark.slow
def test_the_tuned_ball_stops_a_runaway_and_leaves_the_mass_alone():
    """An exact kernel cannot blow up, and has a far wider ball."""
    kernel, chains = on_plane("double well", function=jax_plmc.warmup, method="projected_lm")
    assert kernel.gamma == 3 and chains.positions.shape == (1024, 2)
    start = Chains(chains.positions.at[:10].multiply(1e6))
    result = jax_plmc.run(KEY, kernel, start, 300, burn_in=100, thin=10)
    assert np.abs(result.draws).max() < 4 and result.projection_rate < 1e-4


@slow
def test_fixed_settings_are_kept_and_their_bias_is_reported():
    """The bias is about 0.005 sd, which is no more than the noise of a first, short estimate."""
    fixed = {"step_size": 0.25, "gamma": 3.0, "theta": 5.0}
    frame = {"centre": np.zeros(2), "preconditioner": np.eye(2) / 2}
    result, text = with_warnings(
        on_plane, "singular Hessian", method="plmc", tolerance=0.002, **fixed, **frame
    )
    assert {name: getattr(result.kernel, name) for name in fixed} == fixed
    assert_same({name: getattr(result.kernel, name) for name in frame}, frame)
    assert "step-size bias" in text and result.bias > 0.002


@slow
def test_plmc_shrinks_its_step_to_meet_the_tolerance():
    """On a whitened Gaussian the bias of each sd is known: (1 − h / 2)^(−1/2) − 1."""
    for tolerance in (0.1, 0.01):
        result = on_plane("stiff", method="plmc", gamma=3, tolerance=tolerance)
        assert tolerance / 4 < (1 - result.kernel.step_size / 2) ** -0.5 - 1 < 1.1 * tolerance
        assert result.bias <= tolerance


def test_projected_mala_on_a_pytree_with_options_for_run():
    def potential(p):
        return quartic(p["w"]) + p["s"] - 3 * jnp.log(p["s"])  # s is Gamma(4, 1), behind a wall.

    start, observables = {"w": np.zeros((2, 2)), "s": 1}, {"s": lambda p: p["s"]}
    result = sample(
        KEY,
        potential,
        start,
        method="projected_mala",
        num_chains=256,
        num_draws=50,
        observables=observables,
    )
    assert result.draws["w"].shape == (256, 50, 2, 2) and result.bias == 0
    assert abs(result.means["s"] - 4) < 4 * result.standard_errors["s"]
    assert (
        abs(z_score(np.mean(np.square(result.draws["w"]), axis=(1, 2, 3)), QUARTIC_SECOND_MOMENT))
        < 4
    )


@slow
def test_fewer_chains_than_dimensions():
    scales = np.geomspace(0.01, 100, 40, dtype="f4")
    result = sample(KEY, lambda x: quartic(x / scales), np.zeros(40), num_chains=4, num_draws=2500)
    assert_accurate(result, 0, QUARTIC_SD * scales)


def test_a_checkpoint_keeps_the_warm_up(tmp_path, monkeypatch):
    first = on_plane("double well", checkpoint=tmp_path)
    monkeypatch.delattr(eager, "run_phases")
    assert_same(on_plane("double well", checkpoint=tmp_path), first)
    with pytest.raises(ValueError, match=r"tolerance was 0\.02"):
        on_plane("double well", checkpoint=tmp_path, tolerance=0.01)


def test_the_strict_and_debugging_modes_of_jax_are_no_obstacle():
    with (
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        result = sample(KEY, quartic, np.zeros(2), observables={"x": square})
    assert_accurate(result, 0, QUARTIC_SD)


def test_too_few_draws_warn():
    assert (
        "effective sample size"
        in with_warnings(sample, KEY, bowl, 0.0, num_chains=2, num_draws=20)[1]
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "nuts"}, ValueError, "method='nuts'"),
        ({"tolerance": 0}, ValueError, "tolerance=0"),
        ({"num_draws": -1}, ValueError, "num_draws=-1"),
        ({"num_draws": 10**9}, MemoryError, "thin"),
        ({"num_steps": 10}, TypeError, "unknown option 'num_steps'"),
        ({"min_ess": 10**6, "num_draws": 10}, ValueError, "min_ess=1,000,000 is more than"),
        ({"tempering": "yes"}, TypeError, "tempering must be"),
        ({"tempering": True, "method": "plmc"}, ValueError, "Leave out method"),
        ({"preconditioner": "full"}, ValueError, "dense"),
        ({"potential": square}, ValueError, "must return a scalar"),
        ({"potential": lambda x: jnp.sum(x - jnp.log(x - 1))}, ValueError, "nan at the start"),
    ],
)
def test_bad_input_is_refused_before_the_warm_up(options, error, message):
    with pytest.raises(error, match=message):
        sample(**{"key": KEY, "potential": bowl, "start": np.zeros(2), **options})


@pytest.mark.parametrize(
    ("potential", "gamma"),
    [
        (bowl, 1),
        (quartic, 3),
        (lambda x: x[0] ** 6 + x[1] ** 2, 5),
        (PLANE["cauchy"][0], 1),
        (lambda x: jnp.sum(jnp.cosh(x)), np.inf),
    ],
)
def test_estimate_gamma(potential, gamma):
    assert jax_plmc.estimate_gamma(KEY, potential, np.zeros(2)) == gamma


def test_the_bias_estimate_refuses_a_bad_start():
    kernel = jax_plmc.ula(lambda x: jnp.sum(x - jnp.log(x)), 0.1)
    with pytest.raises(ValueError, match="nan at the start"):
        jax_plmc.estimate_bias(KEY, kernel, Chains(-np.ones((8, 1))))


@pytest.mark.parametrize("step_size", [0.1, 0.5, 1.0])
def test_the_bias_estimate_on_a_gaussian(step_size):
    chains = Chains(np.random.default_rng(0).normal(size=(512, 3)))
    bias = jax_plmc.estimate_bias(KEY, jax_plmc.ula(bowl, step_size), chains)
    truth = (1 - step_size / 2) ** -0.5 - 1
    assert truth / 2 < bias.value < 2 * truth and bias.standard_error < truth / 10
    assert np.all((truth / 2 < bias.sd) & (bias.sd < 2 * truth))


@slow
@pytest.mark.parametrize(
    ("method", "step_size"), [(jax_plmc.plmc, 2**-5), (jax_plmc.projected_lm, 0.04)]
)
def test_the_bias_estimate_on_the_double_well(method, step_size):
    target = targets.double_well(100, 1.0, 4.0)
    kernel = method(target.potential, step_size, gamma=3)
    result, _ = with_warnings(
        jax_plmc.run, KEY, kernel, np.zeros(100), 300, num_chains=512, burn_in=100, thin=2
    )
    truth = abs(
        np.sqrt(np.mean(np.square(result.draws), dtype=float) / target.second_moment[0]) - 1
    )
    assert truth / 2 < jax_plmc.estimate_bias(KEY, kernel, result.chains).value < 2 * truth


@slow
@pytest.mark.parametrize("name", posteriors.MODELS)
def test_public_posteriors(name):
    potential, args, mean, sd = posteriors.load(name)
    result = sample(jax.random.key(0), potential, np.zeros(len(mean)), args=args)
    assert_accurate(result, mean, sd)
    assert float(re.search(r"R-hat at most ([\d.]+)", result.summary(len(mean)))[1]) <= 1.01
