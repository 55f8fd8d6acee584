import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_same, killed_once, with_warnings
from matplotlib.figure import Figure
from models import hard_targets

import jax_plmc
from jax_plmc import plots, sample, targets
from jax_plmc.kernels import _tempered

slow = pytest.mark.slow
WELLS = hard_targets.tilted_wells()


def wells(position, tilt):
    return 12 * (position["x"] ** 2 - 1) ** 2 + tilt * position["x"]


def right(position):
    return position["x"] > 0


def tempered(key=KEY, **options):
    return sample(key, wells, {"x": 0.0}, args=(1.0,), observables={"right": right}, **options)


def z_scores(result):
    of_weight = (result.means["right"] - WELLS.chances) / result.standard_errors["right"]
    return np.abs([of_weight, (result.log_z - WELLS.log_z) / result.log_z_error])


def test_separate_modes_turn_tempering_on(capsys):
    result = tempered(progress=True)
    assert result.draws["x"].shape == (1024, 100) and z_scores(result).max() < 4
    summary = result.summary()
    assert all(
        words in summary
        for words in ("modes: 2 found, with weights of about 0.8", "log Z", "round trips", "swap")
    )
    assert re.search(r"building the ladder .* \d+/\d+ phases .* steps", capsys.readouterr().err)
    steps = plots.ladder(result, ax=Figure().subplots()).patches[0].get_data()
    np.testing.assert_array_equal(steps.values, result.tempering.swap_rates)


@slow
@pytest.mark.long
def test_the_error_of_log_z_is_honest():
    scores = [z_scores(tempered(np.uint32([7, seed])))[1] for seed in range(20)]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 2


@pytest.fixture(scope="module")
def warm():
    return jax_plmc.warmup(KEY, wells, {"x": 0.0}, args=(1.0,), num_chains=512)


def go_on(kernel, chains, steps=300, **options):
    return jax_plmc.run(KEY, kernel, chains, steps, observables={"right": right}, **options)


def test_run_takes_the_ladder_and_goes_on_as_if_unbroken(warm):
    whole, first = go_on(*warm), go_on(*warm, 100)
    assert z_scores(whole).max() < 4
    assert_same(go_on(warm[0], first.chains, 200).chains, whole.chains)


@slow
def test_a_ladder_on_several_devices(warm):
    one, three = (go_on(*warm, 3, devices=n) for n in (1, 3))
    np.testing.assert_allclose(one.draws["x"], three.draws["x"], atol=1e-4)
    assert z_scores(tempered(devices=2)).max() < 4


@pytest.mark.parametrize("factor", [1, -1, 0], ids=["as it is", "the wrong sign", "no test"])
def test_only_the_right_swap_rule_corrects_a_reference(warm, monkeypatch, factor):
    rule, reference = _tempered.swap_log_ratio, warm[0].parameters.reference
    even = jnp.full_like(reference.log_weights, -np.log(len(reference.log_weights)))
    kernel = jax.tree.map(lambda leaf: even if leaf is reference.log_weights else leaf, warm[0])
    if factor != 1:
        monkeypatch.setattr(_tempered, "swap_log_ratio", lambda *args: factor * rule(*args))
        # A scheme that differs, so that the compiled loop is not reused.
        kernel.scheme = dataclasses.replace(kernel.scheme, name=f"wrong {factor}")
    result, _ = with_warnings(go_on, kernel, warm[1], burn_in=100)
    score = abs(result.means["right"] - WELLS.chances) / result.standard_errors["right"]
    assert score < 4 if factor == 1 else score > 10


def test_a_ladder_with_no_budget_warns():
    assert "Raise max_steps, start" in with_warnings(tempered, tempering=True, max_steps=600)[1]


@slow
def test_a_tempered_run_survives_sigkill(tmp_path):
    script = """
import sys, time
from jax_plmc._storage import Checkpoint
from sample import test_tempering

def save(self, ensemble, draws, steps, real=Checkpoint.save):
    real(self, ensemble, draws, steps)
    if steps > 30:  # However late the kill comes, the run must not end before it.
        open(sys.argv[1] + "/halfway", "w").close()
        time.sleep(600)

Checkpoint.save = save
test_tempering.tempered(checkpoint=sys.argv[1], checkpoint_interval=0)
"""
    with killed_once((tmp_path / "halfway").exists, "-c", script, tmp_path):
        pass
    assert (tmp_path / "draws.bin").stat().st_size < 1024 * 100 * 4
    assert_same(tempered(checkpoint=tmp_path), tempered())


def test_the_exact_values_of_the_built_in_targets():
    """The figures are from a quadrature made apart from this package."""
    many, chain = targets.many_wells(), targets.phi4_chain()
    found = many.log_z, many.positive[0], many.mean[0], many.second_moment[0]
    np.testing.assert_allclose(found, [164.695675, 0.844307, 1.187961, 2.959806], atol=2e-6)
    np.testing.assert_allclose(
        [chain.log_z, chain.positive[49]], [-196.633253, 0.173823], atol=2e-6
    )
    assert many.potential(jnp.ones(32)) == 16 * (1 - 6 - 0.5 + 0.5)
    assert chain.potential(jnp.ones(100)) == pytest.approx(201)


@slow
def test_log_z_in_units_far_from_one():
    """The volume of a unit of y is e⁻⁴⁶⁰, far beyond what a bridge's terms can hold."""
    result = sample(KEY, lambda x: jnp.sum((1e10 * x) ** 2) / 2, np.zeros(20), tempering=True)
    assert abs(result.log_z - 10 * np.log(2e-20 * np.pi)) < 4 * result.log_z_error
