"""A scale whose data hold it away from zero, but leave its logarithm a long, thin tail."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import KEY, assert_mean, bowl, evaluator
from models import hard_targets

import jax_plmc
from jax_plmc._adapt.coupling import Scope, check_necks, refit_coupling, spread_along_tails
from jax_plmc._adapt.coupling.cloud import Cloud
from jax_plmc._adapt.coupling.ends import with_ends
from jax_plmc._adapt.coupling.finish import finished
from jax_plmc._adapt.coupling.locations import _location, with_locations
from jax_plmc._adapt.coupling.regression import fit_entries
from jax_plmc._findings import failed
from jax_plmc._space import Maps, projection_radius

DATA = hard_targets.SHELF_DATA
DEEP = -3.5  # A value of ln τ, about ten of the usual draws' standard deviations out.


def draws_at(levels, rng, centred=True):
    variance = np.exp(2 * levels)[:, None]
    mean = rng.normal(0, np.sqrt((1 + variance) / len(DATA)))
    share = variance / (1 + variance)
    groups = rng.normal(mean + share * (DATA - mean), np.sqrt(share))
    return np.column_stack([levels, mean, groups if centred else (groups - mean) / variance**0.5])


def usual_draws(rng, centred=True):
    """Return as many as a warm-up has, with none from the tail."""
    levels, weights = hard_targets.law_of_the_shelf()
    weights = weights * (levels > -0.9)
    return draws_at(rng.choice(levels, 1024, p=weights / weights.sum()), rng, centred)


def strain(coupling, rng, centred=True):
    """Return how far exact draws from the tail lie in u, in the usual draws' deviations."""
    usual = coupling.backward(usual_draws(rng, centred))[:, 1:]
    deep = coupling.backward(draws_at(np.full(1000, DEEP), rng, centred))[:, 1:]
    return np.sqrt(np.mean(((deep - usual.mean(axis=0)) / usual.std(axis=0)) ** 2))


def test_the_mean_of_the_groups_becomes_a_hub_for_the_sake_of_the_neck():
    rng = np.random.default_rng(0)
    target = evaluator(hard_targets.centred_shelf().potential, 27)
    cloud = Cloud.at(target, usual_draws(rng))
    alone = finished(target, cloud, [0])
    both = with_locations(target, cloud, alone)
    assert both.hubs == [0, 1]
    assert strain(both, rng) < 1.5 < strain(alone, rng)


def test_a_group_that_was_taken_for_the_mean_gives_way_to_it():
    target = evaluator(hard_targets.centred_shelf().potential, 27)
    cloud = Cloud.at(target, usual_draws(np.random.default_rng(0)))
    assert with_locations(target, cloud, finished(target, cloud, [0, 9])).hubs == [0, 1]


def test_the_groups_lead_to_a_mean_whose_own_fit_is_poor():
    rng = np.random.default_rng(0)
    target = evaluator(hard_targets.centred_shelf().potential, 27)
    cloud = Cloud.at(target, usual_draws(rng))
    alone = finished(target, cloud, [0])
    but_the_mean = alone._replace(rates=alone.rates * (np.arange(27) != 1))
    assert _location(target, cloud, but_the_mean, end=(0, -1)) == 1


def test_a_map_levels_off_before_the_far_part_of_its_fit_does_harm():
    rng = np.random.default_rng(0)
    target = evaluator(hard_targets.noncentred_shelf().potential, 27)
    cloud = Cloud.at(target, usual_draws(rng, centred=False))
    fit = fit_entries(cloud, [0, 1])
    ended = with_ends(target, fit, cloud.x)
    assert strain(ended, rng, centred=False) < 1.5 < strain(fit, rng, centred=False)


def test_a_map_does_not_level_off_in_a_neck():
    rng = np.random.default_rng(0)
    target = evaluator(hard_targets.centred_shelf().potential, 27)
    coupling = finished(target, Cloud.at(target, usual_draws(rng)), [0, 1])
    levels, weights = hard_targets.law_of_the_shelf()
    end = coupling.origin[0] + coupling.knots[0, 0] / coupling.scores[0, 0]
    assert weights @ (levels < end) < 1e-5


@pytest.mark.parametrize("start", ["exact", "outside the tail"])
def test_a_gibbs_step_fills_the_tail_and_keeps_the_law(start):
    rng = np.random.default_rng(0)
    target = evaluator(hard_targets.centred_shelf().potential, 27)
    maps = Maps((finished(target, Cloud.at(target, usual_draws(rng)), [0, 1]),))
    levels, weights = hard_targets.law_of_the_shelf()
    allowed = weights * (start == "exact" or levels > -1.5)
    x = draws_at(rng.choice(levels, 8192, p=allowed / allowed.sum()), rng)
    moved = spread_along_tails(target, maps, x, rng)
    for edge in (-2, 0.3):
        assert_mean(moved[:, :1] < edge, weights @ (levels < edge))


def test_no_entry_of_a_plain_funnel_is_taken_for_a_mean():
    rng = np.random.default_rng(0)
    target = evaluator(hard_targets.funnel().potential, 10)
    v = 3 * rng.normal(size=(1024, 1))
    x = np.hstack([v, np.exp(v / 2) * rng.normal(size=(1024, 9))])
    assert refit_coupling(target, None, x, Scope())[0].hubs == [0]


@pytest.mark.parametrize("thinned", [False, True])
def test_the_check_sees_a_long_tail_that_thins_out_slowly(thinned):
    """A map that was fitted outside the tail would stop the jumps, and no map does better."""
    rng = np.random.default_rng(0)
    target = evaluator(hard_targets.noncentred_shelf().potential, 27)
    maps = Maps((fit_entries(Cloud.at(target, usual_draws(rng, centred=False)), [0]),))
    levels, weights = hard_targets.law_of_the_shelf()
    weights = weights * np.exp(thinned * 1.5 * np.minimum(levels + 1, 0))
    x = draws_at(rng.choice(levels, 102_400, p=weights / weights.sum()), rng, centred=False)
    found = check_necks(target, maps, x.reshape(1024, 100, 27))
    assert bool(failed(found, "short_of_a_neck")) == thinned


def test_the_map_is_measured_in_a_tail_that_is_no_neck():
    """Fitted to the draws alone, it leaves the tail nine standard deviations off."""
    rng = np.random.default_rng(0)
    target = evaluator(hard_targets.noncentred_shelf().potential, 27)
    coupling = finished(target, Cloud.at(target, usual_draws(rng, centred=False)), [0, 1])
    assert strain(coupling, rng, centred=False) < 1.5


@pytest.mark.slow
def test_a_ball_that_cuts_off_a_thin_tail_is_widened(monkeypatch):
    """The ball is put where 0.2% of a normal law lies beyond it, and projects under 0.1%."""
    edge = scipy.stats.norm.isf(0.001)

    def at_the_edge(tuning, draws, fixed_theta):
        return tuning.but(theta=edge / projection_radius(1, tuning.step_size, 3.0))

    monkeypatch.setattr("jax_plmc._adapt.controllers.ball.around", at_the_edge)
    options = {"method": "projected_lm", "gamma": 3, "step_size": 0.02, "preconditioner": 1.0}
    result = jax_plmc.sample(KEY, bowl, jnp.zeros(1), **options)
    assert_mean(abs(result.draws[..., 0]) > edge, 0.002)
