"""The plan of the run, and of a further round, on made-up figures."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jax_plmc._sample import lengths
from jax_plmc._sample.options import Request

REQUEST = Request(num_draws=100, min_ess=10_000, insist=True)


@pytest.mark.parametrize("time", [1.0, 20.0, 300.0])
def test_the_thinning_just_reaches_min_ess_on_an_autoregression(time):
    _, thin = lengths.burn_in_and_thinning(time, 10**6, REQUEST, chains=256)
    correlation = np.exp(-2 / time * np.array([thin, thin / 2]))
    ess, with_half = 256 * 100 * (1 - correlation) / (1 + correlation)
    assert ess > 10_000 and (thin == 1 or with_half < 10_000)


def test_the_run_keeps_to_its_budget_and_to_the_users_thinning():
    burn_in, thin = lengths.burn_in_and_thinning(1e5, 3000, REQUEST, chains=256)
    assert burn_in == 1000 and burn_in + 100 * thin <= 3000
    asked = REQUEST._replace(thin=7, burn_in=50)
    assert lengths.burn_in_and_thinning(1e5, 3000, asked, chains=256) == (1050, 7)


@pytest.mark.parametrize(
    ("ess", "unmixed", "most", "factor"),
    [
        (10_000, False, 99, None),
        (4000, False, 99, 3),
        (1, False, 99, 16),
        (4000, False, 2, 2),
        (4000, False, 1.05, None),
        (10_000, True, 99, 2),
        (4000, True, 99, 3),
    ],
)
def test_a_run_grows_with_what_it_lacks(ess, unmixed, most, factor):
    assert lengths.growth(REQUEST, ess, unmixed, most) == factor


def test_a_min_ess_that_was_lowered_to_fit_the_draws_is_not_insisted_on():
    assert lengths.growth(REQUEST._replace(insist=False), 4000, False, 99) is None


@given(st.integers(2, 200), st.integers(1, 50), st.floats(1.1, 16))
def test_a_further_round_keeps_some_old_draws_unless_it_starts_afresh(draws, thin, factor):
    steps = draws * thin
    afresh = lengths.further_lengths(draws, steps, factor, afresh=True)
    assert afresh.num_draws == draws and afresh.num_steps >= factor * steps
    more = lengths.further_lengths(draws, steps, factor, afresh=False)
    assert 0 < more.num_draws < draws and more.thin == afresh.thin


def effective_share(spacing):
    """Of an autoregression's draws, so many autocorrelation times apart."""
    correlation = np.exp(-2 * spacing)
    return (1 - correlation) / (1 + correlation)


@pytest.mark.parametrize("spacing", [0.1, 0.6, 0.9])
def test_a_run_whose_draws_are_nearly_all_effective_grows_by_more(spacing):
    draws = 12_500
    factor = lengths.growth(REQUEST, draws * effective_share(spacing), False, 99, draws)
    assert draws * effective_share(factor * spacing) > REQUEST.min_ess


@pytest.mark.parametrize("time", [1.0, 2.5, 7.0, 40.0])
def test_few_chains_reach_min_ess_and_do_not_overshoot_it(time):
    request = Request(num_draws=252, min_ess=2500, insist=True, raised=True)
    request = lengths.affordable(request, SimpleNamespace(affordable_ess=1e4, entry_time=time), 16)
    _, thin = lengths.burn_in_and_thinning(time, 10**6, request, chains=16)
    assert 2500 < 16 * request.num_draws * effective_share(thin / time) < 1.5 * 2500


def test_a_slow_direction_lengthens_only_the_burn_in():
    burn_in, thin = lengths.burn_in_and_thinning(20.0, 10**6, REQUEST, 256)
    assert lengths.burn_in_and_thinning(20.0, 10**6, REQUEST, 256, slowest=60.0) == (
        3 * burn_in,
        thin,
    )
