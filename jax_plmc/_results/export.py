"""Draws as ArviZ's own objects."""

from typing import Any

import numpy as np

from jax_plmc._checks import import_extra
from jax_plmc._positions import Layout, Position, sampled_leaves


def to_arviz(draws: Position, diverged: np.ndarray) -> Any:
    """Return the draws of the chains that did not diverge, named by their paths in the pytree."""
    arviz, xarray = import_extra("arviz"), import_extra("xarray", extra="arviz")
    live = np.flatnonzero(~diverged)
    if not len(live):
        raise ValueError("All chains diverged, so there are no draws to give to ArviZ.")
    # No one call of `arviz.from_dict` is right in both 0.x and 1.x, so the axes are named here.
    leaves = sampled_leaves(draws)
    names = _allowed(Layout.of(draws, batch_axes=2).leaf_names(), leaves)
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


def _allowed(names: list[str], leaves: list[Any]) -> list[str]:
    """Turn slashes, which xarray reads as groups, into dots. A name in use gets an underscore."""
    axes = {f"{n}_dim_{i}" for n, a in zip(names, leaves, strict=True) for i in range(a.ndim - 2)}
    taken, allowed = {"chain", "draw", *axes}, list[str]()
    for name in names:
        new = name.replace("/", ".")
        while new in taken or new in allowed or (new != name and new in names):
            new += "_"
        allowed.append(new)
    return allowed
