"""Programs as XLA compiles them for two GPUs. It needs the `cuda-compiler` extra, and no GPU."""

import importlib.util
import itertools
import re

import gpu_counts
import jax
import numpy as np
import pytest
from common import KERNELS, bowl, quartic
from gpu_counts import job_of, loop_of, step_counts

import jax_plmc
from jax_plmc._engine import memory

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not importlib.util.find_spec("jax_cuda12_plugin"), reason="needs the cuda-compiler extra"
    ),
]


@pytest.mark.parametrize(("name", "thin"), [("plmc", None), ("projected_lm", 10)])
def test_a_step_on_an_a100_launches_four_kernels_and_copies_nothing(name, thin):
    kernel = KERNELS[name](jax_plmc.targets.double_well(100).potential, 2**-7)
    counts = step_counts(*loop_of(job_of(kernel, 100, 4096, thin), "A100"))
    assert 2 <= counts.launches <= 4 and counts.copies == counts.waits == 0


@pytest.mark.parametrize(("name", "gpu"), [*zip(KERNELS, itertools.cycle(["T4", "H100"]))])
def test_no_step_waits_for_the_host(name, gpu):
    counts = step_counts(*loop_of(job_of(KERNELS[name](quartic, 0.01), 8, 1024), gpu))
    assert counts.launches > 0 and counts.waits == 0


def test_the_count_sees_a_wait():
    def potential(x):
        return bowl(jax.lax.while_loop(lambda y: y[0] > 9, lambda y: y / 2, x))

    assert step_counts(*loop_of(job_of(jax_plmc.ula(potential, 0.1), 2, 64), "A100")).waits >= 1


@pytest.mark.parametrize("chosen", [None, "tensorfloat32"])
def test_a_regression_has_no_tf32_unless_the_user_chose_it(chosen):
    design = np.ones((1000, 32), "f4")
    with jax.default_matmul_precision(chosen):
        job = job_of(jax_plmc.ula(lambda w: bowl(design @ w), 0.1), 32, 1024)
        text = loop_of(job, "A100")[0].as_text()
    precisions = set(re.findall(r'operand_precision"?[:=][\[{]([^\]}]*)', text))
    assert precisions
    assert all(p.lower().count("highest") == 2 for p in precisions) == (chosen is None)


def test_a_trajectory_on_an_a100_launches_36_kernels_at_most_and_copies_nothing():
    kernel = KERNELS["projected_malt"](jax_plmc.targets.double_well(100).potential, 2**-7)
    assert kernel.parameters.num_leapfrogs == 8
    counts = step_counts(*loop_of(job_of(kernel, 100, 4096), "A100"))
    assert 16 <= counts.launches <= 36 and counts.copies == counts.waits == 0


def test_a_step_of_a_ladder_copies_nothing():
    kernel = gpu_counts.tempered(jax_plmc.targets.double_well(100).potential, 100)
    counts = step_counts(*loop_of(job_of(kernel, 100, 1024), "A100"))
    assert counts.launches > 0 and counts.copies == counts.waits == 0


@pytest.mark.long
def test_two_million_rows_fit_a_t4_even_with_tempering():
    sizes = gpu_counts.regression_memory(2_000_000, tempering=True)
    assert {"gradient", "run", "run under jit"} < sizes.keys() and 1e8 < max(sizes.values()) < 8e9


def test_five_gigabytes_of_data_are_held_once():
    sizes = gpu_counts.regression_memory(12_400_000, weights=100)
    assert min(sizes.values()) > 5e9 and max(sizes.values()) < 7.5e9


@pytest.mark.parametrize("deterministic", [False, True])
def test_the_manuals_flag_puts_the_terms_of_an_indexed_sum_in_order(deterministic):
    gradient = jax.vmap(jax.grad(lambda alpha: bowl(alpha[np.arange(900) % 85])))
    options = {"xla_gpu_deterministic_ops": deterministic}
    program = gpu_counts.compiled(gradient, (np.zeros((64, 85), "f4"),), "H100", options)
    assert bool(re.search(r"scatter\(.*unique_indices=true", program.as_text())) == deterministic


def test_two_million_rows_would_not_fit_in_one_tile(monkeypatch):
    monkeypatch.setattr("jax_plmc._engine.memory._T4", 1e15)
    data = np.zeros((2_000_000, 10), "f4"), np.zeros(2_000_000, "f4")
    kernel = jax_plmc.ula(gpu_counts.logistic_potential, 1e-6, args=data)
    assert memory.needed_by(loop_of(job_of(kernel, 10, 1024), "T4")[0]) > 8e9
