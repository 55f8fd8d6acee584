"""What the tests share. Reusing a potential and a shape reuses a compilation."""

import contextlib
import csv
import functools
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jax_plmc
from jax_plmc._engine import Ensemble, HostEvaluator
from jax_plmc._potential import Potential
from jax_plmc._space import Layout

ROOT = Path(__file__).parent.parent
KEY = np.zeros(2, np.uint32)  # jax.random.PRNGKey(0), with no need to start a back end.
QUARTIC_SECOND_MOMENT = 2 * scipy.special.gamma(0.75) / scipy.special.gamma(0.25)
KERNELS = {
    "plmc": functools.partial(jax_plmc.plmc, gamma=3),
    "ula": jax_plmc.ula,
    "mtlmc": functools.partial(jax_plmc.mtlmc, gamma=3),
    "tula": jax_plmc.tula,
    "projected_lm": functools.partial(jax_plmc.projected_lm, gamma=3),
    "projected_kinetic": functools.partial(jax_plmc.projected_kinetic, gamma=3),
    "projected_mala": functools.partial(jax_plmc.projected_mala, gamma=3),
    "projected_malt": functools.partial(jax_plmc.projected_malt, gamma=3),
}

with (ROOT / "tests/data/double_well.csv").open() as file:
    # Exact values, by a quadrature made apart from this package.
    REFERENCE = [
        {name: v if name in ("study", "test_function") else float(v) for name, v in row.items()}
        for row in csv.DictReader(file)
    ]


def well(x, beta):
    square = jnp.sum(x**2)
    return beta * square**2 / 4 - square / 2


def quartic(x):
    return jnp.sum(x**4) / 4


def bowl(x, mean=0.0):
    return jnp.sum((x - mean) ** 2) / 2


def square(x):
    return x**2


def evaluator(potential, dim):
    layout = Layout.of(np.zeros(dim))
    return HostEvaluator(Potential(potential).trace(layout), layout)


def z_score(values, truth):
    """How many standard errors the mean of independent values lies from the truth."""
    values = np.asarray(values, float)
    return (values.mean(axis=0) - truth) / (values.std(axis=0, ddof=1) / np.sqrt(len(values)))


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(np.testing.assert_array_equal, a, b)


def with_warnings(function, *args, **options):
    """Return the function's value, and the text of its sampling warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jax_plmc.SamplingWarning)
        value = function(*args, **options)
    ours = [w for w in caught if w.category is jax_plmc.SamplingWarning]
    assert all(Path(w.filename).is_relative_to(ROOT / "tests") for w in ours), "Not the caller's."
    return value, " ".join(str(w.message) for w in ours)


def start_python(*arguments, **options):
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, [ROOT / "tests", ROOT / "benchmarks", ROOT])),
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, **pipes, **options
    )


@contextlib.contextmanager
def killed_once(ready, *arguments):
    """Start Python, wait until `ready()`, and kill it at the end of the block."""
    process = start_python(*arguments)
    deadline = time.monotonic() + 300
    try:
        while not ready():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.002)
        yield
    finally:
        process.kill()
        process.communicate()


@contextlib.contextmanager
def interrupted_after(steps):
    """Have a run go in the shortest chunks, and press Ctrl-C once it is past so many steps."""

    def advance(self, first, *rest, real=Ensemble.advance):
        if first > steps:
            raise KeyboardInterrupt
        real(self, first, *rest)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jax_plmc._run.chunks._FIRST_CHUNK_WORK", 0)
        patch.setattr(Ensemble, "pace", None)
        patch.setattr(Ensemble, "advance", advance)
        yield


def finish(process, timeout=600):
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def assert_law(draws, law):
    """Hold draws shaped (chains, draws) to a SciPy law at five quantiles."""
    levels = np.array([0.01, 0.2, 0.5, 0.8, 0.99])
    shares = np.mean(np.asarray(draws, float)[..., None] <= law.ppf(levels), axis=1)
    assert np.abs(z_score(shares, levels)).max() < 4


def assert_mean(draws, truth):
    """Hold draws shaped (chains, draws, ...) to their exact mean."""
    assert np.abs(z_score(np.mean(np.asarray(draws, float), axis=1), truth)).max() < 4
