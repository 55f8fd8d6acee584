import pickle
import threading

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import KEY, ROOT, assert_same, bowl, finish, start_python
from storage import stored_calls

import jax_plmc


def assert_comes_back(result):
    copy = pickle.loads(pickle.dumps(result))
    assert_same(copy.draws, result.draws)
    assert copy.summary() == result.summary() and copy.kernel.scheme is result.kernel.scheme
    return copy


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"tempering": True, "bounds": (-9, 9)}, marks=pytest.mark.slow)]
)
def test_a_result_of_a_lambda(options):
    result = jax_plmc.sample(KEY, lambda x: bowl(x), np.zeros(2), **options)
    copy = assert_comes_back(result)
    lp = copy.to_arviz().sample_stats["lp"]
    np.testing.assert_allclose(lp, -np.sum(result.draws**2, axis=2) / 2, atol=1e-5)
    assert_same(*(jax_plmc.run(KEY, r.kernel, r.chains, 2).draws for r in (result, copy)))


@pytest.mark.slow
def test_a_result_of_a_model_opens_in_another_process(tmp_path):
    def model(y):
        with numpyro.plate("row", 2):
            numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 1))), obs=y)

    result = jax_plmc.interop.sample_numpyro(KEY, model, np.array([3, 5]))
    ours, theirs = assert_comes_back(result).to_arviz(), result.to_arviz()
    for group in ("posterior", "sample_stats", "log_likelihood", "observed_data"):
        assert ours[group].equals(theirs[group])
    (tmp_path / "result").write_bytes(pickle.dumps(result))
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).to_arviz())"
    assert "log_likelihood" in finish(start_python("-c", script, tmp_path / "result"))


def test_a_potential_that_cannot_be_pickled_costs_only_the_kernel():
    lock = threading.Lock()
    result = jax_plmc.sample(KEY, lambda x: lock and bowl(x), np.zeros(2))
    with pytest.warns(UserWarning, match="cannot be pickled.*keeps its draws"):
        copy = pickle.loads(pickle.dumps(result))
    assert copy.kernel is None and copy.summary() == result.summary()
    np.testing.assert_array_equal(copy.to_arviz().posterior["x"], result.draws)


def test_the_pickles_of_a_release_open_whole_and_their_kernels_go_on():
    """One has a coupling map, and the other bounds and a ladder."""
    for result, summary, next_draws in pickle.loads(
        (ROOT / "tests/data/results.pickle").read_bytes()
    ):
        assert result.summary() == summary
        # Another machine rounds otherwise, which can turn a Metropolis test.
        assert np.isclose(stored_calls.continued(result), next_draws, atol=1e-3).mean() > 0.9
        assert not np.allclose(next_draws[:, 0], result.chains.positions, atol=1e-3)


def test_the_names_in_the_pickles_of_a_release_are_still_known():
    for module, name in (
        ("_geometry", "Geometry"),
        ("_bounds", "Bounds"),
        ("_positions", "Layout"),
    ):
        assert pickle.loads(f"cjax_plmc.{module}\n{name}\n.".encode()) is getattr(
            jax_plmc._space, name
        )
    result = object.__new__(jax_plmc.Result)
    result.__setstate__({"_gradients": 5.0})
    assert result.num_gradients == 5 and result.converged is None
