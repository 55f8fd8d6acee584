"""Files that are written whole or not at all, and read back only if they fit the call."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

FORMAT_VERSION = 2
OPTIONAL = "the "
"""Marks a setting that is compared only if the file has it."""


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


def write(path: Path, settings: dict[str, Any], facts: Any, arrays: dict[str, Any]) -> None:
    """Save arrays with a JSON header. Settings that are arrays are numerical fingerprints."""
    plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in settings.items()}
    fields = {"format_version": FORMAT_VERSION, "settings": plain, "facts": facts}
    header = json.dumps(fields, default=lambda number: number.item())  # NumPy's own scalars.
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        np.savez(file, header=np.array(header), **arrays)


def read(
    path: Path, settings: dict[str, Any], in_format_1: dict[str, Any] | None = None
) -> tuple[Any, dict[str, np.ndarray]]:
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
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
    ) as error:
        raise refusal(path, f"is damaged: {path.name} cannot be read") from error
    if newer:
        problem = f"has the newer format version {header['format_version']}"
        raise refusal(path, problem, "Upgrade jax_plmc to open it.")
    settings = in_format_1 if in_format_1 and header["format_version"] == 1 else settings
    changed = [
        f"{name} was {saved.get(name)}, now {value}"
        if isinstance(value, int | float) or name == "method"
        else name
        for name, value in settings.items()
        if not _same(saved.get(name, value if name.startswith(OPTIONAL) else None), value)
    ]
    if changed:
        raise refusal(
            path,
            f"comes from a run with other settings ({'; '.join(changed)})",
            "Repeat the original call to resume it, or choose another folder.",
        )
    return facts, arrays


def _same(saved: Any, value: Any) -> bool:
    if not isinstance(value, np.ndarray):
        return bool(saved == value)
    if np.shape(saved) != value.shape:
        return False
    # Another machine rounds a function differently. Each row is judged by its largest entry.
    scale = np.max(np.abs(value), axis=-1, keepdims=True, initial=0, where=np.isfinite(value))
    return bool(np.isclose(saved, value, rtol=0, atol=2e-5 * scale, equal_nan=True).all())


def named(tree: Any) -> dict[str, Any]:
    """Name the leaves of a pytree by their paths, for a file."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
