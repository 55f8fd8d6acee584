"""The user's own terms, in which a message names an entry, locates a mode and gives advice."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import spaced
from jax_plmc._findings.sizes import PROBES
from jax_plmc._space import Labels, Layout, ravel
from jax_plmc._types import Numbers, Position

_FLOAT64 = 'call jax.config.update("jax_enable_x64", True) first, and make any start float64'
_SHOWN = 3  # Entries of a place,
_TELLING = 1 / 3  # which stand out by at least this share of the most.


class Place(NamedTuple):
    """A point that the chains are not at, and rows of where they are."""

    point: Numbers
    draws: Numbers


class Terms(NamedTuple):
    """Those of a plain potential, unless a model gives others.

    Attributes:
        variables: From a batch of positions to the variables that the user knows.
        labels: Along the axes of a model's variables.
        in_each_mode: How to start chains at several points.
        float64: How to get that precision.
    """

    variables: Callable[[Position], Position] = lambda positions: positions
    labels: Labels | None = None
    in_each_mode: str = "jax_plmc.Chains(positions)"
    float64: str = _FLOAT64

    def locate(self, place: Place, layout: Layout) -> str:
        """Return the few entries in which a place differs most from the draws."""
        rows = np.vstack([place.point, spaced(place.draws, 4 * PROBES)]).astype(layout.dtype)
        variables = self.variables(layout.unravel(rows))
        names = Layout.of(variables, batch_axes=1).entry_names(self.labels)
        values = np.asarray(ravel(variables, layout.dtype, batch_axes=1), float)
        point = values[0]

        # Some chains may be at the place, so the unit is the width of the densest quarter.
        ordered = np.sort(values[1:], axis=0)
        quarter = max(len(ordered) // 4, 1)
        widths = (ordered[quarter:] - ordered[:-quarter]).min(axis=0)
        distances = np.quantile(np.abs(ordered - point), 0.9, axis=0)
        gaps = np.nan_to_num(distances / np.where(widths > 0, widths, np.inf))
        largest = np.argsort(-gaps, stable=True)[:_SHOWN]
        shown = sorted(i for i in largest if gaps[i] >= _TELLING * gaps.max())
        return ", ".join(f"{names[i]} = {point[i]:.4g}" for i in shown)


PLAIN = Terms()
