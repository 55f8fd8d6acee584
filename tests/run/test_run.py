"""What `run` keeps, what it takes, and how it composes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import KEY, assert_same, bowl, finish, quartic, square, start_python, z_score

import jax_plmc
from jax_plmc import Chains, run
from jax_plmc._engine import programs
from jax_plmc._run import chunks

KERNEL = jax_plmc.plmc(quartic, 0.01, gamma=3, theta=2)
ZEROS = np.zeros(3, np.float32)
FRAME = {"centre": np.array([0.1, 0, -0.1]), "preconditioner": np.eye(3) + np.eye(3, k=-1) / 3}
SCHEDULE = optax.linear_schedule(0.02, 0.005, 700)


def path(steps, kernel=KERNEL, start=ZEROS, key=KEY, **options):
    return run(key, kernel, start, steps, **{"num_chains": 64, "thin": 1, **options})


def test_thinning_and_burn_in_pick_from_the_full_path():
    full = np.asarray(path(1003).draws)
    thinned = path(1003, thin=10)
    assert thinned.draws.shape == (64, 100, 3)
    np.testing.assert_array_equal(thinned.draws, full[:, 9::10])
    np.testing.assert_array_equal(thinned.chains.positions, full[:, -1])
    np.testing.assert_array_equal(path(1003, burn_in=17, thin=7).draws, full[:, 23::7])
    np.testing.assert_array_equal(path(1003, thin=None).draws, full[:, -1:])


@pytest.mark.parametrize(
    "kernel",
    [
        KERNEL,
        jax_plmc.plmc(quartic, SCHEDULE, gamma=3, theta=2),
        jax_plmc.projected_lm(quartic, 0.01, gamma=3, theta=2, **FRAME),
        jax_plmc.projected_mala(quartic, 0.1, gamma=3, theta=2),
        jax_plmc.projected_malt(quartic, 0.1, gamma=3, theta=2, num_leapfrogs=3),
    ],
    ids=["plmc", "schedule", "projected_lm in a frame", "projected_mala", "projected_malt"],
)
def test_a_continued_or_chunked_run_equals_an_unbroken_one(kernel, monkeypatch):
    whole, first = path(1000, kernel), path(400, kernel)
    second = path(600, kernel, first.chains)
    np.testing.assert_array_equal(np.concatenate([first.draws, second.draws], axis=1), whole.draws)
    assert_same(second.chains, whole.chains)
    assert second.chains.step == 1000
    monkeypatch.setattr(chunks, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(chunks, "_FIRST_CHUNK_WORK", 0)
    assert_same(path(1000, kernel), whole)


def test_edited_positions_overrule_what_the_chains_remember():
    kernel = jax_plmc.projected_lm(quartic, 1e-8, gamma=3, theta=2, **FRAME)
    chains = path(10, kernel).chains
    moved = path(1, kernel, Chains(np.ones((64, 3)), chains.step, chains.memory))
    np.testing.assert_allclose(moved.draws, 1, atol=1e-2)


def test_observables_average_every_step_after_burn_in():
    observables = {"square": square, "positive": lambda x: x[0] > 0}
    result = path(500, burn_in=100, thin=None, observables=observables)
    draws = np.float64(path(500).draws)[:, 100:]
    np.testing.assert_allclose(result.means["square"], np.mean(draws**2, axis=(0, 1)), rtol=1e-5)
    assert result.means["positive"] == pytest.approx(np.mean(draws[..., 0] > 0))
    spread = np.mean(draws**2, axis=1).std(axis=0, ddof=1) / 8
    np.testing.assert_allclose(result.standard_errors["square"], spread, rtol=1e-4)
    assert "square[2]" in result.summary()


def test_long_float32_sums_do_not_stall():
    result = run(
        KEY,
        jax_plmc.ula(bowl, 0.1),
        0.0,
        10**6,
        num_chains=32,
        observables={"c": lambda x: 0.1 + 0 * x},
    )
    assert result.means["c"] == pytest.approx(0.1, rel=1e-6)


def test_the_projection_rate_counts_steps_after_burn_in():
    far = np.full(3, 1e6)
    assert path(200, start=far).projection_rate == pytest.approx(1 / 200)
    assert path(200, start=far, burn_in=1).projection_rate == 0


@pytest.mark.parametrize(
    "start", [np.zeros(3, int), np.zeros(3), jnp.zeros(3, jnp.bfloat16), np.zeros(3, np.float16)]
)
def test_any_real_start_runs_in_float32(start):
    assert_same(path(20, start=start), path(20))
    assert path(20, start=start).draws.dtype == np.float32


def test_a_python_number_is_a_position():
    assert_same(path(20, start=1), path(20, start=jnp.array(1.0)))
    assert path(20, start=1.0).draws.shape == (64, 20)


def test_the_start_sets_the_precision(x64):
    kernel = jax_plmc.plmc(bowl, np.float64(0.5), gamma=3, theta=9, args=(np.zeros(3),))
    single, double = (
        np.asarray(path(1, kernel, np.zeros(3, t)).draws) for t in (np.float32, np.float64)
    )
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert np.all(double != double.astype(np.float32))
    np.testing.assert_allclose(single, double, atol=1e-5)


def test_both_kinds_of_key_give_equal_draws_with_two_chains():
    new, old = (
        path(20, key=make(3), num_chains=2).draws for make in (jax.random.key, jax.random.PRNGKey)
    )
    np.testing.assert_array_equal(new, old)
    assert not np.any(new[0] == new[1])


def test_leaves_and_chains_get_uncorrelated_noise():
    kernel = jax_plmc.ula(lambda p: bowl(p["a"]) + bowl(p["b"]), 1.0)  # Each draw is pure noise.
    draws = run(KEY, kernel, {"a": ZEROS, "b": ZEROS}, 20, num_chains=1000, thin=1).draws
    a, b = np.asarray(draws["a"]), np.asarray(draws["b"])
    assert a.shape == (1000, 20, 3)
    for x, y in ((a, b), (a[::2], a[1::2]), (a[:500], a[500:]), (a[1:], b[:-1])):
        assert abs(z_score((x * y).ravel(), 0)) < 4


def test_new_values_need_no_new_compilation(compilations):
    def call(i):
        kernel = jax_plmc.plmc(
            bowl, 0.01 + i / 1e4, gamma=3, theta=3 + i, args=(np.full(3, i / 100),)
        )
        return path(10 + i, kernel, key=np.uint32([0, i]))

    call(0)
    assert compilations
    compilations.clear()
    ends = {np.asarray(call(i).draws)[0, 0, 0] for i in range(1, 51)}
    assert len(ends) == 50 and not compilations


def test_data_is_an_argument_of_the_program():
    kernel = jax_plmc.ula(
        lambda x, data: bowl(x) + x[0] * data[::1000].sum(), 0.1, args=(np.zeros(50_000_000, "f4"),)
    )
    run(KEY, kernel, ZEROS, 2)
    program = programs._PROGRAMS.popitem()[1].compiled.result()
    assert program.memory_analysis().argument_size_in_bytes >= 2e8


@pytest.mark.slow
def test_peak_memory_does_not_grow_with_the_steps():
    script = """
