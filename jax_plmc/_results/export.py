"""Draws as ArviZ's own objects."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jax_plmc._checks import full_precision, import_extra, nan_allowed, x64
from jax_plmc._engine import memory_limit, over_rows
from jax_plmc._results.selection import Selection
from jax_plmc._space import Labels, Layout, sampled_leaves
from jax_plmc._types import Foreign, Numbers, Position, PyTree, Scalar, Unchecked

_BATCH = 1024


class Source(NamedTuple):
    """What a result knows of its target, beyond the draws.

    Attributes:
        log_density: Of one flat draw.
        points: The flat draws, shaped (chains, draws, d). None stands for the result's own.
        log_likelihood: From a flat draw to the terms of each observed variable.
        observed: The observed variables.
        dims: For each group, the names of the variables' axes, where they are known.
        coords: The labels along those axes.
        constants: The model's other data.
        read_by_name: Whether its library takes a variable that it cannot find from the prior.
    """

    log_density: Callable[[Array], Scalar]
    points: Numbers | None = None
    log_likelihood: Callable[[Array], dict[str, Array]] | None = None
    observed: Mapping[str, Numbers] = {}
    dims: Mapping[str, Mapping[str, Sequence[str | None]]] = {}
    coords: Mapping[str, Unchecked] = {}
    constants: Mapping[str, Numbers] = {}
    read_by_name: bool = False

    @property
    def labels(self) -> Labels:
        """The labels along the axes of each of a model's variables."""
        return {
            name: [self.coords.get(axis or "", ()) for axis in axes]
            for name, axes in self.dims.get("posterior", {}).items()
        }


def room() -> float:
    """Return the bytes that a derived group of draws may take. ArviZ copies it several times."""
    return min(memory_limit() / 16, 2**30)


