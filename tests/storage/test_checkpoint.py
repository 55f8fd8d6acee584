import errno
import json
import os
import shutil
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, ROOT, assert_same, bowl, killed_once, quartic, square
from storage import stored_calls

import jax_plmc
from jax_plmc._engine import Ensemble
from jax_plmc._sample import saved as stored_by_sample
from jax_plmc._storage import checkpoint, files


def call(folder, potential=bowl, step_size=0.05, mean=0.5, **options):
    """The call that made tests/data/checkpoint_v1, which was stopped after 128 of its steps."""
    args = (mean,)
    kernel = jax_plmc.projected_lm(
        potential, step_size, gamma=3, theta=5, args=args, preconditioner=np.full(3, 0.9)
    )
    defaults = {
        "key": KEY,
        "start": np.zeros(3),
        "num_steps": 400,
        "num_chains": 5,
        "burn_in": 10,
        "thin": 13,
    }
    defaults |= {"observables": {"square": square}, "checkpoint_interval": 0}
    return jax_plmc.run(kernel=kernel, checkpoint=folder, **defaults | options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def saved_steps(folder):
    with np.load(folder / "state.npz") as state:
        return json.loads(state["header"].item())["facts"]["steps"]


@pytest.fixture
def chunks(monkeypatch):
    """The first step of each chunk that is run. Ctrl-C comes at any step in `chunks.stops`."""

    class Chunks(list):
        stops = ()

    seen, advance = Chunks(), Ensemble.advance

    def watched(self, first, stop, draws):
        if first in seen.stops:
            raise KeyboardInterrupt
        seen.append(first)
        advance(self, first, stop, draws)

    monkeypatch.setattr("jax_plmc._run.chunks._FIRST_CHUNK_WORK", 0)
    monkeypatch.setattr(Ensemble, "advance", watched)
    return seen


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(ROOT / "tests/data/checkpoint_v1", tmp_path / "saved")


@pytest.fixture
def other_constants(monkeypatch):
    """Plan runs as a later release might. No stored run may depend on these."""

    def change():
        for name, value in (("BURN_IN", 4.0), ("_MARGIN", 1.5), ("_LATER_MARGIN", 2.0)):
            monkeypatch.setattr(f"jax_plmc._sample.lengths.{name}", value)

    return change


def test_ctrl_c_leaves_a_save_to_go_on_from(tmp_path, chunks):
    whole, chunks.stops = call(None), (128,)
    with pytest.raises(KeyboardInterrupt):
        call(tmp_path)
    with (tmp_path / "draws.bin").open("ab") as file:
        file.write(b"half of a later save")
    chunks.stops, chunks[:] = (), []
    assert_same(call(tmp_path), whole)
    assert chunks[0] == 128
    chunks.clear()
    assert_same(call(tmp_path), whole)
    assert not chunks


def test_the_first_format_of_sample_still_opens_whole(tmp_path, chunks, other_constants):
    other_constants()
    folder = shutil.copytree(ROOT / "tests/data/checkpoint_v1_sample", tmp_path / "saved")
    stored = np.fromfile(folder / "draws.bin", "<f4").reshape(50, 16, 2).swapaxes(0, 1)
    result = jax_plmc.sample(KEY, bowl, np.zeros(2), num_chains=16, num_draws=50, checkpoint=folder)
    np.testing.assert_array_equal(result.draws, stored)
    assert not chunks and result.kernel.preconditioner.shape == (2, 2)


def test_a_first_format_of_sample_with_its_defaults_goes_on_where_it_was_cut(tmp_path, chunks):
    folder = shutil.copytree(ROOT / "tests/data/checkpoint_v1_defaults", tmp_path / "saved")
    steps = saved_steps(folder)
    for _ in range(2):  # The second call reads a new state.npz beside the old warmup.npz.
        result = jax_plmc.sample(KEY, quartic, np.zeros(1), checkpoint=folder)
        unbroken = np.load(ROOT / "tests/data/checkpoint_v1_defaults_first_chains.npy")
        np.testing.assert_allclose(result.draws[:8], unbroken, atol=1e-4)
    assert min(chunks) == steps > 0 and result.kernel.scheme.name == "projected_lm"


def test_the_first_format_still_opens_whole(saved, chunks):
    stored = np.fromfile(saved / "draws.bin", "<f4").reshape(9, 5, 3).swapaxes(0, 1)
    result = call(saved)
    assert chunks[0] == 128
    np.testing.assert_array_equal(result.draws[:, :9], stored)
    whole = call(None)
    np.testing.assert_allclose(result.draws, whole.draws, atol=1e-4)
    np.testing.assert_allclose(result.means["square"], whole.means["square"], rtol=1e-4)


@pytest.mark.parametrize(
    "folder",
    [p for p in sorted(ROOT.glob("tests/data/stored/*")) if p.is_dir()],
    ids=lambda p: p.name,
)
def test_what_a_release_stored_opens_whole(folder, tmp_path, chunks, other_constants):
    unbroken = np.load(folder.with_name(f"{folder.name.removesuffix('-finished')}.npy"))
    other_constants()
    call = stored_calls.call_of(folder.name)
    steps = saved_steps(stored_calls.last_round(folder))
    copy = shutil.copytree(folder, tmp_path / "saved")
    first, again = (stored_calls.first_chains(call(checkpoint=copy)) for _ in "12")
    np.testing.assert_array_equal(first, again)
    assert steps > 0 and chunks[:1] == ([] if "finished" in folder.name else [steps])
    for path in folder.rglob("draws.bin"):
        assert (copy / path.relative_to(folder)).read_bytes().startswith(path.read_bytes())
    # Another machine rounds otherwise, which can turn a Metropolis test and so part a chain.
    assert np.mean(np.isclose(first, unbroken, atol=1e-3)) > (0.99 if not chunks else 0.7)


def small_sample(folder, **options):
    options = {"num_chains": 16, "method": "projected_mala"} | options
    return jax_plmc.sample(KEY, quartic, np.zeros(3), checkpoint=folder, **options)


def test_a_resume_reads_its_lengths_and_refuses_another_request(tmp_path, other_constants):
    first = small_sample(tmp_path)
    other_constants()
    assert int(small_sample(None).chains.step) > int(first.chains.step)
    assert_same(small_sample(tmp_path).draws, first.draws)
    for change in ({"num_draws": 50}, {"thin": 99}, {"burn_in": 1}, {"min_ess": 500}):
        with pytest.raises(ValueError, match=r"other settings.*num_steps was"):
            small_sample(tmp_path, **change)


@pytest.mark.parametrize("change", [{"num_draws": 100}, {"thin": 99}, {"burn_in": 99}])
def test_a_file_with_no_record_of_its_request_refuses_other_lengths(tmp_path, change):
    folder = shutil.copytree(ROOT / "tests/data/stored/v5-coupled-finished", tmp_path / "saved")
    options = stored_calls.SMALL | change
    with pytest.raises(ValueError, match=r"other settings.*num_steps was"):
        jax_plmc.sample(KEY, stored_calls.funnel, np.zeros(3), checkpoint=folder, **options)


@pytest.mark.parametrize("name", ["coupled", "product", "anchored"])
def test_a_warm_up_is_written_as_the_release_wrote_it(name, tmp_path, monkeypatch):
    stored = ROOT / f"tests/data/stored/v5-{name}-finished/warmup.npz"
    shutil.copy(stored, tmp_path)

    def rewrite(problem, tuned, request):
        stored_by_sample.save_warm_up(tmp_path / "new", problem, tuned)
        raise KeyboardInterrupt

    monkeypatch.setattr("jax_plmc._sample.drawing._first_round", rewrite)
    with pytest.raises(KeyboardInterrupt):
        stored_calls.call_of(f"v5-{name}")(checkpoint=tmp_path)
    with np.load(stored) as old, np.load(tmp_path / "new/warmup.npz") as new:
        old, new = dict(old), dict(new)
    old_facts, new_facts = (json.loads(file.pop("header").item())["facts"] for file in (old, new))
    assert new_facts == old_facts | {"entry_time": old_facts["autocorrelation_time"]}
    assert_same(new, old)


def test_a_run_that_keeps_only_its_last_position_resumes(tmp_path, chunks):
    whole, chunks.stops = call(None, thin=None), (128,)
    with pytest.raises(KeyboardInterrupt):
        call(tmp_path, thin=None)
    chunks.stops = ()
    for first in ([128], []):
        chunks.clear()
        assert_same(call(tmp_path, thin=None), whole)
        assert chunks[:1] == first


def two_modes(weight, wrap=lambda f: f):
    def potential(x, mean):
        return -jnp.logaddexp(-bowl(x, mean), np.log(weight) - bowl(x, 30))

    return wrap(potential)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_an_edited_number_is_refused_and_a_rewritten_function_is_not(tmp_path, wrap):
    first = call(tmp_path, two_modes(0.1, wrap))
    with pytest.raises(ValueError, match=r"a number in the potential was -2\.30.*now -0\.69"):
        call(tmp_path, two_modes(0.5, wrap))
    # As another version of JAX may, this traces the same function to other operations.
    assert_same(call(tmp_path, two_modes(0.1, jax.checkpoint)), first)


def test_an_edit_that_the_chains_would_see_is_refused_however_it_is_traced(tmp_path):
    options = {"start": jax_plmc.Chains(np.repeat([[0.0], [30], [30], [30], [30]], 3, axis=1))}

    def run(potential):
        kernel = jax_plmc.ula(potential, 0.1, args=(0.0,))
        return jax_plmc.run(KEY, kernel, num_steps=20, checkpoint=tmp_path, **options)

    run(two_modes(0.1))
    with pytest.raises(ValueError, match=r"the potential was .* where a chain is"):
        run(two_modes(0.5, jax.checkpoint))


def test_sample_refuses_an_edited_weight_of_a_far_mode(tmp_path):
    def run(weight):
        return jax_plmc.sample(KEY, two_modes(weight), 0.0, args=(0.0,), checkpoint=tmp_path)

    first = run(0.1)
    with pytest.raises(ValueError, match="a number in the potential"):
        run(0.5)
    assert_same(run(0.1).draws, first.draws)


def test_a_save_writes_only_the_new_draws(tmp_path, monkeypatch, chunks):
    written, parts = [], checkpoint._parts
    monkeypatch.setattr(
        checkpoint, "_parts", lambda d, low, high: written.append(high - low) or parts(d, low, high)
    )
    call(tmp_path)
    assert len(written) > 5 and sum(written) == 30


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"key": np.uint32([0, 1])}, "key"),
        ({"step_size": 0.0500001}, "step_size was 0.05"),
        ({"mean": 0.5000001}, "args"),
        ({"potential": lambda x, mean: 1.001 * bowl(x, mean)}, "potential"),
        ({"start": np.ones(3)}, "start"),
        ({"num_steps": 500}, "num_steps was 400, now 500"),
        ({"thin": 10}, "thin"),
        ({"observables": {"square": abs}}, "observables"),
    ],
)
def test_other_settings_are_refused(saved, change, name):
    before = contents(saved)
    with pytest.raises(ValueError, match=f"other settings.*{name}"):
        call(saved, **change)
    assert contents(saved) == before