import resource, numpy as np, jax_plmc, common
kernel = jax_plmc.ula(common.bowl, 0.1)
for steps in (10**3, 10**6):
    jax_plmc.run(common.KEY, kernel, np.zeros(4), steps + 10, num_chains=32, burn_in=steps, thin=1)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    short, long = map(int, finish(start_python("-c", script)).split())
    assert long < 1.05 * short  # The path would take 512 MB.


def test_the_bar_changes_nothing(capsys):
    quiet = path(300)
    assert capsys.readouterr().err == ""
    assert_same(path(300, progress=True), quiet)
    shown = capsys.readouterr().err
    assert "300/300" in shown and shown.count("\n") == 1


def test_run_inside_jit_and_vmap():
    def draws(key, step_size):
        kernel = jax_plmc.projected_lm(quartic, step_size, gamma=3, theta=2, **FRAME)
        return path(45, kernel, key=key, burn_in=5, thin=4)

    keys, sizes = jax.random.split(KEY), jnp.array([0.01, 0.02])
    both = jax.jit(jax.vmap(draws))(keys, sizes)
    for i in range(2):
        np.testing.assert_allclose(both.draws[i], draws(keys[i], sizes[i]).draws, atol=1e-5)


def test_the_strict_modes_of_jax_are_no_obstacle(tmp_path):
    kernel = jax_plmc.projected_mala(quartic, 0.1, gamma=3, theta=2, **FRAME)
    options = {"num_chains": 4, "observables": {"positive": lambda x: x > 0}}
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        eager = path(10, kernel, checkpoint=tmp_path, **options)
        traced = jax.jit(lambda: path(10, kernel, **options))()
    np.testing.assert_allclose(eager.draws, traced.draws, atol=1e-5)


