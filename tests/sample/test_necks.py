"""Scales of any form, nested levels, and the check that a neck was reached."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import KEY, assert_law, assert_mean, assert_same, bowl, evaluator

import jax_plmc
from jax_plmc._adapt import check_necks
from jax_plmc._adapt.coupling import Scope, necks, refit_coupling
from jax_plmc._adapt.coupling.basis import find_scales, fit_basis
from jax_plmc._adapt.coupling.cloud import Cloud
from jax_plmc._adapt.coupling.frames import refit_maps
from jax_plmc._adapt.coupling.regression import fit_entries
from jax_plmc._adapt.coupling.walk import Walked, full_reach
from jax_plmc._findings import failed, finding
from jax_plmc._space import Basis, Coupling, Maps, pulled_back

slow = pytest.mark.slow
SCALES = {"sigmoid": jax.nn.sigmoid, "softplus": jax.nn.softplus, "falling": lambda v: jnp.exp(-v)}


def funnel_of(scale):
    return lambda x: bowl(x[0] / 3) + bowl(x[1:] / scale(x[0])) + 9 * jnp.log(scale(x[0]))


def funnel_draws(scale, v, rng):
    return np.column_stack([v, np.asarray(scale(v))[:, None] * rng.normal(size=(len(v), 9))])


def three_levels(x):
    a, b, groups, members = x[0], x[1], x[2:6], x[6:].reshape(3, 4)
    of_groups = bowl(groups * jnp.exp(-a)) + 4 * a
    return bowl(x[:2]) + of_groups + bowl((members - groups) * jnp.exp(-b)) + 12 * b


def three_levels_draws(a, b, rng):
    groups = np.exp(a)[:, None] * rng.normal(size=(len(a), 4))
    members = np.tile(groups, 3) + np.exp(b)[:, None] * rng.normal(size=(len(a), 12))
    return np.column_stack([a, b, groups, members])


def test_a_basis_keeps_volume_and_pulls_a_gradient_back(x64):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(4, 4))
    vectors /= abs(np.linalg.det(vectors)) ** (1 / 4)
    basis = Basis(rng.normal(size=4), vectors, np.linalg.inv(vectors))
    u = rng.normal(size=4)
    x = basis.forward(u)
    np.testing.assert_allclose(basis.backward(x), u)
    assert basis.log_jacobian(u) == 0
    np.testing.assert_allclose(basis.pull(u, x), jax.grad(pulled_back(bowl, basis))(u))


@pytest.mark.parametrize("name", ["sigmoid", "softplus"])
def test_the_map_follows_a_bent_scale_down_its_neck(name):
    """The fit sees v from −3 to 6. Far below that, the entries must keep their spread in u."""
    rng = np.random.default_rng(0)
    scale = SCALES[name]
    x = funnel_draws(scale, rng.uniform(-3, 6, 512), rng)
    coupling, _ = refit_coupling(evaluator(funnel_of(scale), 10), None, x, Scope())
    far = (funnel_draws(scale, np.full(1000, v), rng) for v in (-6.0, -10.0))
    for draws in far:
        widening = coupling.backward(draws)[:, 1:].std() / coupling.backward(x)[:, 1:].std()
        assert 2 / 3 < widening < 3 / 2


def test_nested_levels_become_independent_of_both_scales():
    rng = np.random.default_rng(0)
    target = evaluator(three_levels, 18)
    x = three_levels_draws(*rng.normal(size=(2, 512)), rng)
    rates = find_scales(target, Cloud.at(target, x), 8)
    assert set(rates) == {0, 1} and all(rate < 0 for rate in rates.values())

    maps, _ = refit_maps(target, Maps(), x, Scope())
    corners = [three_levels_draws(*np.full((4000, 2), at).T, rng) for at in ([-4, 3], [3, -4])]
    spreads = [maps.backward(corner)[:, 2:].std(axis=0) for corner in corners]
    np.testing.assert_allclose(np.log(spreads[0] / spreads[1]), 0, atol=0.3)


@pytest.mark.parametrize("hub", [0, 1])
def test_a_basis_keeps_crossed_effects_apart_far_down_a_neck(hub):
    """Each cell of a 5 × 6 table is seen as the sum of a mean, its row's, its column's and its own.

    A map can only scale the entries, so the precision must be nearly diagonal in the basis.
    """
    rng = np.random.default_rng(0)
    rows, columns = np.divmod(np.arange(30), 6)
    design = np.column_stack([np.ones(30), np.eye(5)[rows], np.eye(6)[columns], np.eye(30)])
    design *= rng.uniform(2, 8, (30, 1))
    hub_of = np.repeat([0, 1, 2], [5, 6, 30])
    middle = np.array([-1.8, -1.3, -1.1])
    spread = np.array([0.85, 0.65, 0.3])

    def precision(hubs):
        return design.T @ design + jnp.diag(jnp.append(1, jnp.exp(-2 * hubs[hub_of])))

    def potential(x):
        hubs, effects = x[:3], x[3:]
        given_hubs = effects @ precision(hubs) @ effects / 2 + hubs[hub_of].sum()
        return bowl((hubs - middle) / spread) + given_hubs

    hubs = rng.normal(middle, spread, (512, 3))
    roots = np.linalg.cholesky(jax.vmap(precision)(hubs))
    effects = np.linalg.solve(roots.mT, rng.normal(size=(512, 42, 1)))[..., 0]
    target = evaluator(potential, 45)
    cloud = Cloud.at(target, np.hstack([hubs, effects]))
    vectors = fit_basis(target, cloud, rates=dict(enumerate(-2 * spread))).vectors[3:, 3:]

    deep = vectors @ np.asarray(precision(np.where(np.arange(3) == hub, -7, middle))) @ vectors.T
    widths = np.diag(deep) ** -0.5
    assert np.linalg.cond(deep * np.outer(widths, widths)) < 20


@pytest.mark.parametrize("spread", [2, 3])
@pytest.mark.parametrize("depths", [[], [-12.0, -18.0, -24.0]])
def test_a_fit_is_exact_over_many_orders_of_magnitude(spread, depths):
    """Given v the entries are Gaussian. At v = −24 a gradient is 10¹⁰."""
    rng = np.random.default_rng(0)

    def cloud_at(v):
        x = funnel_draws(np.exp, v, rng)
        return Cloud(x, x * np.exp(-2 * v)[:, None])

    draws = cloud_at(spread * rng.normal(size=512))
    fit = fit_entries(draws, [0], cloud_at(np.repeat(depths, 16)), like=fit_entries(draws, [0]))
    usual, *far = (fit.backward(cloud_at(np.full(1000, v)).x)[:, 1:] for v in (0.0, -15.0, 6.0))
    for u in far:
        assert u.std() / usual.std() == pytest.approx(1, abs=5 / 9000**0.5)


@pytest.mark.parametrize("name", SCALES)
@pytest.mark.parametrize("missing", [0, 0.005])
def test_the_check_sees_half_a_percent_missing_from_a_neck(name, missing):
    rng = np.random.default_rng(0)
    scale = SCALES[name]
    side = -1 if name == "falling" else 1
    v = side * 3 * scipy.stats.norm.ppf(rng.uniform(missing, 1, 1024 * 100))
    draws = funnel_draws(scale, v, rng).reshape(1024, 100, 10)
    found = check_necks(evaluator(funnel_of(scale), 10), Maps(), draws)
    assert failed(found, "short_of_a_neck") == bool(missing)
    if missing:
        end = "lowest" if side > 0 else "highest"
        assert found["short_of_a_neck"].quoted == {"entry": 0, "end": end}


@pytest.mark.parametrize("missing", [0, 0.01])
def test_the_check_keeps_a_map_that_a_fit_for_each_entry_would_spoil(missing):
    rng = np.random.default_rng(0)
    steps = 300

    def potential(x):
        return bowl(x[0]) + bowl(jnp.diff(x[1:], prepend=0) * jnp.exp(-x[0])) + steps * x[0]

    v = scipy.stats.norm.ppf(rng.uniform(missing, 1, (25_600, 1)))
    x = np.hstack([v, np.exp(v) * rng.normal(size=(len(v), steps)).cumsum(axis=1)])
    hub = np.eye(1, steps + 1)
    zeros = np.zeros((1, steps + 1))
    rates = -2 * (1 - hub)
    exact = Coupling(zeros[0], hub, full_reach(1), zeros[0], rates, zeros[:0], zeros[:0])
    found = check_necks(evaluator(potential, steps + 1), Maps((exact,)), x.reshape(256, 100, -1))
    assert failed(found, "short_of_a_neck") == bool(missing)


def test_the_map_reaches_as_far_as_the_exponential_tail_of_a_log_scale():
    """The data hold ln τ within 0.3 of zero, but a little mass has a flat density in τ."""
    rng = np.random.default_rng(0)

    def potential(x):
        shelf = np.log(3e-3) + x[0] - jax.nn.softplus(8 * x[0])
        return -jnp.logaddexp(-bowl(x[0] / 0.3), shelf) + bowl(x[1:] * jnp.exp(-x[0])) + 9 * x[0]

    x = funnel_draws(np.exp, 0.3 * rng.normal(size=512), rng)
    coupling, _ = refit_coupling(evaluator(potential, 10), None, x, Scope(forced=True))
    usual, deep = (coupling.backward(funnel_draws(np.exp, np.full(1000, v), rng)) for v in (0, -7))
    assert 2 / 3 < deep[:, 1:].std() / usual[:, 1:].std() < 3 / 2


def test_an_entrys_own_curvature_makes_it_no_scale():
    target = evaluator(lambda x: jnp.sum(jnp.exp(x) - x), 100)
    x = np.log(np.random.default_rng(0).exponential(size=(512, 100)))
    assert find_scales(target, Cloud.at(target, x), 8) == {}


def test_no_draw_jumps_by_a_map_that_was_fitted_to_it(monkeypatch):
    """On a lattice such a map overfits, and stops the jumps inwards."""
    rng = np.random.default_rng(0)
    target = evaluator(funnel_of(jnp.exp), 10)
    x = funnel_draws(np.exp, rng.normal(size=6400), rng)
    changed = np.concatenate([x[:3200] * 1.1, x[3200:]])
    used = []
    monkeypatch.setattr(necks, "_SMOOTH", 0)
    monkeypatch.setattr(necks, "_flows", lambda _, carriers, *rest: used.append(carriers))
    for draws in (x, changed):
        next(necks._tests(target, Maps(), draws, 0, -1, np.array([0.01]), 128))
    maps, others = used
    assert_same(maps[0], others[0])
    assert not np.allclose(maps[1].parts[0].origin, others[1].parts[0].origin)


@slow
def test_a_sigmoid_funnel_is_right_and_warns_if_its_map_is_not_measured(monkeypatch):
    potential = funnel_of(jax.nn.sigmoid)
    result = jax_plmc.sample(KEY, potential, np.full(10, 0.1))
    assert_mean(result.draws[..., 0] < 3 * scipy.stats.norm.ppf(0.005), 0.005)
    assert result.num_gradients < 5e6

    def no_walk(target, coupling, x):
        return Walked(None, Cloud.empty(x.shape[1]))

    monkeypatch.setattr("jax_plmc._adapt.coupling.finish.walk", no_walk)
    with pytest.warns(jax_plmc.SamplingWarning, match=r"neck.*beyond the lowest draws of x\[0\]"):
        jax_plmc.sample(KEY, potential, np.full(10, 0.1))


@slow
def test_three_levels_have_their_law_and_their_log_z():
    result = jax_plmc.sample(KEY, three_levels, np.full(18, 0.1), tempering=True)
    x = result.draws
    assert len(result.kernel._tuning.maps.parts) == 2
    assert_law(x[..., 1], scipy.stats.norm)
    assert_law((x[..., 6] - x[..., 2]) * np.exp(-x[..., 1]), scipy.stats.norm)
    assert abs(result.log_z - 9 * np.log(2 * np.pi)) < 4 * result.log_z_error + 1e-3


def test_the_map_follows_a_scale_that_falls_to_zero_at_a_wall():
    rng = np.random.default_rng(0)

    def potential(x):
        return jnp.where(x[0] > 0, bowl(x[0]) + bowl(x[1:] / x[0]) + 9 * jnp.log(x[0]), np.inf)

    x = funnel_draws(abs, 0.1 + abs(rng.normal(size=512)), rng)
    coupling, _ = refit_coupling(evaluator(potential, 10), None, x, Scope())
    usual, deep = (coupling.backward(funnel_draws(abs, np.full(1000, t), rng)) for t in (0.5, 2e-3))
    assert 2 / 3 < deep[:, 1:].std() / usual[:, 1:].std() < 3 / 2


def lacking_with_a_map(target, maps, draws):
    return {"short_of_a_neck": finding(bool(maps), entry=0, end="lowest")}


def stuck_with_a_map(target, job, outcome):
    return {"stuck": finding(bool(job.stepper.maps), accepted=0.7, stuck=2)}


@slow
@pytest.mark.parametrize(
    ("check", "failing"), [("check_necks", lacking_with_a_map), ("check_chains", stuck_with_a_map)]
)
def test_in_few_dimensions_a_ladder_takes_over_from_a_map_that_failed(
    monkeypatch, tmp_path, check, failing
):
    def banana(x):
        return bowl(x[0]) + bowl((x[1] - x[0] ** 2) / 0.2)

    monkeypatch.setattr(f"jax_plmc._sample.rounds.{check}", failing)
    result, again = (jax_plmc.sample(KEY, banana, np.zeros(2), checkpoint=tmp_path) for _ in "12")
    assert (tmp_path / "again/warmup.npz").exists()
    assert "coupling" not in repr(result.kernel) and result.log_z is not None
    assert_law(result.draws[..., 0], scipy.stats.norm)
    np.testing.assert_array_equal(again.draws, result.draws)
