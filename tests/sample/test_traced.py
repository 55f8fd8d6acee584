"""`sample` and `warmup` under `jit` and `vmap`. Each compilation is dear, so tests share a few."""

import functools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import KEY, assert_law, assert_mean, bowl, with_warnings, z_score
from models import batches

import jax_plmc
from jax_plmc import Chains, sample

slow = pytest.mark.slow


def keys(size):
    return jax.random.split(jax.random.key(0), size)


def pick(batch, index):
    return jax.tree.map(lambda a: a[index], batch)


def limit(comparisons, chains):
    """Return the z-score that so many right answers pass with a probability of 99.9%."""
    return scipy.stats.t(chains - 1).isf(0.0005 / comparisons)


@jax.jit
@jax.vmap
def regressions(key, x, y):
    return sample(key, batches.linear_potential, jnp.zeros(batches.DIM), args=(x, y), num_chains=64)


@functools.cache
def clean_regressions():
    return regressions(keys(256), *batches.linear(256).args)


@slow
@pytest.mark.long
def test_badly_scaled_regressions_converge_and_are_right():
    batch = batches.linear(256)
    result = clean_regressions()
    assert result.draws.shape == (256, 64, 100, 5) and result.converged.mean() >= 0.98
    standard = (np.asarray(result.draws) - batch.mean[:, None, None]) / batch.sd[:, None, None]
    means = np.stack([standard, standard**2 - 1], axis=-1)[np.asarray(result.converged)].mean(
        axis=2
    )
    scores = z_score(means.swapaxes(0, 1), 0)
    assert np.abs(scores).max() < limit(scores.size, 64) and 0.9 < scores.std() < 1.15


@slow
def test_a_data_set_of_nan_is_flagged_and_leaves_the_others_as_they_were():
    x, y = batches.linear(256).args
    clean = clean_regressions()
    result = regressions(keys(256), x, jnp.asarray(y).at[7, 3].set(np.nan))
    others = np.arange(256) != 7
    assert not result.converged[7] and result.diverged[7].all()
    np.testing.assert_array_equal(result.draws[others], clean.draws[others])
    assert result.num_gradients[7] < clean.num_gradients[7]

    assert "not converged: 7" in result.summary()
    assert "jax.tree.map(lambda a: a[7], result).summary()" in result.summary()
    assert "not converged: The potential is nan at the start" in pick(result, 7).summary()
    with pytest.raises(ValueError, match=r"one result at a time[\s\S]*jax.tree.map"):
        result.to_arviz()


@slow
def test_one_of_a_batch_is_a_result_like_any_other():
    batch = batches.linear(256)
    result = pickle.loads(pickle.dumps(pick(clean_regressions(), 3)))
    assert "nested R-hat" in result.summary() and "not converged" not in result.summary()
    lp = -batch.potential(result.draws[0, 0], *pick(batch.args, 3))
    np.testing.assert_allclose(result.to_arviz().sample_stats["lp"][0, 0], lp, 1e-4)
    assert_mean(jax_plmc.run(KEY, result.kernel, result.chains, 100, thin=1).draws, batch.mean[3])


def two_modes(x):
    return -jnp.logaddexp(-bowl(x, -9), -bowl(x, 9))


KINDS = {  # Potentials on the plane, and what the summary must say of each.
    "right": (lambda x: bowl(1e3 * (x[0] - x[1])) + bowl(x[0] + x[1] - 100), None),
    "wall": (lambda x: jnp.where(x[0] > -1, bowl(x, -1), jnp.inf), None),
    "flipped": (lambda x: -bowl(x), "improper"),
    "unused entry": (lambda x: bowl(x[0]), "flat in some direction"),
    "level line": (lambda x: bowl(x[0] - 2 * x[1]), "improper"),
    "one-sided": (lambda x: jnp.sum(jnp.exp(x)), "improper"),
    "angle": (lambda x: bowl(x[1]) - 4 * jnp.cos(x[0]), r"periodic in x\[0\]"),
    "cauchy": (lambda x: jnp.sum(jnp.log1p(x**2)), "heavy tails"),
    "funnel": (lambda x: x[0] ** 2 / 50 + x[0] / 2 + bowl(x[1]) * jnp.exp(-x[0]), "not converged"),
    "unresolved": (lambda x: bowl(x / 0.05, 2e7), "float32"),
}


