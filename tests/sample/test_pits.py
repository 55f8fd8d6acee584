"""Chains that are caught where rounding decides the potential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import KEY, assert_law, bowl, evaluator
from jax.scipy.special import gammaln

import jax_plmc
from jax_plmc._findings import check_pits, failed, finding

HITS = np.arange(7.0, 19)


def beta_binomial(x, tail=0.9):
    """Of the mean's logit and the concentration's logarithm, whose upper tail has this rate."""
    size = jnp.exp(x[1])
    a, b = size * jax.nn.sigmoid(x[0]), size * jax.nn.sigmoid(-x[0])
    after = gammaln(a + HITS) + gammaln(b + 45 - HITS) - gammaln(size + 45)
    before = gammaln(a) + gammaln(b) - gammaln(size)
    return jnp.sum(before - after) + bowl(x[0]) + tail * jax.nn.softplus(x[1]) + jnp.exp(-x[1])


@pytest.mark.parametrize(
    ("depth", "moves", "caught"), [(18, False, True), (18, True, False), (7, False, False)]
)
def test_a_pit_takes_both_a_chain_at_rest_and_rounding(depth, moves, caught):
    draws = np.random.default_rng(0).normal([-1, 4], [0.1, 1], (256, 4, 2)).astype(np.float32)
    draws[5] = np.array([-1, depth]) + moves * np.arange(4)[:, None] / 100
    found = check_pits(evaluator(beta_binomial, 2), draws)
    assert failed(found, "in_pits") == caught
    if caught:
        assert found["in_pits"].quoted == {"entry": 1}


@pytest.mark.slow
def test_a_warm_up_that_loses_chains_to_pits_names_the_cause_and_builds_no_ladder(monkeypatch):
    """The check of smoothness, which may see the rounding sooner, is left out."""
    monkeypatch.setattr("jax_plmc._sample.phases.check_smoothness", lambda *_: {})
    with pytest.warns(jax_plmc.SamplingWarning) as caught:
        result = jax_plmc.sample(
            KEY, beta_binomial, np.array([-1.0, 3]), args=(0.7,), num_chains=64, max_steps=20_000
        )
    assert "caught far out in x[1]" in " ".join(str(w.message) for w in caught)
    assert result.kernel.scheme.name == "projected_malt"


@pytest.mark.slow
@pytest.mark.parametrize("rounds_with_pits", [1, 2])
def test_a_run_with_pits_starts_over_once_with_shorter_leapfrogs(
    rounds_with_pits, monkeypatch, tmp_path
):
    def sample(**options):
        return jax_plmc.sample(KEY, bowl, np.zeros(2), method="projected_malt", **options)

    usual = sample()
    steps = []

    def in_pits(run):
        steps.append(run.job.stepper.step_size)
        return {"in_pits": finding(len(set(steps)) <= rounds_with_pits, entry=0)}

    def growth(*_):
        return 2.0 if len(steps) < rounds_with_pits else None

    monkeypatch.setattr("jax_plmc._sample.rounds.Rounds.in_pits", property(in_pits))
    monkeypatch.setattr("jax_plmc._sample.lengths.growth", growth)
    result = sample(checkpoint=tmp_path)
    assert result.kernel.step_size == pytest.approx(usual.kernel.step_size / 4)
    assert (tmp_path / "again/warmup.npz").exists()
    assert not (tmp_path / "again/again").exists()
    assert_law(result.draws[..., 0], scipy.stats.norm)
    monkeypatch.undo()
    np.testing.assert_array_equal(sample(checkpoint=tmp_path).draws, result.draws)
