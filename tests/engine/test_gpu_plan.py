"""What a CPU can show of the GPU's plan: its draws, its programs, its data and its budgets."""

import functools
import gc
import re
import threading

import gpu_compile
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from common import KERNELS, KEY, assert_mean, bowl, quartic, square, with_warnings
from gpu_plan import jobs_of, traffic

import jax_plmc
from jax_plmc._engine import Ensemble, Placement, ensemble, gpu_plan, memory, plan, programs, whole
from jax_plmc._potential import Potential
from jax_plmc._sample.chains import started
from jax_plmc._sample.options import Settings
from jax_plmc._sample.problem import Problem
from jax_plmc._space import Geometry, Layout
from jax_plmc._storage import identity
from jax_plmc._tracing import Static
from jax_plmc.benchmark._cases import logistic_data, logistic_potential
from jax_plmc.kernels import PROJECTED_MALT, Trajectory, Tuning


@pytest.fixture
def gpu_plans(monkeypatch):
    """Make the driver plan as it does for a GPU, and collect the plans."""
    plans = []

    def for_gpu(cost, chains, draws, platform, *rest, **options):
        plans.append(plan.make_plan(cost, chains, draws, "gpu", *rest, **options))
        return plans[-1]

    for module in (ensemble, whole):
        monkeypatch.setattr(module, "make_plan", for_gpu)
    return plans


def short_run(name, key=KEY, step_size=0.01):
    kernel = KERNELS[name](
        quartic, step_size, centre=np.zeros(3, "f4"), preconditioner=np.eye(3, dtype="f4") / 2
    )
    options = {"num_chains": 64, "burn_in": 5, "thin": 7, "observables": {"square": square}}
    return jax_plmc.run(key, kernel, np.zeros(3, np.float32), 40, **options)


@pytest.mark.parametrize("name", KERNELS)
def test_run_lowers_for_cuda(name, gpu_plans, x64):
    """With x64 on, so that a stray float64 would show."""

    def leaves(key, step_size):
        return jax.tree.leaves(short_run(name, key, step_size))

    text = jax.export.export(jax.jit(leaves), platforms=["cuda"])(
        KEY, np.float32(0.01)
    ).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"callback|custom_call|xla_cpu|xf64>|infeed|outfeed", text)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)
    choices = [(p.compiler_options, p.cpu, p.chains_last) for p in gpu_plans]
    assert choices and not any(map(any, choices))


@pytest.mark.parametrize("start", [0, 1e25])
def test_the_gpu_plan_gives_the_draws_of_the_cpu_plan(request, start):
    """The ball is tight, so that steps with and without a projection both occur."""
    kernel = jax_plmc.projected_lm(quartic, 0.01, gamma=3, theta=0.7, preconditioner=np.eye(3))
    call = functools.partial(
        jax_plmc.run, KEY, kernel, np.full(3, start), 99, num_chains=64, thin=7
    )
    expected = with_warnings(call)[0]
    plans = request.getfixturevalue("gpu_plans")
    result = with_warnings(call)[0]
    np.testing.assert_allclose(result.draws, expected.draws, atol=1e-5)
    assert 0 < result.projection_rate == pytest.approx(float(expected.projection_rate))
    assert plans and not plans[0].compiler_options


@pytest.mark.parametrize("leapfrogs", [3, 32])
def test_an_unrolled_trajectory_is_the_same_trajectory(leapfrogs):
    kernel = jax_plmc.projected_malt(quartic, 0.05, gamma=3, num_leapfrogs=leapfrogs)
    call = functools.partial(jax_plmc.run, KEY, kernel, np.ones(3), 3, num_chains=8, thin=1)
    expected = call()
    with gpu_plan():
        np.testing.assert_allclose(call().draws, expected.draws, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 3])
def test_draws_that_come_in_pieces_are_whole(devices, monkeypatch):
    """The run takes several calls of a tile that the last chains do not fill."""
    monkeypatch.setattr(plan, "_FULL_GPU", 1)
    options = {"num_chains": 200, "num_draws": 150, "method": "projected_mala", "devices": devices}
    with gpu_plan():
        result = jax_plmc.sample(KEY, bowl, np.zeros(2), **options)
    draws = np.asarray(result.draws)
    np.testing.assert_array_equal(draws[:, -1], result.chains.positions)
    assert len(np.unique(draws[:, -1], axis=0)) == 200
    assert_mean(draws**2, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call", [gpu_compile.double_well, gpu_compile.logistic, gpu_compile.funnel]
)
def test_a_default_sample_compiles_five_programs_at_most(call, compilations):
    programs._PROGRAMS.clear()
    jax.clear_caches()
    with gpu_plan():
        call(KEY)
    assert 2 <= len(compilations) <= 5


@pytest.mark.slow
def test_sample_fetches_little_but_its_draws(monkeypatch):
    monkeypatch.setattr("jax_plmc._run.chunks._CHUNK_SECONDS", 1e3)  # As on a fast device.
    result, _, fetched = traffic(lambda: gpu_compile.double_well(KEY))
    assert result.draws.nbytes < fetched <= 2 * result.draws.nbytes
    assert result.num_gradients < 3e5  # A warm-up as wide as the run would take twice that.


def test_a_gpu_takes_its_batches_one_at_a_time():
    with gpu_plan():
        threads = Placement(None).map(lambda _: threading.get_ident(), range(4))
    assert threads == [threading.get_ident()] * 4