@functools.cache
def all_kinds():
    def fit(key, which):
        def potential(x):
            return jax.lax.switch(which, [potential for potential, _ in KINDS.values()], x)

        return sample(key, potential, np.zeros(2), num_chains=64)

    return jax.jit(jax.vmap(fit))(keys(len(KINDS)), np.arange(len(KINDS)))


@slow
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_bad_target_is_flagged_with_its_cause(name):
    result, cause = pick(all_kinds(), list(KINDS).index(name)), KINDS[name][1]
    assert result.converged == (cause is None), result.summary()
    assert cause is None or re.search(cause, result.summary()), result.summary()
    # The warm-up's budget, the run's, and the probes.
    assert result.num_gradients < 64 * 20_000


@slow
def test_the_good_targets_among_bad_ones_are_right():
    assert_mean(all_kinds().draws[0], 50)
    assert_law(all_kinds().draws[1, ..., 0], scipy.stats.halfnorm(-1))


@slow
def test_pytrees_with_traced_bounds_and_observables():
    def potential(p, shape):
        return p["rate"] - (shape - 1) * jnp.log(p["rate"]) + 0 * p["box"].sum()

    def fit(key, shape, top):
        bounds = {"rate": 0, "box": jnp.zeros(2)}, {"rate": None, "box": top}
        start, observables = (
            {"rate": 1.0, "box": jnp.full(2, top / 2)},
            {"excess": lambda p: p["rate"] - shape},
        )
        return sample(
            key,
            potential,
            start,
            args=(shape,),
            bounds=bounds,
            observables=observables,
            num_chains=128,
        )

    shapes, tops = np.float32([2, 30, 0, 0.01]), np.float32([1, 1e3, 1, 1])
    batch = jax.vmap(fit)(keys(4), shapes, tops)
    assert batch.converged.tolist() == [True, True, False, False]
    for i in (0, 1):
        result = pick(batch, i)
        assert_law(result.draws["rate"], scipy.stats.gamma(shapes[i]))
        assert_law(result.draws["box"][..., 1], scipy.stats.uniform(0, tops[i]))
        assert abs(result.means["excess"]) < 4 * result.standard_errors["excess"]
    more = jax_plmc.run(KEY, result.kernel, result.chains, 100, thin=1)
    assert_law(more.draws["box"][..., 0], scipy.stats.uniform(0, tops[1]))
    assert "as rate goes to 0" in pick(batch, 2).summary()


@slow
def test_warmup_and_run_in_one_program(monkeypatch):
    """With the data sets side by side, as on a GPU."""
    monkeypatch.setattr(jax.custom_batching, "sequential_vmap", lambda function: function)

    def fit(key, mean, power):
        def potential(x):
            return power * bowl(x, mean)

        kernel, chains = jax_plmc.warmup(key, potential, jnp.zeros(3), num_chains=64)
        return jax_plmc.run(jax.random.fold_in(key, 1), kernel, chains, 100, thin=1)

    result = jax.jit(jax.vmap(fit))(keys(3), np.float32([0, 1e3, 0]), np.float32([1, 4, -1]))
    assert_law(result.draws[0, ..., 0], scipy.stats.norm())
    assert_law(result.draws[1, ..., 2], scipy.stats.norm(1e3, 0.5))
    assert result.diverged.mean(axis=1).tolist() == [0, 0, 1]


