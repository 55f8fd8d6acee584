"""A gradient that fails where U does not, which the exact kernel takes for a wall."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, bowl, evaluator, with_warnings

from jax_plmc import sample
from jax_plmc._findings import check_edges


def broken_where(gap):
    """Return zero, with a gradient that is NaN wherever `gap` is positive."""
    return jnp.where(gap > 0, 0, 1e-9 * jnp.sqrt(-gap))


def judged(gap, dim, beyond=0.0):
    """Check a normal law's draws, less those where `gap` is positive and U is higher by so much."""

    def potential(x):
        return bowl(x) + broken_where(gap(x)) + jnp.where(gap(x) > 0, beyond, 0)

    draws = np.random.default_rng(0).standard_normal((4096, dim))
    reached = np.array([gap(x) < 0 for x in draws])
    return check_edges(evaluator(potential, dim), draws[reached])["lost_gradient"]


@pytest.mark.parametrize("dim", [2, 30, 1000])
def test_a_lost_tail_is_seen_and_its_entry_named(dim):
    found = judged(lambda x: x[1] - 2.3, dim)
    assert found.failed and found.quoted["entry"] == 1


def test_a_hole_among_the_draws_is_seen():
    assert judged(lambda x: 0.5 - x @ x, 3).failed


def test_a_far_tail_is_negligible():
    assert not judged(lambda x: x[1] - 4.5, 3).failed


@pytest.mark.parametrize("beyond", [30.0, 1e10, np.inf, np.nan])
def test_a_true_wall_is_no_fault(beyond):
    assert not judged(lambda x: x[1] - 1, 3, beyond).failed


def test_sample_warns_of_the_unused_branch_of_a_where():
    result, said = with_warnings(
        sample, KEY, lambda x: bowl(x) + broken_where(x[1] - 2), np.zeros(2)
    )
    assert "gradient is not finite right beside the draws, as in x[1]" in said
    assert not result.converged