def problem_of(potential, dim, **options):
    return Problem.of(KEY, potential, (), np.zeros(dim), Settings(), **options)


@pytest.mark.parametrize("dim", [50, 200])
def test_a_longer_trajectory_a_new_fit_and_more_chains_share_the_windows_program(dim):
    def window(leapfrogs, rank, chains):
        geometry = Geometry(
            np.zeros(dim), np.ones(dim), None, np.eye(rank, dim), np.full(rank, 2.0)
        )
        trajectory = Trajectory(leapfrogs, 10.0)
        tuning = Tuning(PROJECTED_MALT, geometry, 0.1, parameters=trajectory)
        job = problem.job(KEY, tuning, np.zeros((chains, dim), "f4"), 32, thin=1, window=True)
        y = np.random.default_rng(0).normal(size=dim)
        np.testing.assert_allclose(job.stepper.map.forward(y), geometry.forward(y), atol=1e-6)
        return started(job, problem)._advance

    with gpu_plan():
        problem = problem_of(bowl, dim)
        assert window(2, 8, 64) is window(32, 16, 128)


def test_the_run_and_a_very_long_window_know_their_trajectorys_length():
    tuning = Tuning(PROJECTED_MALT, Geometry(), 0.1, parameters=Trajectory(8, 10.0))
    x = np.zeros((64, 2), "f4")
    with gpu_plan():
        job = functools.partial(problem_of(bowl, 2).job, KEY, tuning, x)
    jobs = job(32), job(10**5, window=True), job(32, window=True)
    fixed = [isinstance(job.stepper.parameters.num_leapfrogs, Static) for job in jobs]
    assert fixed == [True, True, False]


def test_budgets_follow_the_device(monkeypatch):
    design = np.zeros((5000, 20), "f4")

    def effort():
        return problem_of(lambda w: bowl(design @ w), 20).budget(dense=True).cheap

    on_cpu = effort()
    with gpu_plan():
        on_t4 = effort()
        monkeypatch.setattr(memory, "limit_of", lambda _: 60e9)
        assert 50 * on_cpu < 5 * on_t4 == pytest.approx(effort())


@pytest.mark.slow
@pytest.mark.parametrize("on_gpu", [False, True])
def test_a_gpu_keeps_the_draws_that_a_cpu_cannot_afford(on_gpu, monkeypatch):
    monkeypatch.setattr("jax_plmc._adapt.budget._CHEAP", 3e7)
    call = functools.partial(gpu_compile.logistic, KEY)
    result = jobs_of(call)[0] if on_gpu else call()
    assert result.draws.shape[1] == (100 if on_gpu else 32)


def closed_over(design, labels):
    """It reads the float64 design twice, and JAX converts it each time."""
    return lambda w: logistic_potential(w, design, labels) + 1e-3 * jnp.mean(design @ w), ()


def with_own_derivative(design, labels):
    def potential(w, design):
        @jax.custom_jvp
        def logits(w):
            return design @ w

        logits.defjvp(lambda w, dw: (design @ w[0], design @ dw[0]))
        return bowl(w) + bowl(logits(w))

    return potential, (design,)


@pytest.mark.parametrize(
    "write", [lambda *data: (logistic_potential, data), closed_over, with_own_derivative]
)
def test_both_traces_share_the_data(write):
    potential, args = write(*logistic_data(7, "float64"))
    energy = Potential(potential, args).trace(Layout.of(np.zeros(7)))
    assert [np.shape(leaf) for leaf in jax.tree.leaves(energy)].count((1000, 7)) == 1


def test_arrays_that_differ_in_one_entry_stay_apart():
    a = np.zeros(5000, "f4")
    b = np.where(np.arange(5000) == 1, np.float32(3), a)
    energy = Potential(lambda x, a, b: x * jnp.sum(b - a), (a, b)).trace(Layout.of(0.0))
    assert energy.value(np.ones(1, "f4")) == 3


@pytest.mark.parametrize(
    "whole_call", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["run", "sample"]
)
def test_the_data_are_on_the_device_once_and_leave_it(whole_call, tmp_path, monkeypatch):
    """With a checkpoint, and bounds so wide that the warm-up traces U again."""
    data, copies = logistic_data(7, "float64"), []

    def count():
        held = [a for a in jax.live_arrays() if a.shape == data[0].shape]
        return len({a.unsafe_buffer_pointer() for a in held})

    def counting(function):
        def counted(*args):
            output = function(*args)
            copies.append(count())
            return output

        return counted

    monkeypatch.setattr(Ensemble, "advance", counting(Ensemble.advance))
    monkeypatch.setattr(identity, "_values_near", counting(identity._values_near))
    options = {"num_chains": 64, "checkpoint": tmp_path}
    with gpu_plan():
        if whole_call:
            options |= {"args": data, "bounds": (-1e7, 1e7), "method": "projected_malt"}
            result = jax_plmc.sample(KEY, logistic_potential, np.zeros(7), **options)
        else:
            kernel = jax_plmc.ula(logistic_potential, 1e-3, args=data)
            result = jax_plmc.run(KEY, kernel, np.zeros(7), 20, **options)
    gc.collect()
    assert max(copies) == 1 and count() == 0 and result.draws.shape[0] == 64
