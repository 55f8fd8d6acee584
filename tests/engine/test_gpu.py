"""Evidence for GPUs: lowering for CUDA, which needs none, and exact values on a real one."""

import functools
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    KERNELS,
    KEY,
    QUARTIC_SECOND_MOMENT,
    assert_same,
    quartic,
    square,
    well,
    with_warnings,
    z_score,
)
from gpu_plan import gpu_plan, recorded, traffic
from kernels.test_accuracy import worst_z

import jax_plmc
from jax_plmc._engine import ensemble, plan, whole


def no_gpu():
    return jax.default_backend() != "gpu"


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


@pytest.mark.parametrize("leapfrogs", [3, 8, 32])
def test_an_unrolled_trajectory_is_the_same_trajectory(leapfrogs):
    kernel = jax_plmc.projected_malt(quartic, 0.05, gamma=3, num_leapfrogs=leapfrogs)
    call = functools.partial(jax_plmc.run, KEY, kernel, np.ones(3), 3, num_chains=8, thin=1)
    expected = call()
    with gpu_plan():
        np.testing.assert_allclose(call().draws, expected.draws, atol=1e-4)


@pytest.mark.slow
def test_sample_seldom_waits_for_the_host_and_fetches_little_but_its_draws():
    target = jax_plmc.targets.double_well(100)
    result, waits, fetched = traffic(lambda: jax_plmc.sample(KEY, target.potential, np.zeros(100)))
    assert 10 < waits <= 40 and result.draws.nbytes < fetched <= 2 * result.draws.nbytes
    assert result.num_gradients < 3e5  # A warm-up as wide as the run would take twice that.
    squares = np.mean(np.square(result.draws), axis=(1, 2))
    assert np.sqrt(squares.mean() / target.second_moment[0]) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_funnel_gets_its_map_on_the_gpu_plan_and_no_window_is_padded():
    def funnel(x):
        return x[0] ** 2 / 18 + jnp.sum(x[1:] ** 2) / jnp.exp(x[0]) / 2 + (len(x) - 1) * x[0] / 2

    results = []
    rules, jobs = recorded(lambda: results.append(jax_plmc.sample(KEY, funnel, np.zeros(10))))
    assert [len(a[2]) for rule, (a, _) in rules.items() if rule.__name__ == "_window"] == [64]
    assert [job.num_chains for job in jobs] == [1024] and "coupling" in repr(results[0].kernel)
    assert abs(z_score(np.mean(np.square(results[0].draws[..., 0]), axis=1), 9)) < 4


@pytest.mark.gpu
@pytest.mark.skipif("no_gpu()", reason="JAX sees no GPU")
class TestOnARealGpu:
    @pytest.mark.parametrize("setting", [(10, 4.0, 2**-7, 768), (100, 1.0, 2**-4, 80)])
    def test_plmc_matches_its_exact_law(self, setting):
        assert worst_z(jax_plmc.plmc(well, setting[2], gamma=3, args=(setting[1],)), setting)[0] < 4

    def test_draws_are_those_of_the_cpu(self):
        result = short_run("plmc")
        assert_same(result, short_run("plmc"))
        with jax.default_device(jax.devices("cpu")[0]):
            np.testing.assert_allclose(result.draws, short_run("plmc").draws, atol=1e-4)

    def test_sample(self):
        result = jax_plmc.sample(KEY, quartic, np.zeros(50))
        assert np.sqrt(np.mean(np.square(result.draws)) / QUARTIC_SECOND_MOMENT) == pytest.approx(
            1, abs=0.02
        )
