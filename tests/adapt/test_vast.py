"""The rules for positions whose entries far outnumber the draws, on made-up draws."""

import numpy as np
import pytest

from jax_plmc._adapt import mixing_in, refit
from jax_plmc._adapt.coupling.cloud import Cloud
from jax_plmc._findings import failed, review
from jax_plmc._space import Geometry

DIM = 20_000
UNIT = Geometry(np.zeros(DIM), np.ones(DIM))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def unmixed(rng, dim=DIM):
    """Return the rows of 16 chains that have hardly moved."""
    return rng.standard_normal((16, dim)).repeat(4, axis=0) + 0.05 * rng.standard_normal((64, dim))


def test_like_entries_keep_like_scales_and_an_odd_one_gets_its_own(rng):
    scales = np.append(0.01, np.ones(DIM - 1))
    z = unmixed(rng)
    fitted, _ = refit(UNIT, z * scales, z**3 / scales, None)
    relative = fitted.scale / np.median(fitted.scale)
    by_themselves = (z.var(axis=0) / (z**3).var(axis=0)) ** 0.25
    assert np.log(relative[1:]).std() < np.log(by_themselves).std() / 4
    assert relative[0] < 0.1 and fitted.axes is None


def test_a_direction_that_stands_out_still_gets_an_axis(rng):
    direction = np.full(DIM, DIM**-0.5)
    z = rng.standard_normal((128, DIM))
    along = np.outer(z @ direction, direction)
    fitted, _ = refit(UNIT, z + 299 * along, z + (1 / 300 - 1) * along, None)
    assert abs(fitted.axes[fitted.stretches.argmax()] @ direction) > 0.9


def test_chance_makes_no_hub_and_a_scale_is_one(rng):
    z = unmixed(rng)
    assert Cloud(z, z**3).candidates([], needed=False) == []

    z = rng.standard_normal((128, 3000))
    x = np.hstack([z[:, :1], z[:, 1:] * np.exp(z[:, :1])])
    of_hub = z[:, :1] + np.sum(1 - z[:, 1:] ** 2, axis=1, keepdims=True)
    gradient = np.hstack([of_hub, z[:, 1:] / np.exp(z[:, :1])])
    assert Cloud(x, gradient).candidates([], needed=False) == [0]


def test_independent_draws_count_as_mixed_and_one_stuck_entry_does_not(rng):
    draws = rng.standard_normal((16, 8, DIM), np.float32)
    assert mixing_in(UNIT, draws, 8).settled
    draws[..., 7] = draws[:, :1, 7]
    assert not mixing_in(UNIT, draws, 8).settled


def test_the_verdict_allows_for_chance_and_sees_one_stuck_entry(rng):
    draws = rng.standard_normal((16, 32, 4000), np.float32)
    findings = review(draws, 4, 350).findings
    assert not failed(findings, *findings)
    draws[..., 7] = draws[:, :1, 7]
    assert failed(review(draws, 4, 350).findings, "few_draws")
