import jax
import numpy as np
import threadpoolctl
from common import QUARTIC_SECOND_MOMENT, assert_mean, bowl, evaluator, quartic

from jax_plmc._adapt import begin
from jax_plmc._engine import single_blas
from jax_plmc._sample.on_host import window_on_host
from jax_plmc._space import Geometry


def test_the_threads_of_an_evaluator_keep_a_context_of_float64(monkeypatch):
    monkeypatch.setattr("jax_plmc._engine.evaluator._THREAD_WORK", 1)
    x = np.random.default_rng(0).normal(size=(5000, 3))
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        np.testing.assert_allclose(evaluator(bowl, 3)(x)[1], x, rtol=1e-14)


def test_the_chains_of_a_window_fill_their_batches():
    rows = np.linspace(0, 1, 5500, dtype=np.float32)
    target = evaluator(lambda x: bowl(x[0] * rows - x[1]), 2)
    target(np.zeros((64, 2)))
    assert target.batch < 32
    assert target.gradients == 64


def test_a_window_in_numpy_is_exact_even_with_a_long_step():
    x = np.zeros((1024, 2))
    tuning = begin(Geometry(np.zeros(2), np.ones(2)), x).tuning.but(step_size=0.6)
    window = window_on_host(evaluator(quartic, 2), tuning, np.random.default_rng(0), x, 128)
    assert window.accepted.mean() < 0.9
    assert_mean(window.draws[:, 16:] ** 2, QUARTIC_SECOND_MOMENT)


def blas_threads():
    return {p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"}


def test_blas_gets_its_threads_back_after_overlapping_calls():
    with threadpoolctl.threadpool_limits(2, "blas"):
        assert blas_threads() == {2}
        single_blas.__enter__()
        single_blas.__enter__()
        single_blas.__exit__()
        assert blas_threads() == {1}
        single_blas.__exit__()
        assert blas_threads() == {2}