@slow
def test_many_dimensions_with_a_few_odd_directions():
    rng, dim = np.random.default_rng(0), 200
    axes, scales = np.linalg.qr(rng.normal(size=(dim, 2)))[0], np.exp(rng.normal(size=dim))
    root = scales[:, None] * (np.eye(dim) + axes * [9, -0.9] @ axes.T)
    inverse = np.float32(np.linalg.inv(root))
    result = jax.jit(
        lambda key: sample(key, lambda x: bowl(inverse @ x), np.ones(dim), num_chains=64)
    )(KEY)
    assert result.converged and "low-rank" in repr(result.kernel)
    squares = np.mean(np.square(result.draws / np.linalg.norm(root, axis=1)), axis=1)
    assert np.abs(z_score(squares, 1)).max() < limit(dim, 64)


@slow
def test_chains_that_start_in_two_modes_have_not_mixed():
    start = Chains(np.tile([[-9.0], [9.0]], (32, 2)))
    result = jax.jit(lambda key: sample(key, two_modes, start))(KEY)
    assert not result.converged


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_strict_modes_and_fixed_settings_with_float64_enabled(x64, dtype):
    fixed = {"step_size": 0.5, "gamma": 3.0, "theta": 50.0}

    @jax.jit
    def fit(key, scale):
        frame = {"centre": jnp.zeros(2, dtype), "preconditioner": scale}
        options = {"method": "projected_malt", "num_chains": 64, "num_draws": 200, "thin": 2}
        return sample(
            key, lambda x: bowl(x / scale), jnp.zeros(2, dtype), **options, **fixed, **frame
        )

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = fit(KEY, np.array([2, 3], dtype))
    assert result.converged and result.draws.dtype == dtype
    assert {name: getattr(result.kernel, name) for name in fixed} == fixed
    np.testing.assert_array_equal(result.kernel.preconditioner, [2, 3])
    assert_law(result.draws[..., 1], scipy.stats.norm(0, 3))


@slow
@pytest.mark.long
def test_simulation_based_calibration():
    """The rank of the true weight among the draws is uniform, if model and sampler are right."""
    batch, bins = batches.logistic(400, rows=30, spread=0.5), 17

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, 0, None))
    def last_draws(key, x, y, slope):
        start, args = jnp.zeros(batches.DIM), (slope * x, y)
        result = sample(key, batch.potential, start, args=args, num_chains=bins - 1, num_draws=64)
        return result.draws[:, -1], result.converged

    def p_value(slope):
        draws, converged = last_draws(keys(400), *batch.args, slope)
        assert converged.mean() > 0.9
        ranks = np.sum(draws < batch.weights[:, None], axis=1).T
        tests = [scipy.stats.chisquare(np.bincount(row, minlength=bins)) for row in ranks]
        return batches.DIM * min(test.pvalue for test in tests)

    assert p_value(1.0) > 0.001 and p_value(2.0) < 1e-6


def test_a_training_loop_may_stop_the_gradient_but_not_take_it():
    def loss(mean, stop):
        draws = sample(KEY, bowl, np.zeros(2), args=(mean,), num_chains=16).draws
        return bowl(jax.lax.stop_gradient(draws) if stop else draws, mean)

    assert jax.eval_shape(jax.grad(functools.partial(loss, stop=True)), 1.0).shape == ()
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.eval_shape(jax.grad(functools.partial(loss, stop=False)), 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tempering": True}, "tempering=True needs an eager call"),
        ({"checkpoint": "folder"}, "checkpoint needs an eager call"),
        ({"devices": 2}, "devices needs an eager call"),
        ({"method": "plmc"}, "plmc needs an eager call"),
        ({"step_size": 0.1}, 'pass method="projected_malt"'),
    ],
)
def test_what_cannot_be_traced_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda key: sample(key, bowl, np.zeros(2), **options))(KEY)


@pytest.mark.parametrize(
    "options", [{}, {"num_chains": 2, "num_draws": 20}, {"bounds": [(0, 1), (10, 20)]}]
)
def test_an_eager_call_has_converged_unless_it_warned(options):
    result, text = with_warnings(sample, KEY, bowl, np.array([0.5, 15]), **options)
    assert bool(result.converged) == (not text) == (not options)
    assert isinstance(result.converged, jax.Array) and result.num_gradients > result.draws.size / 2
