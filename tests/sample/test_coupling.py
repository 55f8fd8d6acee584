"""The coupling map: by itself, as it is fitted, and in `sample`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import (
    KEY,
    assert_law,
    assert_mean,
    assert_same,
    bowl,
    evaluator,
    with_warnings,
)
from models import hard_targets

import jax_plmc
from jax_plmc import diagnostics, sample
from jax_plmc._adapt.coupling import Scope, refit_coupling
from jax_plmc._adapt.coupling.cloud import Cloud
from jax_plmc._adapt.coupling.regression import fit_entries
from jax_plmc._space import Coupling, pulled_back

slow = pytest.mark.slow
START = {"scale": 1.0, "x": np.zeros(4)}
BOUNDS = {"scale": 0, "x": -np.inf}, np.inf
SCALE = scipy.stats.lognorm(1.5)


def funnel(p):
    log_scale = jnp.log(p["scale"])
    return (log_scale / 1.5) ** 2 / 2 + 5 * log_scale + bowl((p["x"] - 1) / p["scale"])


def of_funnel(**options):
    observables = {"small": lambda p: p["scale"] < 0.1}
    return sample(KEY, funnel, START, bounds=BOUNDS, observables=observables, **options)


@pytest.fixture(scope="module")
def result():
    return of_funnel()


def assert_funnel(draws):
    assert_law(draws["scale"], SCALE)
    assert_law((draws["x"][..., 2] - 1) / draws["scale"], scipy.stats.norm)


def random_map():
    rng, free = np.random.default_rng(0), np.array([1, 0, 1, 1, 0])
    rates, prior, likelihood = (0.2 * rng.normal(size=(n, 5)) * free for n in (2, 5, 5))
    scores = np.eye(5)[[4, 1]] / [[2], [0.5]]
    reach, floor = np.array([[-12, -3], [12, 12]]), np.array([0, 1, 0.3, 1, 1])
    return Coupling(rng.normal(size=5), scores, reach, floor, rates, prior, likelihood)


@pytest.mark.parametrize("kind", ["straight", "only scales", "bent"])
@pytest.mark.parametrize("hub", [0.3, -3.0, 1e3])
def test_the_inverse_the_jacobian_and_the_gradient(x64, hub, kind):
    coupling, u = random_map(), np.array([0.5, hub, -1, 2, 1])
    if kind == "bent":
        knots = np.array([[-12, -9], [-1, -2], [0.2, 0], [12, 9]])
        coupling = coupling._replace(knots=knots, slopes=np.array([[2, 0.1], [1, 0.5], [0.3, 0]]))
    if kind == "only scales":
        coupling = coupling._replace(prior=np.zeros((0, 5)), likelihood=np.zeros((0, 5)))
    x, jacobian = coupling.forward(u), jax.jacfwd(coupling.forward)(u)
    np.testing.assert_allclose(coupling.backward(x), u)
    assert coupling.hubs == [4, 1] and x[1] == pytest.approx(hub)
    assert coupling.log_jacobian(u) == pytest.approx(np.linalg.slogdet(jacobian)[1])
    expected = jax.grad(pulled_back(bowl, coupling))(u)
    np.testing.assert_allclose(coupling.pull(u, x), expected)


def test_far_out_the_map_is_affine():
    far = np.array([[0.5, hub, -1, 2, 1] for hub in (1e2, 1e30)])
    np.testing.assert_array_equal(*np.delete(random_map().forward(far), 1, axis=1))


def test_a_fit_near_the_mouth_holds_far_down_the_neck():
    """Given μ and τ, a school's effect is normal. The fit sees no τ below 0.5."""
    rng, y, errors = np.random.default_rng(0), hard_targets.EFFECTS, hard_targets.ERRORS

    def draws(log_tau):
        mu, tau = rng.normal(4, 3, (len(log_tau), 1)), np.exp(log_tau)[:, None]
        precision, noise = tau**-2 + errors**-2, rng.normal(size=(len(mu), 8))
        theta = (mu / tau**2 + y / errors**2) / precision + noise / precision**0.5
        return np.column_stack([theta, mu, log_tau]), noise

    target = evaluator(hard_targets.centred_schools().potential, 10)
    coupling, _ = refit_coupling(target, None, draws(rng.uniform(-0.7, 3, 1024))[0], Scope())
    x, noise = draws(rng.uniform(-7, 3, 1000))
    assert coupling.hubs == [9, 8]
    assert np.diag(np.corrcoef(coupling.backward(x)[:, :8].T, noise.T), 8).min() > 0.999


