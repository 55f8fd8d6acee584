"""The command's folder of compiled programs."""

import contextlib
import os
import re
from pathlib import Path

import jax

from jax_plmc._checks import setting

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")
_LIMIT = 2**28  # Bytes.


def use() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been given another."""
    with contextlib.suppress(OSError, RuntimeError):  # With no such folder, just compile.
        if setting("jax_compilation_cache_dir") is None:
            _folder().mkdir(parents=True, exist_ok=True)
            _trim()
            jax.config.update("jax_compilation_cache_dir", str(_folder()))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def drop_unreadable(warning: str) -> bool:
    """Delete the entries that a warning of JAX calls unreadable, and say if that settles it.

    JAX goes on to compile the program, but never writes over an entry. It names only the function,
    so sound entries of that name go too.
    """
    if found := _UNREADABLE.match(warning):
        with contextlib.suppress(OSError, RuntimeError):
            if setting("jax_compilation_cache_dir") == str(_folder()):
                for path in _folder().iterdir():
                    if path.name.startswith(f"{found[1]}-"):
                        path.unlink(missing_ok=True)
                return True
    return False


def _trim() -> None:
    """Delete what was used longest ago. JAX's own limit fails on entries written without one."""
    entries = {path: path.stat() for path in _folder().iterdir()}
    total = 0
    for path in sorted(entries, key=lambda path: -entries[path].st_atime):
        total += entries[path].st_size
        if total > _LIMIT:
            path.unlink(missing_ok=True)


def _folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jax_plmc")
