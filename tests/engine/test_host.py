import threadpoolctl

from jax_plmc._engine import single_blas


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
