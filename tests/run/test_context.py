"""`PerStep`, `minibatches` and `from_gradient`, against the exact laws of linear chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    KERNELS,
    KEY,
    assert_mean,
    assert_same,
    bowl,
    interrupted_after,
    quartic,
    with_warnings,
    z_score,
)
from scipy import stats

import jax_plmc
from jax_plmc import PerStep, from_gradient, minibatches
from jax_plmc._engine import gpu_plan
from jax_plmc._noise import integers, threefry
from jax_plmc.kernels import Kernel, Scheme

DATA = np.random.default_rng(0).normal(2, 6, 400).astype("f4")
SIZE, H = 8, 0.2
NOISE = DATA.var() / SIZE  # The variance of the gradient below.
VARIANCE = (2 + H * NOISE) / (2 - H)  # Of x′ = x − h (x − batch mean) + √(2h) ξ.
UNADJUSTED = [name for name in KERNELS if name not in ("projected_mala", "projected_malt")]


def of_batch(x, batch):
    return jnp.sum((x - batch.mean()) ** 2) / 2


def batched(shared=False, data=DATA):
    return jax_plmc.ula(of_batch, H, args=(minibatches(data, SIZE, shared),))


def ramp(key, step):
    return 0.5 * step


def follower(y, memory, noise, dynamics):
    """On a unit bowl it jumps to the bowl's centre, so that the draws show the argument."""
    return y - dynamics.gradient(y), memory


def showing(*arguments):
    def potential(x, *centres):
        return bowl(x, jnp.stack(centres))

    return Kernel(Scheme("follower", follower, uses_ball=False), potential, 1e-6, args=arguments)


def uniform(key, step):
    return jax.random.uniform(key)


def test_minibatches_have_their_exact_law_and_their_noise_is_reported():
    options = {"num_chains": 512, "burn_in": 50, "thin": 1}
    result, said = with_warnings(jax_plmc.run, KEY, batched(), 0.0, 450, **options)
    offsets = np.asarray(result.draws) - DATA.mean()
    assert_mean(offsets, 0)
    assert_mean(offsets**2, VARIANCE)
    # One batch for all steps would leave each chain about a centre of its own.
    assert_mean(offsets[:, 20:] * offsets[:, :-20], VARIANCE * (1 - H) ** 20)

    heat = (1 + result.gradient_noise) ** 2 - 1
    assert abs(heat / (H * NOISE / 2) - 1) < 4 * np.sqrt(2 / (64 * 3))
    assert "widens the draws" in said and "minibatch noise" in result.summary()

    kernel = batched(shared=True)
    bias = jax_plmc.estimate_bias(KEY, kernel, result.chains)
    at_half = (2 + H / 2 * NOISE) / (2 - H / 2)
    assert abs(bias.sd - (VARIANCE / at_half - 1)) < 4 * 1.3 * bias.standard_error


def test_the_error_of_a_mean_allows_for_a_shared_batch():
    steps, chains = 4800, 256
    options = {"num_chains": chains, "observables": {"x": lambda x: x}, "moments": True}
    result, _ = with_warnings(jax_plmc.run, KEY, batched(shared=True), 2.0, steps, **options)
    exact = np.sqrt((NOISE + 2 / H / chains) / steps)  # Eleven times that of independent chains.
    low, high = np.sqrt(stats.chi2(11).ppf([1e-4, 1 - 1e-4]) / 11)
    assert low < result.standard_errors["x"] / exact < high
    assert low < result.moments.mcse / exact < high


@pytest.mark.slow
def test_keys_differ_by_chain_step_and_argument_and_not_by_how_a_run_is_cut():
    kernel = showing(PerStep(uniform), PerStep(uniform), PerStep(uniform, shared=True))

    def draws(start, steps, **options):
        result = with_warnings(jax_plmc.run, KEY, kernel, start, steps, thin=1, **options)[0]
        return np.asarray(result.draws), result.chains

    whole, _ = draws(np.zeros(3), 70, num_chains=12)
    own = np.append(whole[..., :2], whole[0, :, 2])
    assert np.ptp(whole[..., 2], axis=0).max() < 1e-6
    assert stats.kstest(own, "uniform").pvalue > 1e-4
    assert np.mean(np.diff(np.sort(own)) < 1e-6) < 0.01

    first, chains = draws(np.zeros(3), 33, num_chains=12)
    np.testing.assert_array_equal(np.concatenate([first, draws(chains, 37)[0]], axis=1), whole)
    np.testing.assert_allclose(
        draws(np.zeros(3), 70, num_chains=12, devices=4)[0], whole, atol=1e-6
    )
    with gpu_plan():
        np.testing.assert_allclose(draws(np.zeros(3), 70, num_chains=5)[0], whole[:5], atol=1e-6)


def test_the_step_count_goes_on_after_a_resume(tmp_path):
    def call(slope=0.5):
        kernel = showing(PerStep(lambda key, step: slope * step))
        options = {"thin": 1, "checkpoint": tmp_path, "checkpoint_interval": 0}
        return jax_plmc.run(KEY, kernel, np.zeros(1), 200, **options)

    with interrupted_after(0):
        call()
    with pytest.raises(ValueError, match="other settings"):
        call(slope=0.25)
    np.testing.assert_array_equal(call().draws[0, :, 0], 0.5 * np.arange(200))


