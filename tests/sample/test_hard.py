"""`sample` with its defaults, on what a gradient does not show. The panel has more targets."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import KEY, bowl, with_warnings, z_score
from models import posteriordb_models

import jax_plmc
from jax_plmc import diagnostics, sample, targets
from jax_plmc._engine import programs
from jax_plmc._sample import drawing, on_host
from jax_plmc._sample.problem import Problem

slow = pytest.mark.slow
EDGES = {  # Potentials on R³, a function of the draws, and its exact mean.
    "jump": (lambda x: bowl(x) + 2.0 * (x[0] > 0), lambda x: x[..., 0] > 0, 1 / (1 + np.e**2)),
    "large wall": (lambda x: jnp.where((x > 0).all(), bowl(x), 1e10), np.abs, (2 / np.pi) ** 0.5),
    "added wall": (lambda x: bowl(x) + 1e6 * (x[1] < 0), lambda x: x[..., 1], (2 / np.pi) ** 0.5),
    "box": (lambda x: jnp.where(((x >= 0) & (x <= 1)).all(), 0.0, jnp.inf), np.square, 1 / 3),
    "hidden term": (lambda x: bowl(x) - jax.lax.stop_gradient(x[0]), lambda x: x[..., 0], 1),
    "angle": (lambda x: bowl(x[1:]) - 4 * jnp.cos(x[0]), None, None),
    "sharp angle": (lambda x: bowl(x[1:]) - 400 * jnp.cos(x[0] / 3), None, None),
}


def edged(x, which):
    """All of the above as one function, so that they share their compilations."""
    return jax.lax.switch(which, [potential for potential, *_ in EDGES.values()], x)


def with_edge(name, **options):
    return sample(KEY, edged, np.zeros(3), args=(list(EDGES).index(name),), **options)


@pytest.mark.parametrize("name", list(EDGES)[:5])
def test_jumps_and_walls(name):
    (result, said), (_, feature, truth) = with_warnings(with_edge, name), EDGES[name]
    assert np.abs(z_score(feature(np.asarray(result.draws)).mean(axis=1), truth)).max() < 4
    if name == "hidden term":
        assert "disagree, as in x[0]" in said
    else:
        assert not said and "method: projected_malt, as the potential has a" in result.summary()


@slow
def test_mass_behind_an_underflow_gets_a_warning_unless_it_is_negligible():
    def potential(x, edge):  # The last two terms cancel, until the first underflows at the edge.
        z = -13 * x[0] / edge
        return bowl(x) + jnp.log(jax.scipy.special.ndtr(z)) - jax.scipy.special.log_ndtr(z)

    def cut_at(edge):
        return with_warnings(sample, KEY, potential, np.zeros(3), args=(edge,))[1]

    assert "−inf just beyond the draws" in cut_at(2.5)
    assert not cut_at(4.5)


def test_a_method_that_cannot_see_a_jump_warns():
    assert "jump" in with_warnings(with_edge, "jump", method="projected_lm", max_steps=2000)[1]


@pytest.mark.parametrize("name", ["angle", "sharp angle"])
def test_an_angle_is_refused_with_its_fix(name):
    with pytest.raises(ValueError, match=r"periodic in x\[0\].*bounds=\(-np.pi, np.pi\)"):
        with_edge(name)


def test_the_fix_for_an_angle_gives_its_law():
    draws = sample(KEY, lambda x: -4 * jnp.cos(x), 0.0, bounds=(-np.pi, np.pi)).draws
    truth = scipy.special.i1(4) / scipy.special.i0(4)
    assert abs(z_score(np.cos(draws).mean(axis=1), truth)) < 4


@slow
def test_a_smooth_target_keeps_the_unadjusted_scheme_and_compiles_four_programs(compilations):
    target = targets.double_well(101)
    jax_plmc.estimate_gamma(KEY, bowl, np.zeros(3))  # The first program finds XLA's options.
    compilations.clear()
    result = sample(KEY, target.potential, np.zeros(101))
    assert "method: projected_lm, as" in result.summary() and result.draws.shape[:2] == (1024, 100)
    assert len(compilations) <= 5  # The fifth is the moments'.
    compilations.clear()
    more = sample(KEY, target.potential, np.zeros(101), min_ess=70_000)
    sizes = [diagnostics.ess(r.draws, across_chains=True).min() for r in (result, more)]
    assert 10_000 <= sizes[0] < 70_000 <= sizes[1] and not compilations


def test_the_loop_that_is_compiled_ahead_is_the_one_that_runs(monkeypatch):
    def window_on_host(*arguments):
        programs_by_then.append(len(programs._PROGRAMS))
        return on_host.window_on_host(*arguments)

    programs_by_then = []
    monkeypatch.setattr(programs, "_PROGRAMS", type(programs._PROGRAMS)())
    monkeypatch.setattr("jax_plmc._sample.chains.window_on_host", window_on_host)
    sample(KEY, bowl, np.zeros(5), method="projected_malt", num_chains=64)
    assert programs_by_then[0] + 1 == programs_by_then[-1] == len(programs._PROGRAMS)


def test_a_run_that_falls_short_is_extended_and_keeps_its_sums(monkeypatch, tmp_path):
    monkeypatch.setattr("jax_plmc._sample.lengths._MARGIN", 0.05)
    options = {"method": "projected_mala", "min_ess": 60_000, "checkpoint": tmp_path}
    result, again = (
        sample(KEY, bowl, np.zeros(2), observables={"x": abs}, **options) for _ in "12"
    )
    assert (tmp_path / "again/state.npz").exists()
    assert diagnostics.ess(result.draws, across_chains=True).min() >= 60_000
    assert np.all(abs(result.means["x"] - (2 / np.pi) ** 0.5) < 4 * result.standard_errors["x"])
    np.testing.assert_array_equal(result.draws, again.draws)


def test_chains_that_projected_lm_loses_bring_in_the_exact_scheme(monkeypatch):
    """The first warm-up misses the wall, as it may if that is far out: here it is not shown it."""

    def potential(x, wall):
        return bowl(x) + 1e-9 * jnp.sqrt(wall - x[0])

    def blind_at_first(problem, progress):
        open_ = Problem.of(KEY, potential, (1e3,), np.zeros(2), problem.settings, **defaults)
        return tune(problem if problem.needs_exact else open_, progress)

    tune, defaults = drawing.tune, dict.fromkeys(["num_chains", "devices", "bounds"])
    monkeypatch.setattr(drawing, "tune", blind_at_first)
    result = sample(KEY, potential, np.zeros(2), args=(3.5,))
    assert "some chains of projected_lm ran away" in result.summary()
    assert not result.diverged.any() and result.draws[..., 0].max() < 3.5


def test_a_start_in_a_basin_with_no_mass_is_left():
    def potential(x):
        return -jnp.logaddexp(-30 - bowl(x), -bowl(x, 12))

    result = sample(KEY, potential, np.zeros(2))
    assert np.abs(z_score(result.draws.mean(axis=1), 12)).max() < 4 and result.log_z is None


@slow
def test_a_posterior_that_float32_cannot_hold_says_so():
    if not (folder := os.environ.get("JAX_PLMC_POSTERIORDB")):
        pytest.skip("set JAX_PLMC_POSTERIORDB to a clone of posteriordb")
    potential, dim, *_ = posteriordb_models.load(folder, posteriordb_models.NEEDS_FLOAT64)
    assert "Use float64" in with_warnings(sample, KEY, potential, np.zeros(dim))[1]
