"""The commands' output: their text, and their folder."""

import contextlib
import io
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, TypeAlias

from jax_plmc._storage import replacing
from jax_plmc._types import Foreign


def show(text: str) -> None:
    """Print. A closed pipe, as under `head`, or a narrow encoding must not cost a run its files."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # Python flushes once more at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written, before any work is done and without making it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"--out {folder}: {nearest} is not a folder that can be written to.")


Content: TypeAlias = bytes | str | Callable[[IO[bytes]], object]
"""What a file is to hold, or a function that writes it."""


def png(draw: Callable[..., Foreign], *args: object, **options: object) -> bytes:
    """Return the picture that a function of `jax_plmc.plots` draws, with no need of a screen."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    draw(*args, ax=figure.subplots(), **options)
    return png_of(figure)


def png_of(figure: Foreign) -> bytes:
    """Return a figure as a picture."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=200)
    return image.getvalue()


def write_all(folder: Path, files: Mapping[str, Content]) -> None:
    """Write the files, and say so."""
    replace_all(folder, files)
    show(f"wrote {', '.join(files) if len(files) < 4 else f'{len(files)} files'} to {folder}")


def replace_all(folder: Path, files: Mapping[str, Content]) -> None:
    """Write the files. None replaces an earlier one until all of them are complete."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in files:
        if (folder / name).is_dir():
            raise ValueError(f"{folder / name} is a folder. Move it, or choose another --out.")
    with contextlib.ExitStack() as stack:
        for name, content in files.items():
            file = stack.enter_context(replacing(folder / name))
            if callable(content):
                content(file)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
