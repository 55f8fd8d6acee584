"""Programs as XLA compiles them for two GPUs. It needs the `cuda-compiler` extra, and no GPU."""

import importlib.util
import re

import gpu_counts
import jax
import numpy as np
import pytest
from common import KERNELS, KEY, bowl, quartic
from gpu_counts import GPUS, job_of, loop_of, step_counts

import jax_plmc
from jax_plmc._engine import evaluator
from jax_plmc._findings import moments
from jax_plmc._sample import chains, method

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


@pytest.mark.parametrize("gpu", GPUS)
@pytest.mark.parametrize("name", KERNELS)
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
        text = loop_of(job, "A100")[0]
    precisions = set(re.findall(r'operand_precision"?[:=][\[{]([^\]}]*)', text))
    assert precisions
    assert all(p.lower().count("highest") == 2 for p in precisions) == (chosen is None)


def test_the_programs_of_sample_and_of_tempering_compile(monkeypatch):
    monkeypatch.setattr("jax_plmc._sample.chains._COMPILATION", 0)  # A GPU has no windows in NumPy.
    jobs, started = {}, chains.started

    def watched(job, *rest):
        jobs[job.stepper.scheme.name] = job
        return started(job, *rest)

    for module in (chains, method):
        monkeypatch.setattr(module, "started", watched)
    for tempering in (False, True):
        jax_plmc.sample(KEY, bowl, np.zeros(2), tempering=tempering)
    assert len(jobs) == 4
    for gpu in GPUS:
        for job in jobs.values():
            assert step_counts(*loop_of(job, gpu)).launches > 0
        points = np.zeros((32, 2), "f4")
        for function, arguments in [
            (evaluator._evaluate, (job.stepper.energy.value_and_gradient, points)),
            (moments._on_device, (np.zeros((64, 100, 2), "f4"), points[0])),
        ]:
            assert "fusion" in gpu_counts.compiled(function, arguments, gpu)
