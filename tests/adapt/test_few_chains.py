"""The least effective sample size of few long chains, on autoregressions whose own is known."""

import numpy as np
import pytest
import scipy

from jax_plmc._findings import review

CHAINS, DRAWS, DIM = 16, 400, 200


def autoregressions(memory):
    """Return draws, and the effective sample size of each entry."""
    noise = np.random.default_rng(0).normal(size=(CHAINS, 2 * DRAWS, DIM))
    draws = scipy.signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise, axis=1)
    return draws[:, DRAWS:], CHAINS * DRAWS * (1 - memory) / (1 + memory)


def test_the_worst_of_many_like_entries_is_not_mistaken_for_a_slow_one():
    draws, ess = autoregressions(0.3)
    plain = review(draws, None, 0).ess
    assert plain < review(draws, None, ess).ess < ess


@pytest.mark.parametrize("memory", [0.6, 0.9, 0.99])
def test_the_second_measurement_does_not_hide_one_slow_entry(memory):
    draws, _ = autoregressions(0.0)
    slow, ess = autoregressions(memory)
    draws[..., 7] = slow[..., 7]
    with_noise = 1 + 4 * (2 / 64) ** 0.5  # Four standard errors of a variance, from 64 pieces.
    first = review(draws, None, 0).ess
    assert review(draws, None, np.inf).ess <= max(first, with_noise * ess)