@pytest.mark.parametrize("seed", range(4))
def test_points_down_the_neck_remove_most_of_the_wall_that_a_noisy_likelihood_leaves(seed):
    """The draws of ln τ have an sd of 0.3, and the map is asked ten of them down."""
    rng = np.random.default_rng(seed)
    y, predictor = rng.normal(size=(2, 40))

    def potential(x):
        log_tau, slope, theta = x[0], x[1], x[2:]
        prior = bowl(theta * jnp.exp(-log_tau)) + 40 * log_tau + bowl(x[:2] / 0.3)
        return prior + bowl(y - theta - slope * predictor)

    def draws(log_tau):
        slope, noise = 0.3 * rng.normal(size=(1024, 1)), rng.normal(size=(1024, 40))
        precision = np.exp(-2 * log_tau) + 1
        theta = (y - slope * predictor) / precision + noise / precision**0.5
        return np.hstack([log_tau, slope, theta])

    near = draws(0.3 * rng.normal(size=(1024, 1)))
    far = draws(np.full((1024, 1), -3.0))

    def wall(coupling):
        u = coupling.backward(near)
        shifts = (coupling.backward(far).mean(axis=0) - u.mean(axis=0)) / u.std(axis=0)
        return np.sum(shifts[2:] ** 2) / 2

    target = evaluator(potential, 42)
    coupling, _ = refit_coupling(target, None, near, Scope(forced=True))
    assert wall(coupling) < min(1, wall(fit_entries(Cloud.at(target, near), [0])) / 100)


def test_the_map_does_not_follow_a_scale_beyond_where_it_levels_off():
    """The scale is uniform on (0.3, 3), and ten entries are normal about its logarithm."""
    rng = np.random.default_rng(0)

    def potential(x):
        scale = 0.3 + 2.7 * jax.nn.sigmoid(x[0])
        rest = bowl((x[1:] - jnp.log(scale)) / scale) + 10 * jnp.log(scale)
        return rest - jax.scipy.stats.logistic.logpdf(x[0])

    def draws(logit):
        scale = 0.3 + 2.7 * scipy.special.expit(logit)[:, None]
        noise = rng.normal(size=(len(logit), 10))
        return np.column_stack([logit, np.log(scale) + scale * noise])

    x = draws(rng.logistic(size=512))
    coupling, _ = refit_coupling(evaluator(potential, 11), None, x, Scope(forced=True))
    far, farther = (coupling.backward(draws(np.full(1000, t)))[:, 1:] for t in (-8, -11))
    assert coupling.hubs[0] == 0
    assert_mean(far - farther, 0)


def test_a_random_walk_is_scaled_by_its_step_and_nothing_else_is():
    rng = np.random.default_rng(0)

    def potential(x):
        steps = jnp.diff(x[1:101], prepend=0) * jnp.exp(-x[0])
        return bowl(x[:1] / 0.3) + 100 * x[0] + bowl(steps) + bowl(x[101:])

    log_step, noise = 0.3 * rng.normal(size=(512, 1)), rng.normal(size=(512, 120))
    x = np.hstack([log_step, np.exp(log_step) * noise[:, :100].cumsum(axis=1), noise[:, 100:]])
    coupling, _ = refit_coupling(evaluator(potential, 121), None, x, Scope())
    assert coupling.hubs == [0] and coupling.only_scales
    expected = np.repeat([0, -2, 0], [1, 100, 20])
    np.testing.assert_allclose(coupling.rates[0] / log_step.std(), expected, atol=1e-3)


@slow
def test_a_checkpoint_keeps_a_map_that_only_scales(tmp_path, monkeypatch):
    monkeypatch.setattr("jax_plmc._adapt.coupling.frames._MAX_TURNED", 0)  # As for a long walk.
    target = hard_targets.random_walk()
    result, again = (
        sample(KEY, target.potential, np.zeros(target.dim), checkpoint=tmp_path) for _ in range(2)
    )
    assert again.kernel._tuning.coupling.only_scales and "with the hubs x[0]" in again.summary()
    assert_same(again.draws, result.draws)


@pytest.mark.parametrize("dim", [2, 30, 300])
def test_targets_with_no_hubs_get_no_map(dim):
    rng = np.random.default_rng(0)
    root = np.eye(dim) + rng.normal(size=(dim, dim)) / dim**0.5 / 2
    inverse = np.linalg.inv(root)
    for potential, x in (
        (lambda x: bowl(x @ inverse), rng.normal(size=(512, dim)) @ root),
        (lambda x: jnp.sum(jnp.exp(x) - x), np.log(rng.exponential(size=(512, dim)))),
    ):
        assert refit_coupling(evaluator(potential, dim), None, x, Scope())[0] is None


