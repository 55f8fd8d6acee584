"""A run's checkpoint: `state.npz`, replaced at each save, and `draws.bin`, which only grows.

A save appends the new draws and then replaces the state, which says how many draws count. A crash
at any moment therefore leaves the last good save.
"""

import os
import time
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jax_plmc._driver import store
from jax_plmc._driver.ensemble import Ensemble
from jax_plmc._driver.job import Job
from jax_plmc._driver.loop import observe
from jax_plmc._noise import seed_from

_BYTES_AT_ONCE = 2**24


class Checkpoint:
    """Saves and restores one job. Of several processes, only one `writes`."""

    def __init__(
        self, folder: str | os.PathLike[str], job: Job, interval: float, writes: bool
    ) -> None:
        self.interval, self._writes = interval, writes
        self._state, self._draws = Path(folder, "state.npz"), Path(folder, "draws.bin")
        self._settings = settings_of(job)
        self._saved_draws, self._crc, self._saved_at = 0, 0, time.monotonic()

    def open(self, ensemble: Ensemble, draws: np.ndarray) -> int:
        """Load the last save, if any, into the ensemble and the draws. Return its steps."""
        if not self._state.exists():
            if self._draws.exists():
                raise store.refusal(self._state, "is damaged: state.npz is missing")
            self.save(ensemble, draws, 0)  # An unwritable folder then fails before any work.
            return 0
        facts, arrays = store.read(self._state, self._settings)
        carry = ensemble.carry()
        try:
            leaves = [arrays[name] for name in _named(carry)]
            if facts["draws"]:
                with self._draws.open("rb") as file:
                    for part in _parts(draws, 0, facts["draws"]):
                        data = file.read(part.nbytes)
                        values = np.frombuffer(data, part.dtype.newbyteorder("<"))
                        part[...] = values.reshape(part.shape)
                        self._crc = zlib.crc32(data, self._crc)
            if self._crc != facts["crc32"]:
                raise ValueError("the checksum differs")
        except (FileNotFoundError, KeyError, ValueError) as error:
            problem = "is damaged: its saved draws or state are incomplete or altered"
            raise store.refusal(self._state, problem) from error
        ensemble.restore(jax.tree.unflatten(jax.tree.structure(carry), leaves), arrays["positions"])
        self._saved_draws = facts["draws"]
        return facts["steps"]

    def due(self) -> bool:
        """Whether the interval has passed since the last save."""
        return time.monotonic() - self._saved_at >= self.interval

    def save(self, ensemble: Ensemble, draws: np.ndarray, steps: int) -> None:
        """Save the state after `steps` steps, and the draws made since the last save."""
        arrays = _named(ensemble.carry()) | {"positions": ensemble.positions}
        num_draws = ensemble.job.draws_by(steps)
        try:
            if self._writes:
                self._append(draws, num_draws)
                facts = {"steps": steps, "draws": num_draws, "crc32": self._crc}
                store.write(self._state, self._settings, facts, arrays)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot save the checkpoint in {self._state.parent}: {error.strerror}. Any "
                "earlier save is intact: make room or fix the folder, and repeat the call.",
            ) from error
        self._saved_draws, self._saved_at = num_draws, time.monotonic()

    def _append(self, draws: np.ndarray, num_draws: int) -> None:
        if num_draws == self._saved_draws:
            return
        with self._draws.open("ab") as file:
            file.truncate(self._saved_draws * draws[:, 0].nbytes)  # Drops what a crash left.
            for part in _parts(draws, self._saved_draws, num_draws):
                data = part.astype(part.dtype.newbyteorder("<"), copy=False).tobytes()
                file.write(data)
                self._crc = zlib.crc32(data, self._crc)
            file.flush()
            os.fsync(file.fileno())


def _parts(draws: np.ndarray, low: int, high: int) -> list[np.ndarray]:
    """Return views of a range of draws in the file's order, (draw, chain, entry)."""
    size = max(_BYTES_AT_ONCE // draws[:, 0].nbytes, 1)
    return [draws[:, i : min(i + size, high)].swapaxes(0, 1) for i in range(low, high, size)]


def _named(tree: Any) -> dict[str, np.ndarray]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def settings_of(job: Job) -> dict[str, Any]:
    """Return all that decides a job's output. Functions are known by a few of their values."""
    kernel, layout, x = job.kernel, job.layout, np.asarray(job.start.positions)
    stepper, first = kernel._bind(layout), x[np.isfinite(x).all(axis=1).argmax()]
    wobble = np.sin(np.arange(1, 4 * layout.dim + 1) ** 2).reshape(4, -1)
    offsets = (wobble * [[0], [0.1], [1], [4]]).astype(layout.dtype)

    def values(y: jax.Array) -> tuple[Any, Any]:
        observed = observe(job.observables, layout, stepper.frame.colour(y))
        return jax.value_and_grad(stepper.potential)(y), observed

    potential, observed = jax.vmap(values)(stepper.frame.whiten(first)[None] + offsets)
    step_size = kernel.step_size
    if callable(step_size):
        steps = np.linspace(0, job.num_steps - 1, 64).astype(np.int32) + np.int32(job.start.step)
        step_size = np.asarray(jax.vmap(step_size)(steps), float)[:, None]
    return {
        "key": store.digest(seed_from(job.key)),
        "scheme": kernel.scheme.name,
        "potential": np.asarray(potential[0], float)[:, None],
        "gradient": np.asarray(potential[1], float)[:, :256],
        "args": store.digest(kernel._target),
        "step_size": step_size if isinstance(step_size, np.ndarray) else float(step_size),
        "gamma": float(kernel.gamma),
        "theta": float(kernel.theta),
        "centre": store.digest(kernel.centre),
        "preconditioner": store.digest(kernel.preconditioner),
        "start": store.digest((x, int(job.start.step), job.start.memory)),
        "shapes": [
            [name, *shape] for name, shape in zip(layout.leaf_names(), layout.shapes, strict=True)
        ],
        "dtype": layout.dtype.name,
        "num_chains": job.num_chains,
        "num_steps": job.num_steps,
        "burn_in": job.burn_in,
        "thin": job.thin or 0,
        "observables": sorted(map(str, job.observables)),
        "values of observables": np.array(
            [np.resize(np.real(leaf).T, 64) for leaf in jax.tree.leaves(observed)], float
        ),
    }
