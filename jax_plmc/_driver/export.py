"""Draws as ArviZ's own objects."""

from typing import Any

import jax
import numpy as np

from jax_plmc._checks import import_extra
from jax_plmc._positions import Layout, Position


def to_arviz(draws: Position, diverged: np.ndarray) -> Any:
    """Return the draws of the chains that did not diverge, named by their paths in the pytree."""
    arviz, xarray = import_extra("arviz"), import_extra("xarray", extra="arviz")
    live = np.flatnonzero(~diverged)
    if not len(live):
        raise ValueError("All chains diverged, so there are no draws to give to ArviZ.")
    # No one call of `arviz.from_dict` is right in both 0.x and 1.x, so the axes are named here.
    names, leaves = Layout.of(draws, batch_axes=2).leaf_names(), jax.tree.leaves(draws)
    variables = {
        name: (
            ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(leaf.ndim - 2))],
            np.asarray(leaf)[live],
        )
        for name, leaf in zip(names, leaves, strict=True)
    }
    posterior = xarray.Dataset(variables, attrs={"inference_library": "jax_plmc"})
    coordinates = {axis: np.arange(size) for axis, size in posterior.sizes.items()}
    posterior = posterior.assign_coords(coordinates | {"chain": live})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xarray.DataTree.from_dict({"posterior": posterior})
