"""A run's checkpoint: `state.npz`, replaced at each save, and `draws.bin`, which only grows.

A save appends the new draws and then replaces the state, which says how many draws count. A crash
at any moment therefore leaves the last good save. A few earlier states are kept too, in case a
synchronised folder comes back with fewer draws than its state counts.
"""

import contextlib
import os
import time
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jax_plmc._checks import notify
from jax_plmc._engine import Ensemble
from jax_plmc._storage import files
from jax_plmc._types import Json, Numbers

_BYTES_AT_ONCE = 2**24
_WITNESSES, _SAME_POTENTIAL = 128, 0.1  # Chains, and the change of U that rounding may explain.


class Checkpoint:
    """Saves and restores one job. Of several processes, only one `writes`.

    `potential` gives U at rows of positions. A save has its values where some chains are, which
    shows a change of U that matters to them, however U is written or traced. `facts` go
    into each save as they are.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: dict[str, Json],
        interval: float,
        writes: bool,
        potential: Callable[[np.ndarray], Numbers],
        facts: dict[str, Json] | None = None,
    ) -> None:
        self._facts = facts or {}
        self.interval, self._writes, self._potential = interval, writes, potential
        self._state, self._draws = Path(folder, "state.npz"), Path(folder, "draws.bin")
        self._settings, self._saves = identity, 0
        self._saved_draws, self._crc, self._saved_at = 0, 0, time.monotonic()

    def open(self, ensemble: Ensemble, draws: np.ndarray) -> int:
        """Load the last save, if any, into the ensemble and the draws. Return its steps."""
        if not self._state.exists():
            if self._draws.exists():
                raise files.refusal(self._state, "is damaged: state.npz is missing")
            self.save(ensemble, draws, 0)  # An unwritable folder then fails before any work.
            return 0
        facts, arrays = self._last_whole(_draw_size(draws))
        if not arrays:
            return 0
        self._check_potential(arrays)
        carry = ensemble.carry()
        try:
            named = files.named(carry).items()
            leaves = [arrays[name].astype(like.dtype, copy=False) for name, like in named]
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
            raise files.refusal(self._state, problem) from error
        ensemble.restore(jax.tree.unflatten(jax.tree.structure(carry), leaves), arrays["positions"])
        self._saved_draws, self._saves = facts["draws"], facts.get("saves", 0)
        return facts["steps"]

    def _values(self, positions: np.ndarray) -> np.ndarray:
        rows = np.linspace(0, len(positions) - 1, min(len(positions), _WITNESSES)).astype(int)
        live = np.isfinite(positions[rows]).all(axis=1)
        values = np.full(len(rows), np.nan)
        if live.any():
            values[live] = self._potential(positions[rows[live]])
        return values

    def _check_potential(self, arrays: dict[str, np.ndarray]) -> None:
        if "potential" not in arrays:  # Before format 3.
            return
        then, now = arrays["potential"], self._values(arrays["positions"])
        for i in np.flatnonzero(np.isfinite(then) & ~np.isclose(now, then, 1e-5, _SAME_POTENTIAL)):
            change = f"the potential was {then[i]:.7g} where a chain is, now {now[i]:.7g}"
            raise files.other_settings(self._state, change)

    def _last_whole(self, draw_size: int) -> tuple[Json, dict[str, np.ndarray]]:
        """Return the latest save whose draws are all there. The run's start always is one."""
        last = files.read(self._state, self._settings)
        present = self._draws.stat().st_size // draw_size if self._draws.exists() else 0
        if last[0]["draws"] <= present:
            return last
        best: tuple[Json, dict[str, np.ndarray]] = {"steps": 0}, {}
        for path in self._state.parent.glob("earlier_*.npz"):
            with contextlib.suppress(ValueError):  # It may have been cut short as well.
                save = files.read(path, self._settings)
                if save[0]["draws"] <= present and save[0]["steps"] > best[0]["steps"]:
                    best = save
        notify(
            f"{self._draws} holds {present:,} of the {last[0]['draws']:,} draws that were saved, as"
            " after an unfinished upload. The run resumes from the last save that is whole, at "
            f"step {best[0]['steps']:,}, and makes the same draws again."
        )
        return best

    def due(self) -> bool:
        """Whether the interval has passed since the last save."""
        return time.monotonic() - self._saved_at >= self.interval

    def save(self, ensemble: Ensemble, draws: np.ndarray, steps: int) -> None:
        """Save the state after `steps` steps, and the draws made since the last save."""
        arrays = files.named(ensemble.carry()) | {"positions": ensemble.positions}
        arrays["potential"] = self._values(ensemble.positions)
        num_draws = ensemble.job.draws_by(steps)
        if self._writes:
            try:
                self._append(draws, num_draws)
            except OSError as error:
                raise files.cannot_save(self._state.parent, error) from error
            self._saves += 1
            facts = self._facts | {"steps": steps, "draws": num_draws}
            facts |= {"crc32": self._crc, "saves": self._saves}
            files.write(self._state, self._settings, facts, arrays)
            if num_draws and steps < ensemble.job.num_steps:
                # File k is replaced at every 2ᵏth save, so log₂ n files reach back n saves.
                name = f"earlier_{(self._saves & -self._saves).bit_length()}.npz"
                files.write(self._state.with_name(name), self._settings, facts, arrays)
        self._saved_draws, self._saved_at = num_draws, time.monotonic()

    def _append(self, draws: np.ndarray, num_draws: int) -> None:
        if num_draws == self._saved_draws:
            return
        with self._draws.open("ab") as file:
            file.truncate(self._saved_draws * _draw_size(draws))  # Drops what a crash left.
            for part in _parts(draws, self._saved_draws, num_draws):
                data = part.astype(part.dtype.newbyteorder("<"), copy=False).tobytes()
                file.write(data)
                self._crc = zlib.crc32(data, self._crc)
            file.flush()
            os.fsync(file.fileno())


def _draw_size(draws: np.ndarray) -> int:
    """Return the bytes in one draw of all chains, also for a run that keeps none."""
    return draws.shape[0] * draws.shape[2] * draws.itemsize


def _parts(draws: np.ndarray, low: int, high: int) -> list[np.ndarray]:
    """Return views of a range of draws in the file's order, (draw, chain, entry)."""
    size = max(_BYTES_AT_ONCE // _draw_size(draws), 1)
    return [draws[:, i : min(i + size, high)].swapaxes(0, 1) for i in range(low, high, size)]
