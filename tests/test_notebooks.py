import os
import subprocess
import sys

import pytest
from common import ROOT

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLMC_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_small_and_with_its_outputs(path):
    cells = [c for c in nbformat.read(path, as_version=4).cells if c.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert all(cell.execution_count for cell in cells) and path.stat().st_size < 400_000
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_the_first_cell_installs_a_clone_that_is_named_like_the_package(path, tmp_path):
    (tmp_path / "jax_plmc").symlink_to(ROOT)
    cell = next(c.source for c in nbformat.read(path, as_version=4).cells if c.cell_type == "code")
    script = f"import subprocess\nsubprocess.run = lambda command, **_: print(*command)\n{cell}"
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    # With -S nothing is installed.
    command = [sys.executable, "-S", "-c", script]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert f"pip install -q {ROOT.resolve()}" in output