@pytest.mark.parametrize("name", UNADJUSTED)
def test_a_step_sees_this_steps_argument_and_a_gradient_stands_for_its_potential(name):
    def moved(potential, argument):
        kernel = KERNELS[name](potential, 0.1, args=(argument,))
        state = kernel.init({"a": np.float32([0.5, -1])})._replace(step=jnp.int32(6))
        return kernel.move(state._replace(memory=jax.tree.map(jnp.ones_like, state.memory)), noise)

    noise = np.float32([0.3, 0.7])
    gradient = from_gradient(lambda x, c: {"a": x["a"] - c})
    expected = moved(lambda x, c: bowl(x["a"], c), 3.0)[0].position["a"]
    np.testing.assert_allclose(moved(gradient, PerStep(ramp))[0].position["a"], expected, 1e-6)


def test_steps_of_ones_own_loop_draw_new_batches():
    kernel = batched()

    def chain(key):
        def step(state, key):
            return kernel.step(key, state)[0], None

        return jax.lax.scan(step, kernel.init(0.0), jax.random.split(key, 40))[0].position

    ends = jax.jit(jax.vmap(chain))(jax.random.split(KEY, 4096))
    assert abs(z_score((ends - DATA.mean()) ** 2, VARIANCE)) < 4


@pytest.mark.slow
def test_a_run_has_the_derivative_of_its_own_mean_under_jit_vmap_and_grad():
    def mean_at_the_end(scale):
        gradient = from_gradient(lambda x, batch, t: x - batch.mean() - scale * t)
        rows = minibatches(scale * np.ones(9, "f4"), 3)
        # The root has no value at the masked steps after the last.
        args = rows, PerStep(lambda key, step: jnp.sqrt(4.0 - step))
        kernel = jax_plmc.ula(gradient, H, args=args)
        return jax_plmc.run(KEY, kernel, 0.0, 5, num_chains=2).draws.mean()

    exact = sum(H * (1 - H) ** (4 - n) * (1 + np.sqrt(4 - n)) for n in range(5))
    slopes = jax.jit(jax.vmap(jax.grad(mean_at_the_end)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(slopes, exact, rtol=1e-5)


def test_a_gradient_alone_gets_the_jacobian_of_its_bounds():
    kernel = jax_plmc.projected_lm(
        from_gradient(lambda x: 1 - 4 / x), 0.02, gamma=1, bounds=(0, None)
    )
    result = jax_plmc.run(KEY, kernel, 1.0, 300, num_chains=4096)
    assert_mean(result.draws, 5)  # Of Gamma(5).
    assert not hasattr(result.to_arviz(), "sample_stats")  # It has no log density to give.


def test_rows_are_uniform_and_stay_together_in_large_data():
    rows = np.arange(2**19, dtype=np.float32)
    argument = minibatches({"x": np.stack([rows, -rows], axis=1), "y": rows.astype("i4")}, 4096)
    batch = argument.function(jax.random.key(0), 0)
    assert_same(np.asarray(batch["x"]), np.stack([batch["y"], -batch["y"]], axis=1).astype("f4"))
    assert stats.kstest(batch["y"], "uniform", (0, len(rows))).pvalue > 1e-4


@pytest.mark.parametrize("below", [1, 3, 10**6, 2**31 - 1])
def test_an_integer_is_the_floor_of_a_64_bit_fraction(below):
    words = threefry(KEY[:, None], (np.arange(500, dtype=np.uint32), np.uint32(0)))
    exact = [(int(a) << 32 | int(b)) * below >> 64 for a, b in zip(*words, strict=True)]
    assert integers(KEY, 500, below).tolist() == exact


def test_what_needs_an_exact_potential_refuses_and_says_what_to_use():
    for potential, args in ((bowl, (PerStep(ramp),)), (from_gradient(lambda x: x), ())):
        for call in (KERNELS["projected_mala"], KERNELS["projected_malt"]):
            with pytest.raises(ValueError, match=r"Metropolis test .* plmc or projected_kinetic"):
                call(potential, 0.1, args=args)
        for call in (jax_plmc.sample, jax_plmc.warmup):
            with pytest.raises(ValueError, match=r"one fixed potential, .* Use run"):
                call(KEY, potential, 0.0, args=args)

    annealed = jax_plmc.ula(bowl, 0.1, args=(PerStep(ramp),))
    with pytest.raises(ValueError, match="still changes with the step count"):
        jax_plmc.estimate_bias(KEY, annealed, jax_plmc.Chains(np.zeros(4)))
    with pytest.raises(ValueError, match="follows the step count"):
        jax_plmc.studies.weak_errors(KEY, annealed, 0.0, [0.2], {"x": bowl}, time=1)
    needs_value = Scheme(
        "value", lambda y, memory, noise, dynamics: (y * dynamics.potential(y), ())
    )
    kernel = Kernel(needs_value, from_gradient(lambda x: x), 0.1)
    with pytest.raises(ValueError, match=r"dynamics\.gradient"):
        kernel.step(KEY, kernel.init(0.0))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: minibatches((DATA, DATA[1:]), 4), ValueError, "same number of rows"),
        (lambda: minibatches(DATA, 401), ValueError, "400 rows"),
        (lambda: minibatches(DATA, 0), ValueError, "size must be at least 1"),
        (lambda: minibatches(np.array(["a"]), 1), TypeError, "arrays of numbers"),
        (lambda: PerStep(3.0), TypeError, r"function of \(key, step\)"),
        (lambda: PerStep(ramp, shared="yes"), TypeError, "True or False"),
        (lambda: from_gradient(quartic)(1.0), TypeError, "has no value"),
        (
            lambda: jax_plmc.ula(from_gradient(quartic), H).init(DATA),
            ValueError,
            "like the position",
        ),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_columns_that_are_batched_apart_warn():
    args = minibatches(DATA, 4), minibatches(-DATA, 4)
    assert "Pass them together" in with_warnings(jax_plmc.ula, bowl, H, args=args)[1]
