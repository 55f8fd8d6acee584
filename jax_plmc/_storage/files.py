"""Files that are written whole or not at all, and read back only if they fit the call."""

import contextlib
import json
import os
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import jax
import numpy as np

from jax_plmc._types import Json, Numbers, PyTree

FORMAT_VERSION = 8
OPTIONAL = "the "
"""Marks a setting that is compared only if the file has it."""
NUMBERS = f"{OPTIONAL}numbers in "
"""Marks the list of a function's constants."""
_ROUNDING = 1e-4  # Of a function's values, between machines and versions.
_DAMAGE = OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` only once it is complete and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def refusal(path: Path, problem: str, remedy: str = "") -> ValueError:
    """Return the error for a checkpoint that cannot be used."""
    remedy = remedy or "Choose another folder, or delete this one to start over."
    return ValueError(f"The checkpoint in {path.parent} {problem}. It was left untouched. {remedy}")


def cannot_save(folder: Path, error: OSError) -> OSError:
    """Return the error for a folder that cannot be written."""
    return OSError(
        error.errno,
        f"Cannot save the checkpoint in {folder}: {error.strerror}. Any earlier save is intact: "
        "make room or fix the folder, and repeat the call.",
    )


def check_writable(folder: Path) -> None:
    """Refuse a folder before any work is spent that it could not keep."""
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise cannot_save(folder, error) from error


def write(path: Path, settings: dict[str, Json], facts: Json, arrays: dict[str, PyTree]) -> None:
    """Save arrays with a JSON header. Settings that are arrays are numerical fingerprints."""
    plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in settings.items()}
    fields = {"format_version": FORMAT_VERSION, "settings": plain, "facts": facts}
    header = json.dumps(fields, default=lambda number: number.item())  # NumPy's own scalars.
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            np.savez(file, header=np.array(header), **arrays)
    except OSError as error:
        raise cannot_save(path.parent, error) from error


def read(
    path: Path, settings: dict[str, Json], in_format_1: dict[str, Json] | None = None
) -> tuple[Json, dict[str, np.ndarray]]:
    """Return the facts and arrays of a file that `write` made with the same settings.

    `in_format_1` has the settings as that format would have put them, where they differ.
    """
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").item())
        newer = header["format_version"] > FORMAT_VERSION
        saved, facts = ({}, None) if newer else (header["settings"], header["facts"])
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise refusal(path, f"is damaged: {path.name} cannot be read") from error
    if newer:
        problem = f"has the newer format version {header['format_version']}"
        raise refusal(path, problem, "Upgrade jax_plmc to open it.")
    settings = in_format_1 if in_format_1 and header["format_version"] == 1 else settings
    compared = (name for name in settings if name in saved or not name.startswith(OPTIONAL))
    if changes := list(filter(None, (_change(n, saved.get(n), settings[n]) for n in compared))):
        raise other_settings(path, "; ".join(changes))
    return facts, arrays


def header_of(path: Path) -> Json:
    """Return a file's header, or None if it is missing or damaged, which `read` explains."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(json.loads(archive["header"].item()))
    except _DAMAGE:
        return None


def other_settings(path: Path, changes: str) -> ValueError:
    """Return the error for a checkpoint of another call."""
    remedy = "Repeat the original call to resume it, or choose another folder."
    return refusal(path, f"comes from a run with other settings ({changes})", remedy)


def _change(name: str, saved: Json, value: Json) -> str | None:
    """Say how a setting has changed, if it has."""
    if name.startswith(NUMBERS) and np.shape(saved) == value.shape:
        owner = name.removeprefix(NUMBERS).partition(",")[0]
        for i in np.flatnonzero(~np.isclose(saved, value, rtol=1e-6, atol=0, equal_nan=True)):
            return f"a number in {owner} was {saved[i]:.7g}, now {value[i]:.7g}"
    if _same(saved, value):
        return None
    plain = isinstance(value, int | float) or name == "method"
    return f"{name} was {saved}, now {value}" if plain else name


def _same(saved: Json, value: Json) -> bool:
    if not isinstance(value, np.ndarray):
        return bool(saved == value)
    if np.shape(saved) != value.shape:
        return False
    # Another machine rounds a function differently. Each row is judged by its largest entry, or by
    # a typical row's if that is larger: a gradient at the mode is nothing but rounding.
    scale = np.max(np.abs(value), axis=-1, keepdims=True, initial=0, where=np.isfinite(value))
    if scale.size:
        scale = np.maximum(scale, np.quantile(scale, 0.5, method="lower"))
    return bool(np.isclose(saved, value, rtol=0, atol=_ROUNDING * scale, equal_nan=True).all())


def named(tree: PyTree) -> dict[str, Numbers]:
    """Name the leaves of a pytree by their paths, for a file."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