def in_batches(
    function: Callable[[Array], PyTree], flat: jax.ShapeDtypeStruct
) -> Callable[[Numbers], PyTree]:
    """Return a function of one flat draw, shaped as `flat`, for any array of them.

    It takes them a batch at a time, and is compiled once.
    """
    shapes = jax.eval_shape(function, flat)
    largest = max([1, *(leaf.size for leaf in jax.tree.leaves(shapes))])
    size = min(_BATCH, max(2**24 // largest, 1))
    batched = jax.jit(lambda rows: over_rows(function, rows))

    def apply(points: Numbers) -> PyTree:
        rows = points.reshape(-1, points.shape[-1])
        output = jax.tree.map(lambda s: np.empty((len(rows), *s.shape), s.dtype), shapes)
        with nan_allowed(), full_precision():
            for i in range(0, len(rows), size):
                parts = batched(np.resize(rows[i : i + size], (size, rows.shape[1])))
                for whole, part in zip(*map(jax.tree.leaves, (output, parts)), strict=True):
                    whole[i : i + size] = np.asarray(part)[: len(rows) - i]
        return jax.tree.map(lambda a: a.reshape(*points.shape[:-1], *a.shape[1:]), output)

    return apply


def _over_draws(function: Callable[[Array], PyTree], points: np.ndarray) -> PyTree:
    return in_batches(function, points[0, 0])(points)


def to_arviz(
    draws: Position,
    own: Position,
    chosen: Selection,
    source: Source | None,
    coords: Mapping[str, Unchecked] | None,
    dims: Mapping[str, Sequence[str]] | None,
    verdict: Mapping[str, str | int],
) -> Foreign:
    """Return the groups for the chosen draws. `own` is `draws` untransformed."""
    arviz, xarray = import_extra("arviz"), import_extra("xarray", extra="arviz")
    of_model = source is not None and source.points is not None
    names = Layout.of(draws, batch_axes=2).leaf_names(of_model)
    posterior = dict(zip(names, map(chosen.of, sampled_leaves(draws)), strict=True))
    notes = {**verdict, **({"chains": chosen.note} if chosen.note else {})}
    groups = {"posterior": (posterior, chosen.labels, notes)}
    if source is not None:
        groups |= _of_source(source, own, chosen)

    dims, coords, datasets = dict(dims or {}), dict(coords or {}), {}
    for name in dims.keys() - {name for variables, *_ in groups.values() for name in variables}:
        raise ValueError(f"dims names {name!r}, which is no variable. There are {names}.")
    for name in dims.keys() & posterior.keys():
        if np.size(dims[name]) > posterior[name].ndim - 2:
            shape = posterior[name].shape[2:]
            raise ValueError(
                f"dims gives {name!r} the axes {dims[name]}, but its shape is {shape}."
            )
    for group, (variables, index, notes) in groups.items():
        axes = {**(source.dims.get(group, {}) if source else {}), **dims}
        labels = {**(source.coords if source else {}), **coords}
        datasets[group] = _dataset(xarray, variables, index, axes, labels)
        datasets[group].attrs = {"inference_library": "jax_plmc", **notes}
    if source and source.read_by_name and (lost := posterior.keys() - datasets["posterior"].keys()):
        warnings.warn(
            f"ArviZ's format does not allow the name {', '.join(sorted(lost))}, so a posterior "
            "predictive would draw that variable from its prior. Rename it in the model.",
            stacklevel=3,
        )
    for name in coords.keys() - {axis for dataset in datasets.values() for axis in dataset.dims}:
        raise ValueError(f"coords names {name!r}, which is no axis. Give it to one with dims.")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _of_source(source: Source, own: Position, chosen: Selection) -> dict[str, tuple[PyTree, ...]]:
    """Return the groups besides the posterior, each with its index and its attributes."""
    points = source.points
    points = Layout.of(own, batch_axes=2).ravel(own, 2) if points is None else points
    points = chosen.of(points)
    with x64(True) if points.dtype == np.float64 else contextlib.nullcontext():
        stats = {"lp": _over_draws(source.log_density, points)}
        groups: dict[str, tuple[PyTree, ...]] = {"sample_stats": (stats, chosen.labels, {})}
        if source.log_likelihood:
            groups["log_likelihood"] = _thinned(source.log_likelihood, points, chosen.labels)
    if source.observed:
        groups["observed_data"] = source.observed, {}, {}
    if source.constants:
        groups["constant_data"] = source.constants, {}, {}
    return groups


def _thinned(
    function: Callable[[Array], PyTree], points: np.ndarray, index: PyTree
) -> tuple[PyTree, ...]:
    """Evaluate at as many draws as fit in memory: fewer of each chain, and then fewer chains."""
    shapes = jax.tree.leaves(jax.eval_shape(function, points[0, 0]))
    fit = max(int(room() / sum(s.size * s.dtype.itemsize for s in shapes)), 1)
    chains, draws = points.shape[:2]
    if fit >= chains * draws:
        return _over_draws(function, points), index, {}
    kept = min(max(fit // chains, 4), draws, fit)  # ArviZ wants four of each chain.
    some, every = slice(fit // kept), slice(None, None, math.ceil(draws / kept))
    points = points[some, every]
    index = {"chain": index["chain"][some], "draw": index["draw"][every]}
    note = (
        f"log_likelihood is thinned to {points.shape[0]:,} chains × {points.shape[1]:,} draws, of "
        f"{chains:,} × {draws:,}, to fit in memory."
    )
    warnings.warn(note, stacklevel=4)
    return _over_draws(function, points), index, {"thinned": note}


def _dataset(
    xarray: Foreign, variables: PyTree, index: PyTree, dims: Unchecked, coords: Unchecked
) -> Foreign:
    """Name the axes here, as no one call of `arviz.from_dict` is right in both 0.x and 1.x."""
    axes, sizes = {}, dict[str, int]()
    for name, value in variables.items():
        shape = np.shape(value)[len(index) :]
        given = [dims[name]] if isinstance(dims.get(name), str) else list(dims.get(name, ()))
        given = [*given, *[None] * len(shape)][: len(shape)]
        axes[name] = [(axis or f"{name}_dim_{i}").replace("/", ".") for i, axis in enumerate(given)]
        sizes |= dict(zip(axes[name], shape, strict=True))
    for axis in sizes.keys() & coords.keys():
        if len(coords[axis]) != sizes[axis]:
            raise ValueError(
                f"coords has {len(coords[axis])} labels for {axis!r}, of size {sizes[axis]}."
            )
    labels = {axis: _labels(coords.get(axis, range(size))) for axis, size in sizes.items()}
    renamed = _allowed(list(variables), {"chain", "draw", *sizes})
    data = {
        new: ([*index, *axes[name]], np.asarray(variables[name]))
        for name, new in zip(variables, renamed, strict=True)
    }
    return xarray.Dataset(data, {**index, **labels})


def _labels(given: Unchecked) -> np.ndarray:
    """Return one label for each place. Those of a MultiIndex are tuples, and stay so."""
    labels = np.asarray(given)
    return labels if labels.ndim == 1 else np.fromiter(map(tuple, given), object)


def _allowed(names: list[str], taken: set[str]) -> list[str]:
    """Turn slashes, which xarray reads as groups, into dots. A name in use gets an underscore."""
    allowed: list[str] = []
    for name in names:
        new = name.replace("/", ".")
        while new in taken or new in allowed or (new != name and new in names):
            new += "_"
        allowed.append(new)
    return allowed
