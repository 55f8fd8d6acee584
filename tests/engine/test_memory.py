import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY

import jax_plmc
from jax_plmc._engine import Cost, gpu_plan, memory, over_rows, programs
from jax_plmc._engine.plan import make_plan
from jax_plmc.benchmark._cases import logistic_data, logistic_potential

DATA = logistic_data(4)


@pytest.fixture
def device_of(monkeypatch):
    """Give the device so many bytes."""
    programs._PROGRAMS.clear()
    return lambda size: monkeypatch.setattr(memory, "limit_of", lambda platform: size)


@pytest.mark.parametrize(
    "plan", [pytest.param(gpu_plan, marks=pytest.mark.slow), contextlib.nullcontext]
)
@pytest.mark.parametrize(
    "transform", [pytest.param(jax.jit, marks=pytest.mark.slow), lambda f: f], ids=["jit", "eager"]
)
def test_draws_do_not_depend_on_the_tiles(device_of, plan, transform):
    kernel = jax_plmc.projected_lm(logistic_potential, 1e-3, gamma=1, args=DATA)

    def draws():
        return jax_plmc.run(KEY, kernel, np.zeros(4), 20, num_chains=101, thin=5).draws

    with plan():
        whole = transform(lambda: draws())()
        device_of(4e5)  # One array of logits for all chains takes more.
        np.testing.assert_allclose(transform(lambda: draws())(), whole, atol=1e-5)


@pytest.mark.parametrize("plan", [gpu_plan, contextlib.nullcontext])
def test_one_chain_that_cannot_fit_is_refused(device_of, plan):
    device_of(2.2e4)  # Hardly more than the data.
    kernel = jax_plmc.ula(logistic_potential, 1e-3, args=DATA)
    with plan():
        for call in (
            lambda: jax_plmc.run(KEY, kernel, np.zeros(4), 10**9),
            lambda: jax_plmc.sample(KEY, logistic_potential, np.zeros(4), args=DATA),
        ):
            with pytest.raises(MemoryError, match=r"memory of .* GB is too small.*in chunks"):
                call()


def test_what_xla_fuses_away_is_no_reason_to_refuse(device_of):
    def potential(x):
        table = x[0] * jnp.arange(1000.0)[:, None] + jnp.arange(1000.0)  # 4 MB.
        return x @ x / 2 + 1e-9 * jax.lax.stop_gradient(table)[0, 0]

    device_of(1e6)
    result = jax_plmc.run(KEY, jax_plmc.ula(potential, 0.1), np.zeros(2), 5, num_chains=3)
    assert np.isfinite(result.draws).all()


def test_rows_are_taken_in_turns(device_of):
    def function(rows):
        return over_rows(lambda w: logistic_potential(w, *DATA), rows)

    rows = np.random.default_rng(0).normal(size=(1024, 4)).astype("f4")
    whole = function(rows)
    device_of(1e6)
    assert memory.needed_by(jax.jit(function).lower(rows).compile()) < 1e6
    np.testing.assert_allclose(function(rows), whole, rtol=1e-5)


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("5:cpu:/\n4:memory:/slurm/job/step", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_parent_group_is_obeyed(own, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("12345\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert memory.memory_limit() == 12345


def never(x):
    pytest.fail("The potential was called.")


def test_a_billion_chains_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("jax_plmc._engine.host.memory_limit", lambda: 32e9)
    for call in (
        lambda: jax_plmc.run(KEY, jax_plmc.ula(jnp.square, 0.1), 0.0, 9, num_chains=10**9),
        lambda: jax_plmc.warmup(KEY, never, 0.0, num_chains=10**9),
        lambda: jax_plmc.sample(KEY, never, 0.0, num_chains=10**9, num_draws=1),
    ):
        with pytest.raises(MemoryError, match=r"1,000,000,000 chains.*Lower num_chains"):
            call()


@pytest.mark.parametrize("lengths", [{"burn_in": 2**31 - 1}, {"burn_in": 10**10}, {"thin": 10**9}])
def test_more_steps_than_can_be_counted_are_refused_before_the_warm_up(lengths, monkeypatch):
    monkeypatch.setattr("jax_plmc._sample.drawing.tune", never)
    with pytest.raises(ValueError, match="passes the limit of 2,147"):
        jax_plmc.sample(KEY, jnp.square, 0.0, **lengths)


@pytest.mark.parametrize(("dim", "width", "tile"), [(10_000, 10_000, 128), (10, 10**6, 16)])
def test_a_large_matrix_gets_wide_tiles_unless_its_rows_would_fill_the_memory(dim, width, tile):
    cost = Cost(dim, dim, width, work=width, operations=8, unsplit=1024, scratch=1, reread=10**7)
    assert make_plan(cost, 1024, 0, "cpu", num_devices=2, eager=True).tile == tile