def test_all_results_are_in_the_users_variables(result):
    assert_funnel(result.draws)
    assert "coupling map, with the hubs scale" in result.summary()
    assert result.num_gradients < 2e6
    assert abs(result.means["small"] - SCALE.cdf(0.1)) < 4 * result.standard_errors["small"]
    first = jax.tree.map(lambda a: a[0], result.draws)
    lp = result.to_arviz().sample_stats["lp"][0]
    np.testing.assert_allclose(lp, -jax.vmap(funnel)(first), atol=1e-2)


@slow
def test_the_kernel_keeps_the_map_and_is_exact_only_with_its_jacobian(result, monkeypatch):
    kernel = pickle.loads(pickle.dumps(result)).kernel

    def draws(steps):  # Another number is another trace.
        return jax.jit(lambda k: jax_plmc.run(KEY, k, result.chains, steps, thin=20).draws)(kernel)

    assert "coupling map" in repr(kernel)
    assert_funnel(draws(60))
    monkeypatch.setattr(Coupling, "log_jacobian", lambda self, u: 0.0)
    with pytest.raises(AssertionError):
        assert_funnel(draws(61))


def test_a_step_through_the_map_has_a_derivative(result):
    start = jax.tree.map(lambda a: a[0], result.chains.positions)

    def moved(x):
        state = result.kernel.init(start | {"x": x})
        return result.kernel.step(KEY, state)[0].position["x"].sum()

    with pytest.warns(jax_plmc.SamplingWarning, match="Metropolis test.*has no derivative"):
        assert 0 < np.abs(jax.jit(jax.jacfwd(moved))(start["x"])).max() < np.inf


def test_a_checkpoint_keeps_the_map(result, tmp_path):
    first = of_funnel(checkpoint=tmp_path)
    (tmp_path / "state.npz").unlink()  # As if it had stopped after the warm-up.
    (tmp_path / "draws.bin").unlink()
    for again in (first, of_funnel(checkpoint=tmp_path), of_funnel(checkpoint=tmp_path)):
        assert_same(again.draws, result.draws)
        assert "coupling map" in repr(again.kernel)


@pytest.mark.parametrize(
    ("method", "dim"),
    [("auto", 3), pytest.param("auto", 1, marks=slow), pytest.param("projected_lm", 3, marks=slow)],
)
def test_the_map_can_be_forced(method, dim):
    result = sample(KEY, bowl, np.zeros(dim), preconditioner="coupling", method=method)
    assert "coupling map" in repr(result.kernel)
    assert_mean(result.draws, 0)
    assert abs(result.draws.std() - 1) < 0.02


def test_a_named_linear_kind_gets_no_map():
    kernel = with_warnings(of_funnel, preconditioner="dense", max_steps=500)[0].kernel
    assert "coupling" not in repr(kernel)


def test_a_traced_call_refuses_it():
    with pytest.raises(ValueError, match='preconditioner="coupling" needs an eager call'):
        jax.jit(lambda key: sample(key, bowl, np.zeros(3), preconditioner="coupling"))(KEY)


def test_the_default_min_ess_gives_way_where_it_is_costly_and_the_users_does_not(monkeypatch):
    monkeypatch.setattr("jax_plmc._adapt.budget._CHEAP", 1)
    options = {"method": "projected_mala", "step_size": 0.02}
    runs = [sample(KEY, bowl, np.zeros(2), **options, **own) for own in ({}, {"min_ess": 10_000})]
    sizes = [diagnostics.ess(r.draws, across_chains=True).min() for r in runs]
    assert 2000 < sizes[0] < 5000 and sizes[1] >= 10_000
    assert ["min_ess gave way" in r.summary() for r in runs] == [True, False]


def test_costly_draws_are_fewer_unless_the_user_has_set_a_length(monkeypatch):
    monkeypatch.setattr("jax_plmc._adapt.budget._CHEAP", 1)
    asked = {}, {"num_draws": 100}, {"min_ess": 3000}, {"thin": 1}
    runs = [sample(KEY, bowl, np.zeros(2), method="projected_mala", **own) for own in asked]
    assert [r.draws.shape[1] for r in runs] == [32, 100, 100, 100]
    assert diagnostics.ess(runs[0].draws, across_chains=True).min() > 2500


@slow
def test_log_z_through_the_map():
    target = hard_targets.funnel()
    result = sample(KEY, target.potential, np.zeros(target.dim), tempering=True)
    assert "coupling map" in repr(result.kernel)
    assert abs(result.log_z - target.log_z) < min(0.05, 4 * result.log_z_error + 1e-3)
