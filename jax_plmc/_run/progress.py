"""The progress bar."""

import sys

from tqdm import tqdm

from jax_plmc._types import Foreign


def progress_bar(
    show: bool | None, description: str, total: int | None, **options: object
) -> Foreign:
    """Return a bar. With `show=None` it appears after two seconds, at a terminal or a notebook."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        disable=not (interactive if show is None else show),
        delay=2 if show is None else 0,
        **{"unit": "step", **options},
    )