HARMS = [lambda b: b[:300] + b"xx" + b[302:], lambda b: b[:-50], lambda b: b"", None]


@pytest.mark.parametrize("harm", HARMS[1:])
def test_a_first_format_with_draws_missing_starts_over(saved, harm):
    path = saved / "draws.bin"
    path.write_bytes(harm(path.read_bytes())) if harm else path.unlink()
    with pytest.warns(jax_plmc.SamplingWarning, match="of the 9 draws.*at step 0"):
        assert_same(call(saved), call(None))


@pytest.mark.parametrize("kept", [29, 20])
def test_missing_draws_cost_only_the_saves_that_need_them(tmp_path, chunks, kept):
    whole = call(tmp_path)
    os.truncate(tmp_path / "draws.bin", kept * 5 * 3 * 4 + 7)
    chunks.clear()
    with pytest.warns(jax_plmc.SamplingWarning, match=f"holds {kept} of the 30.*last save"):
        assert_same(call(tmp_path), whole)
    assert 0 < chunks[0] < 10 + 13 * (kept + 1)
    assert_same(call(tmp_path), whole)


def test_a_change_in_data_that_is_closed_over_is_refused(tmp_path):
    data = np.zeros((100_000, 1), "f4")

    def potential(x, mean):
        return bowl(x, mean + jnp.mean(data, axis=0))

    call(tmp_path, potential)
    data[0] = 1e-3
    with pytest.raises(ValueError, match=r"other settings.*the data"):
        call(tmp_path, potential)


