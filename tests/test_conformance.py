"""A slice of the generated suite, and two faults that it must catch.

`python benchmarks/conformance` runs all of it.
"""

import inspect

import jax.scipy.stats
import numpyro.distributions as dist
import pytest
from conformance import judge, judge_in_unchecked_float32, laws, names

from jax_plmc._space import Bounds
from jax_plmc.interop._numpyro_model import Model

WITH_A_MOVING_SUPPORT = "hierarchy-18"
SLICE = "potential-gamma", "model-Dirichlet", "levels-1"


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SLICE, WITH_A_MOVING_SUPPORT])
def test_a_slice_is_right(name):
    assert (verdict := judge(name)).outcome == "right", verdict


def test_a_dropped_jacobian_is_caught(monkeypatch):
    monkeypatch.setattr(Bounds, "log_jacobian", lambda self, free: 0.0)
    assert judge("potential-gamma").outcome == "silently wrong"


@pytest.mark.slow
def test_a_frozen_support_is_caught(monkeypatch):
    def frozen(self, position):
        first = self._replay(self.start)
        return {name: dist.biject_to(first[name]["fn"].support)(z) for name, z in position.items()}

    monkeypatch.setattr(Model, "variables", frozen)
    assert judge(WITH_A_MOVING_SUPPORT).outcome == "silently wrong"


def test_every_continuous_law_of_jax_is_there():
    members = inspect.getmembers(jax.scipy.stats, lambda member: hasattr(member, "logpdf"))
    assert {name for name, _ in members} == set(laws.SCIPY) and len(names()) >= 200


@pytest.mark.slow
def test_a_pymc_case_is_right_but_not_in_unchecked_float32():
    pytest.importorskip("pymc")
    name, seed = "pymc-censored-Poisson", 2
    assert judge(name, seed).outcome == "right"
    assert judge_in_unchecked_float32(name, seed).outcome == "silently wrong"
