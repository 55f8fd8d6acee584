import csv
import errno
import json
import os
import re

import numpy as np
import pytest
from common import QUARTIC_SECOND_MOMENT, REFERENCE, finish, start_python, z_score

from jax_plmc._cli import cache, main
from jax_plmc.studies import paper
from jax_plmc.studies._tables import exact_chain

pytestmark = pytest.mark.filterwarnings("always::jax_plmc.SamplingWarning")
SHORT = "sample gaussian --dim 2 --step-size 0.1 --out out"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(
        "import jax.numpy as jnp\n"
        "def potential(x): return jnp.sum(x**4) / 4\n"
        "def vector(x): return x\n"
        "def broken(x): return undefined\n"
    )
    (tmp_path / "typo.py").write_text("def potential(x:\n")
    return tmp_path


def command(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


def draws():
    with np.load("out/draws.npz") as file:
        return file["x"]


def assert_quartic(bias):
    squares = np.mean(draws() ** 2, axis=(1, 2))
    assert abs(squares.mean() - QUARTIC_SECOND_MOMENT) < bias + 4 * squares.std() / np.sqrt(
        len(squares)
    )


@pytest.mark.slow
def test_a_potential_from_a_file(folder):
    line = "sample mine.py:potential --dim 3 --step-size 0.01 --gamma 3 --out out"
    output = finish(start_python("-m", "jax_plmc", *line.split()))
    assert "x[2]" in output and " on " in output
    assert draws().shape == (1024, 100, 3)
    assert_quartic(bias=0.01 / 2)  # The leading term is h / 2 on a Gaussian, and less here.
    assert (folder / "out/density.png").read_bytes().startswith(b"\x89PNG")


def test_a_closed_pipe_or_an_ascii_terminal_loses_no_draws(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", encoding="ascii") as pipe, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        assert command(SHORT) == 0
    assert draws().shape == (1024, 100, 2)


@pytest.mark.slow
def test_it_tunes_itself_without_a_step_size(capsys):
    assert command("sample mine.py:potential --dim 3 --out out") == 0
    output, errors = capsys.readouterr()
    assert "method: projected_" in output and "warning" not in errors
    assert_quartic(bias=2 * 0.02 * QUARTIC_SECOND_MOMENT)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nothing --dim 2", "Unknown target"),
        ("absent.py:f --dim 2", "no file absent.py"),
        ("mine.py:absent --dim 2", "It defines: potential, vector, broken"),
        ("typo.py:potential --dim 2", "SyntaxError"),
        ("mine.py:vector --dim 2", "scalar"),
        ("mine.py:broken --dim 2", "NameError"),
        ("gaussian", "--dim"),
        ("mine.py:potential", "no variable 'start'"),
        ("mine.py:potential --start 3", "number with --dim"),
        ("mine.py:potential --dim 2 --args absent", "no variable 'absent' for --args"),
        ("gaussian --dim 2 --step-size 0.1 --tempering", "need a tuned run"),
        ("many_wells --dim 3", "must be even"),
        ("gaussian --dim 0", "--dim=0"),
        ("gaussian --dim 2 --step-size -1", "step_size=-1"),
        ("gaussian --dim 2 --steps 5", "needs --step-size"),
        ("gaussian --dim 2 --step-size 0.1 --method ula --gamma 3", "has no --gamma"),
        ("gaussian --dim 2 --beta 4", "double_well"),
        ("ginzburg_landau --dim 30", "such as 27"),
        ("gaussian --dim 2 --out mine.py/inside", "not a folder"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, capsys, folder):
    assert command(f"sample {arguments}") != 0
    errors = capsys.readouterr().err
    assert message in errors and errors.count("\n") == 1
    assert not (folder / "out").exists()


@pytest.mark.slow
def test_a_pytree_with_data_and_bounds_from_a_file_and_its_cache(folder, monkeypatch):
    (folder / "model.py").write_text(
        "import jax.numpy as jnp\n"
        "start, data = {'rate': 1.0, 'file': jnp.zeros(2)}, 2.0\n"
        "bounds = {'rate': 0, 'file': -jnp.inf}, jnp.inf\n"
        "def U(p, shape):\n"
        "    return p['rate'] - (shape - 1) * jnp.log(p['rate']) + jnp.sum(p['file']**2) / 2\n"
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
    line = "-m jax_plmc sample model.py:U --args data --bounds bounds --tempering --out out"
    outputs, cached = [], []
    for _ in range(2):
        outputs.append(finish(start_python(*line.split())))
        cached.append(set((folder / "cache/jax_plmc").glob("*-cache")))
    assert outputs[0] == outputs[1] and len(cached[0]) >= 2
    assert all(path.stat().st_size < 30_000 for path in cached[1] - cached[0])  # No loop is new.
    sizes = {path: path.stat().st_size for path in cached[0]}
    for path, size in sizes.items():
        os.truncate(path, size // 2)
    output, errors = start_python(*line.split()).communicate(timeout=600)
    assert output == outputs[0] and "warning" not in errors
    largest = max(sizes, key=sizes.get)
    assert largest.stat().st_size > 0.9 * sizes[largest]
    log_z, error = map(float, re.search(r"log Z: (\S+) ± (\S+)", outputs[0]).groups())
    assert abs(log_z - np.log(2 * np.pi)) < 4 * error
    assert (folder / "out/summary.txt").read_text() in outputs[0]
    with np.load("out/draws.npz") as file:
        assert set(file) == {"rate", "file_", "diverged"}
        assert abs(z_score(file["rate"].mean(axis=1), 2)) < 4
    assert {p.name for p in folder.glob("out/*.png")} == {"density.png", "pairs.png", "ladder.png"}


def test_the_cache_drops_what_was_used_longest_ago(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    monkeypatch.setattr(cache, "_LIMIT", 250)
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    monkeypatch.setattr(cache, "setting", lambda _: None)
    (folder / "jax_plmc").mkdir()
    for name, used in {"a": 3, "b": 1, "c": 4, "d": 2}.items():
        (folder / "jax_plmc" / name).write_bytes(bytes(100))
        os.utime(folder / "jax_plmc" / name, (used, 0))
    cache.use()
    assert sorted(os.listdir(folder / "jax_plmc")) == ["a", "c"]


def test_earlier_output_survives_a_failure(folder, monkeypatch, capsys):
    def files():
        return {path.name: path.read_bytes() for path in (folder / "out").iterdir()}

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert command(SHORT) == 0
    before = files()
    assert command(f"{SHORT} --step-size 3 --steps 500") == 1
    assert "Every chain diverged" in capsys.readouterr().err and files() == before
    monkeypatch.setattr(os, "fsync", full)
    assert command(f"{SHORT} --seed 1") == 1
    assert files() == before


def test_a_run_too_short_to_mix_warns(capsys):
    assert command(f"{SHORT} --step-size 0.001 --steps 300") == 0
    assert "warning: The chains have not mixed" in capsys.readouterr().err


def test_the_checkpoint_option(capsys):
    assert command(f"{SHORT} --checkpoint saved") == 0
    assert command(f"{SHORT} --checkpoint saved --seed 1") == 1
    assert "other settings (key)" in capsys.readouterr().err


@pytest.mark.slow
def test_reproduce(folder):
    assert command("reproduce --out out --quick") == 0
    assert len(list(folder.glob("out/*.png"))) == 12
    with (folder / "out/weak_errors.csv").open() as file:
        cells = list(csv.DictReader(file))
    assert len(cells) == 96
    for cell, row in zip(cells, REFERENCE, strict=True):
        assert (cell["study"], cell["test_function"]) == (row["study"], row["test_function"])
        for name in ("dim", "step_size", "exact_error", "paper_error"):
            assert float(cell[name]) == pytest.approx(row[name], rel=0.01, abs=2e-5)
        # With 256 paths, a staircase can show no difference and so no error bar.
        if row["test_function"] in ("exp", "arctan"):
            h = 2**-11 if row["study"] == "step_size" else 2**-10
            fine = exact_chain(int(row["dim"]), row["beta"], h).law(
                round(row["step_size"] * row["num_steps"] / h)
            )
            expected = abs(row["plmc_mean"] - fine.mean(paper.TEST_FUNCTIONS[row["test_function"]]))
            assert abs(float(cell["error"]) - expected) < 4 * float(cell["standard_error"])


@pytest.mark.slow
def test_the_benchmark_command(folder, capsys):
    assert command("benchmark --grid quick --work 1e5 --repeats 2 --out out") == 0
    runs = json.loads((folder / "out/results.json").read_text())["runs"]
    assert ("No GPU was found" in capsys.readouterr().out) == (len(runs) == 1)
    rows = runs[0]["rows"]
    assert len(rows) == 6 and runs[0]["versions"]["jax"] and rows[0]["compile_seconds"] > 0
    # The contestants do the same work: 256 chains give E[x²] to under 8% at d = 2.
    squares = np.reshape([row["mean_square"] for row in rows], (2, 3))
    np.testing.assert_allclose(squares / squares[:, :1], 1, atol=4 * 0.08)
    assert command("benchmark --merge out/results.json out/results.json --out merged") == 0
    assert (folder / "merged/results.md").read_text() == (folder / "out/results.md").read_text()
    assert (folder / "merged/by_dim_float32.png").exists()
