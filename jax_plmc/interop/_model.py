"""A model of any probabilistic programming library, sampled in one call."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_plmc
from jax_plmc._checks import warn, warnings_so_far
from jax_plmc._engine import Placement, as_jax, for_indexing
from jax_plmc._findings import Findings, Variables, check_rounding, finding, messages
from jax_plmc._results import Result, Source, in_batches, room, with_source
from jax_plmc._space import Layout, ravel
from jax_plmc._types import Foreign, Numbers, Position, PyTree, Unchecked


class Model(Protocol):
    """A model with its data. A position is a dict of its latent variables, unconstrained."""

    start: Position
    angles: list[str]  # The density repeats in these, with a period of 2π.
    bounded: set[str]  # These are mapped onto a support.
    pointwise: bool  # Whether it has a `log_likelihood`.

    def potential(self, position: Position) -> Array:
        """Return minus the log joint density."""

    def variables(self, position: Position) -> dict[str, Array]:
        """Return the model's own variables, deterministic ones included."""

    def log_likelihood(self, position: Position) -> dict[str, Array]:
        """Return the log density of each observation."""

    def prior(self, key: Array, size: int) -> Position | None:
        """Return positions drawn from the prior, or None if some law cannot be drawn from."""

    def described(self, shapes: Mapping[str, jax.ShapeDtypeStruct]) -> dict[str, Foreign]:
        """Return the data and the axes, as fields of a `Source`, for variables of these shapes."""


def sample_model(key: Array, bound: Model, options: dict[str, Unchecked], before: int) -> Result:
    """Sample with the options of `sample`. The call began at `before` warnings."""
    if isinstance(options.get("observables"), dict):
        options["observables"] = {
            name: lambda z, f=f: f(bound.variables(z)) for name, f in options["observables"].items()
        }
    start = dict(bound.start)
    if bound.angles:  # One period of each.
        start |= {n: jnp.arctan2(jnp.sin(start[n]), jnp.cos(start[n])) for n in bound.angles}
        limits = {name: np.pi if name in bound.angles else np.inf for name in start}
        options["bounds"] = {name: -limit for name, limit in limits.items()}, limits
    result = jax_plmc.sample(
        key, bound.potential, start, _prior=functools.partial(bound.prior, key), **options
    )

    layout = Layout.of(start)
    points = layout.ravel(result.draws, batch_axes=2)
    shapes, count = jax.eval_shape(bound.variables, start), points[..., 0].size
    sizes = {name: s.size * s.dtype.itemsize * count for name, s in shapes.items()}
    large = [name for name, size in sizes.items() if name not in start and size > room()]

    def kept(x: Array) -> dict[str, Array]:
        return {n: v for n, v in bound.variables(layout.unravel(x)).items() if n not in large}

    variables = in_batches(kept, layout.flat)
    findings = check_supports(bound, points, variables)
    findings["left_out"] = finding(bool(large), names=", ".join(large))
    for message in (raised := tuple(messages(findings, layout))):
        warn(message)
    converged = as_jax(np.asarray(warnings_so_far() == before))
    source = Source(
        log_density=functools.partial(_log_density, bound, layout),
        points=points,
        log_likelihood=functools.partial(on_flat, bound.log_likelihood, layout)
        if bound.pointwise
        else None,
        **bound.described(shapes),
    )
    draws = for_indexing(as_jax(variables(points)), Placement(None).platform)
    # JAX sorts a plain dict, and a long deterministic site would crowd the summary.
    draws = collections.OrderedDict(sorted(draws.items(), key=lambda i: i[0] not in start))
    verdict: PyTree = {"converged": converged, "_warnings": result._warnings + raised}
    return with_source(dataclasses.replace(result, draws=draws, **verdict), source)


def on_flat(function: Callable[[Position], PyTree], layout: Layout, x: Array) -> PyTree:
    return function(layout.unravel(x))


def _log_density(bound: Model, layout: Layout, x: Array) -> Array:
    return -bound.potential(layout.unravel(x))


def check_supports(bound: Model, points: Numbers, variables: Callable[..., PyTree]) -> Findings:
    """Check that the model's maps onto the supports can hold the draws. `sample` sees neither."""
    if not bound.bounded:
        return {}
    layout, names = Layout.of(bound.start), sorted(bound.bounded)
    shapes = jax.eval_shape(bound.variables, bound.start)
    columns, end = {n: np.full(z.shape, -1) for n, z in bound.start.items()}, 0
    for name in names:
        if shapes[name].shape == columns[name].shape:
            columns[name] = end + np.arange(columns[name].size)
        end += shapes[name].size

    def own(rows: Numbers) -> np.ndarray:
        values = variables(rows)
        return np.concatenate([values[name].reshape(len(rows), -1) for name in names], axis=1)

    def potential(rows: Numbers) -> np.ndarray:
        return in_batches(functools.partial(on_flat, bound.potential, layout), layout.flat)(rows)

    marks = {n: np.full(z.shape, n in bound.bounded) for n, z in bound.start.items()}
    described = Variables(own, ravel(columns, int), ravel(marks, bool))
    return check_rounding(points, described, potential)
