"""A model of any probabilistic programming library, sampled in one call."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_plmc
from jax_plmc._checks import count, doubts_so_far, warn
from jax_plmc._engine import Chains, Placement, as_jax, for_indexing
from jax_plmc._findings import Findings, Terms, Variables, check_rounding, finding, messages
from jax_plmc._results import Result, Source, in_batches, room, with_source
from jax_plmc._sample import default_chains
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


def sample_model(
    key: Array,
    bound: Model,
    options: dict[str, Unchecked],
    terms: Terms,
    further_starts: Sequence[Position] = (),
) -> Result:
    """Sample with the options of `sample`. `terms` has the advice that suits the library."""
    if options.get("num_draws") == 0:
        raise ValueError(
            "num_draws must be at least 1 for a model, which is sampled in other variables than "
            "it shows. For averages with few draws, pass observables."
        )
    if isinstance(options.get("observables"), dict):
        options["observables"] = {
            name: lambda z, f=f: f(bound.variables(z)) for name, f in options["observables"].items()
        }
    starts = [_in_one_period(start, bound.angles) for start in (bound.start, *further_starts)]
    if bound.angles:
        limits = {name: np.pi if name in bound.angles else np.inf for name in bound.start}
        options["bounds"] = {name: -limit for name, limit in limits.items()}, limits

    layout = Layout.of(starts[0])
    shapes = jax.eval_shape(bound.variables, starts[0])
    source = Source(
        log_density=functools.partial(_log_density, bound, layout),
        log_likelihood=functools.partial(on_flat, bound.log_likelihood, layout)
        if bound.pointwise
        else None,
        **bound.described(shapes),
    )
    latent = jax.jit(jax.vmap(functools.partial(_latent, bound)))
    terms = terms._replace(variables=latent, labels=source.labels)
    start = _in_turn(starts, options.get("num_chains")) if further_starts else starts[0]
    of_model = {"model_prior": functools.partial(bound.prior, key), "terms": terms}
    result = jax_plmc.sample(key, bound.potential, start, _of_model=of_model, **options)

    points = layout.ravel(result.draws, batch_axes=2)
    draws, findings = _in_own_variables(bound, shapes, points)
    for message in messages(findings, layout, terms=terms):
        warn(message)
    doubts = doubts_so_far()
    verdict: PyTree = {"converged": as_jax(np.asarray(not doubts)), "_warnings": doubts}
    result = dataclasses.replace(result, draws=draws, **verdict)
    return with_source(result, source._replace(points=points))


def _in_one_period(start: Position, angles: list[str]) -> Position:
    return dict(start) | {n: jnp.arctan2(jnp.sin(start[n]), jnp.cos(start[n])) for n in angles}


def _in_turn(starts: list[Position], num_chains: int | None) -> Chains:
    """Give the starts to the chains, each to as many."""
    size = default_chains(Layout.of(starts[0])) if num_chains is None else num_chains
    rows = np.arange(count("num_chains", size, at_least=len(starts))) % len(starts)
    return Chains(jax.tree.map(lambda *values: np.stack(values)[rows], *starts))


def _latent(bound: Model, position: Position) -> dict[str, Array]:
    return {name: value for name, value in bound.variables(position).items() if name in position}


def _in_own_variables(
    bound: Model, shapes: Mapping[str, jax.ShapeDtypeStruct], points: Numbers
) -> tuple[PyTree, Findings]:
    """Return the draws of all variables that fit in memory, and the checks of that step."""
    layout = Layout.of(bound.start)
    sizes = {name: s.size * s.dtype.itemsize * points[..., 0].size for name, s in shapes.items()}
    large = [name for name, size in sizes.items() if name not in bound.start and size > room()]

    def kept(x: Array) -> dict[str, Array]:
        return {n: v for n, v in bound.variables(layout.unravel(x)).items() if n not in large}

    variables = in_batches(kept, layout.flat)
    findings = check_supports(bound, points, variables)
    findings["left_out"] = finding(bool(large), names=", ".join(large))
    draws = for_indexing(as_jax(variables(points)), Placement(None).platform)
    # JAX sorts a plain dict, and a long deterministic site would crowd the summary.
    latent_first = sorted(draws.items(), key=lambda item: item[0] not in bound.start)
    return collections.OrderedDict(latent_first), findings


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