def test_run_inside_jit_with_nothing_traced():
    def draws():
        return path(20, num_chains=601).draws  # Three tiles, the last not full.

    np.testing.assert_allclose(jax.jit(draws)(), draws(), atol=1e-6)


def test_grad_through_a_closure_and_the_start():
    def mean(shift, start):
        kernel = jax_plmc.plmc(lambda x: bowl(x, shift), 0.1, gamma=3, theta=9)
        return run(KEY, kernel, start, 10, burn_in=9, observables={"x": jnp.sum}).means["x"]

    np.testing.assert_allclose(jax.grad(mean, (0, 1))(0.5, 0.0), [1 - 0.9**10, 0.9**10], rtol=1e-5)


def test_grad_from_a_far_start_at_an_odd_step():
    def end(step_size):
        kernel = jax_plmc.plmc(quartic, step_size, gamma=3)
        return run(KEY, kernel, Chains(np.full((8, 3), 1e15), 3), 21).draws.sum()

    slope = (jax.jit(end)(0.0101) - jax.jit(end)(0.0099)) / 0.0002
    assert jax.grad(end)(0.01) == pytest.approx(float(slope), rel=1e-2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"thin": 0}, ValueError, "thin=0"),
        ({"thin": 11}, ValueError, "thin=11 keeps no draw"),
        ({"burn_in": 11}, ValueError, "burn_in=11"),
        ({"burn_in": -1}, ValueError, "burn_in=-1"),
        ({"num_chains": 0}, ValueError, "num_chains=0"),
        ({"num_steps": 0}, ValueError, "num_steps=0"),
        ({"num_steps": 2.5}, TypeError, "num_steps=2.5"),
        ({"start": np.zeros(0)}, ValueError, "start is empty"),
        ({"start": {}}, ValueError, "start is empty"),
        ({"start": np.array([0, np.inf])}, ValueError, r"start must be finite.*x\[1\]=inf"),
        ({"start": np.array([1j])}, TypeError, "real numbers"),
        ({"start": Chains(np.zeros((2, 3))), "num_chains": 3}, ValueError, "holds 2 chains"),
        ({"start": Chains([np.zeros(2), np.zeros(3)])}, ValueError, "chain axis"),
        ({"observables": [square]}, TypeError, "map names to functions"),
        ({"kernel": quartic}, TypeError, "call sample"),
        ({"kernel": jax_plmc.ula(square, 0.1)}, ValueError, r"must return a scalar.*\(3,\)"),
        (
            {"kernel": jax_plmc.ula(quartic, optax.linear_schedule(0.1, -0.1, 9))},
            ValueError,
            "step_size.*step 5",
        ),
        (
            {"num_steps": 10**9, "thin": 1, "num_chains": 10**4},
            MemoryError,
            "120,000.0 GB.*thin.*observables",
        ),
        ({"devices": 99}, ValueError, "devices=99"),
        ({"devices": "gpu"}, TypeError, "devices must be"),
    ],
)
def test_bad_input_is_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        run(**{"key": KEY, "kernel": KERNEL, "start": ZEROS, "num_steps": 10, **options})


def test_a_result_and_a_kernel_pickle():
    result, kernel = pickle.loads(pickle.dumps((path(20), KERNEL)))
    assert_same(result, path(20, kernel))


def test_a_whole_float_counts_steps():
    assert path(1e4, thin=1e3).chains.step == 10_000


def test_importing_changes_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import jax_plmc
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "arviz", "numpyro", "blackjax"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a back end has started.
print(len(jax.devices("cpu")), jax_plmc.plots.__name__)
"""
    assert finish(start_python("-c", script)).split() == ["3", "jax_plmc.plots"]


def test_a_short_run_takes_no_more_gradients_than_steps():
    rows = np.linspace(0, 1, 1000, dtype="f4")
    calls = []

    def potential(x):
        jax.debug.callback(calls.append, x)
        return jnp.mean((rows - x) ** 2)

    def calls_in(num_steps):
        calls.clear()
        jax_plmc.run(KEY, jax_plmc.ula(potential, 0.1), 0.0, num_steps)
        return len(calls)

    assert calls_in(13) - calls_in(3) == 10