@pytest.mark.parametrize(
    ("name", "harm"), [("draws.bin", HARMS[0]), *(("state.npz", harm) for harm in HARMS)]
)
def test_a_damaged_checkpoint_is_refused(saved, name, harm):
    path = saved / name
    path.write_bytes(harm(path.read_bytes())) if harm else path.unlink()
    before = contents(saved)
    with pytest.raises(ValueError, match="damaged"):
        call(saved)
    assert contents(saved) == before


def test_a_newer_format_is_refused(saved):
    np.savez(saved / "state.npz", header=json.dumps({"format_version": files.FORMAT_VERSION + 1}))
    before = contents(saved)
    with pytest.raises(ValueError, match=r"newer format.*Upgrade"):
        call(saved)
    assert contents(saved) == before


@pytest.mark.parametrize("writes_left", [0, 1])
def test_a_full_disk_leaves_the_last_save(saved, monkeypatch, chunks, writes_left):
    left = iter(range(writes_left))

    def fsync(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space left.*intact"):
            call(saved)
    assert saved_steps(saved) == 128 and set(contents(saved)) == {"state.npz", "draws.bin"}
    np.testing.assert_allclose(call(saved).draws, call(None).draws, atol=1e-4)


@pytest.mark.slow
def test_sigkill_at_any_moment_loses_nothing(tmp_path):
    """With a save after every chunk, most kills land in the middle of one.

    While the other process lives it holds the folder, and its death frees it.
    """
    script = """
import sys, time
from storage import test_checkpoint
from jax_plmc._engine import ensemble
from jax_plmc._run import chunks

def advance(self, first, stop, draws, real=ensemble.Ensemble.advance, calls=iter(range(250))):
    if next(calls, None) is None:  # However late the kill comes, the run must not end before it.
        time.sleep(600)
    real(self, first, stop, draws)

ensemble.Ensemble.advance, chunks._FIRST_CHUNK_WORK = advance, 0
test_checkpoint.call(sys.argv[1], num_steps=50_000)
"""
    reached = 0
    for delay in (0.003, 0.013, 0.041):

        def has_saved_more(before=reached):
            return (tmp_path / "state.npz").exists() and saved_steps(tmp_path) > before

        with killed_once(has_saved_more, "-c", script, tmp_path):
            with pytest.raises(ValueError, match="in use by another process"):
                call(tmp_path, num_steps=50_000)
            time.sleep(delay)
        assert reached < saved_steps(tmp_path) < 50_000
        reached = saved_steps(tmp_path)
    assert_same(
        call(tmp_path, num_steps=50_000, checkpoint_interval=10), call(None, num_steps=50_000)
    )


def test_a_folder_that_cannot_be_written_is_refused_before_the_warm_up(tmp_path, monkeypatch):
    def denied(**_):  # The superuser may write anywhere, whatever a folder's mode.
        raise PermissionError(errno.EACCES, "Permission denied")

    first = small_sample(tmp_path / "finished")
    monkeypatch.setattr("jax_plmc._sample.drawing.tune", None)
    monkeypatch.setattr("tempfile.TemporaryFile", denied)
    for folder in ("new", "finished/state.npz/below a file"):
        with pytest.raises(OSError, match=r"Cannot save the checkpoint in .*fix the folder"):
            small_sample(tmp_path / folder)
    assert_same(small_sample(tmp_path / "finished").draws, first.draws)


def test_draws_that_were_cut_short_leave_the_verdict_as_it_was(tmp_path):
    first = small_sample(tmp_path)
    os.truncate(tmp_path / "draws.bin", 1000)
    with pytest.warns(jax_plmc.SamplingWarning, match="makes the same draws again"):
        again = small_sample(tmp_path)
    assert again.converged and again.summary() == first.summary()


def test_a_gradient_that_is_only_rounding_at_the_start_is_no_other_setting(tmp_path):
    first = call(tmp_path, mean=0.0)
    with np.load(tmp_path / "state.npz") as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header").item())
    header["settings"]["gradient"][0] = [3e-7] * 3  # As another JAX may round it.
    header["settings"]["potential"][0] = [1e-13]
    np.savez(tmp_path / "state.npz", header=json.dumps(header), **arrays)
    assert_same(call(tmp_path, mean=0.0), first)
