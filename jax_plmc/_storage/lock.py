"""One run to a checkpoint folder. The system holds the lock, so it ends with its process."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jax_plmc._engine import Placement
from jax_plmc._storage.files import cannot_save, refusal


@contextlib.contextmanager
def locked(folder: str | os.PathLike[str] | None, placement: Placement) -> Iterator[None]:
    """Hold a folder, if there is one, or refuse at once. The leading process holds it."""
    with contextlib.ExitStack() as stack:
        if folder is not None:
            busy = placement.leads and not _acquire(Path(folder), stack)
            if placement.agree(busy)[0]:
                remedy = "Wait for that run to end, or give each run a folder of its own."
                raise refusal(Path(folder, "lock"), "is in use by another process", remedy)
        yield


def _acquire(folder: Path, stack: contextlib.ExitStack) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_save(folder, error) from error
    try:
        if sys.platform == "win32":
            stack.callback(
                os.close, os.open(folder / "lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
            )
        else:
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some network file systems have no locks, and must still serve.
        return not isinstance(error, BlockingIOError | FileExistsError)
    return True
