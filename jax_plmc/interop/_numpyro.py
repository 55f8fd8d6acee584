"""A NumPyro model as a potential, or sampled in one call."""

import collections
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._checks import is_traced, warn, warnings_so_far
from jax_plmc._engine import as_jax
from jax_plmc._findings import Findings, Variables, check_rounding, finding, messages
from jax_plmc._results import Result, Source, in_batches, room, with_source
from jax_plmc._run import under_transformation
from jax_plmc._sample import OPTIONS, sample
from jax_plmc._space import Layout, ravel
from jax_plmc._storage import stored_format
from jax_plmc._types import Foreign, Numbers, Position, PyTree, Unchecked
from jax_plmc.interop._numpyro_model import Model
from jax_plmc.interop._numpyro_start import initialise, near_zero

_ENOUGH_DRAWS = 1000  # For `constrain` to judge their rounding.


def from_numpyro(
    key: Array, model: Callable[..., Foreign], *model_args: Unchecked, **model_kwargs: Unchecked
) -> tuple[Callable[[Position], Array], Position, Callable[[Position], dict[str, Array]]]:
    """Return `(potential, start, constrain)` for a NumPyro model.

    Positions are dicts of the latent variables, in unconstrained space. `constrain` maps one
    position, or draws with any leading axes, to the model's own variables, deterministic ones
    included. NumPyro sums out a discrete variable if it can enumerate it; a deterministic site
    that depends on one is left out, with a warning. The keyword `init_strategy` is NumPyro's,
    unless the model has a parameter of that name.
    """
    strategy = _taken(model, model_kwargs, "init_strategy").get("init_strategy")
    call = model, model_args, model_kwargs
    bound = Model(*call, initialise(key, *call, strategy, improve=False))

    @functools.cache
    def batched(axes: int) -> Callable[[Position], dict[str, Array]]:
        return bound.variables if axes == 0 else jax.vmap(batched(axes - 1))

    def constrain(draws: Position) -> dict[str, Array]:
        name = next(iter(bound.start))
        axes = draws[name].ndim - bound.start[name].ndim
        if axes == 2 and not is_traced(draws) and math.prod(draws[name].shape[:2]) >= _ENOUGH_DRAWS:
            layout = Layout.of(bound.start)
            latent = in_batches(functools.partial(_on_flat, bound.variables, layout), layout.flat)
            points = layout.ravel({n: draws[n] for n in bound.start}, 2)
            for message in messages(_check_rounding(bound, points, latent), layout):
                warn(message)
        return batched(axes)(draws)

    return bound.potential, bound.start, constrain


def sample_numpyro(
    key: Array, model: Callable[..., Foreign], *args: PyTree, **kwargs: Unchecked
) -> Result:
    """Sample a NumPyro model, as `model(*args, **kwargs)`.

    A keyword that names an option of `jax_plmc.sample`, and no parameter of the model, goes to
    `sample`; likewise `init_strategy`, which is NumPyro's. `draws`, `summary()` and `observables`
    are in the model's own variables, and `Predictive(model, result.draws, batch_ndims=2)` takes
    the draws. `to_arviz()` adds the log likelihood and the observed data. With `tempering=True`,
    `log_z` is the log evidence. `result.chains` and `result.kernel` stay in unconstrained space.
    """
    if under_transformation(key, args, kwargs):
        raise TypeError(
            "sample_numpyro cannot run under jit, vmap or grad. Call jax_plmc.sample there, on a "
            "potential such as numpyro.infer.util.potential_energy."
        )
    before, options = warnings_so_far(), _taken(model, kwargs, "init_strategy", *OPTIONS)
    # A checkpoint is known by its start, which must stay what its release would have chosen.
    stored, call = stored_format(options.get("checkpoint")), (model, args, kwargs)
    strategy = options.pop("init_strategy", None)
    quick = None if strategy or stored in (1, 2, 3) else near_zero(key, *call)
    bound = Model(*call, quick or initialise(key, *call, strategy, improve=stored not in (1, 2)))
    if isinstance(options.get("observables"), dict):
        options["observables"] = {
            name: lambda z, f=f: f(bound.variables(z)) for name, f in options["observables"].items()
        }
    start = dict(bound.start)
    if bound.angles:  # One period of each.
        start |= {n: jnp.arctan2(jnp.sin(start[n]), jnp.cos(start[n])) for n in bound.angles}
        limits = {name: np.pi if name in bound.angles else np.inf for name in start}
        options["bounds"] = {name: -limit for name, limit in limits.items()}, limits
    result = sample(
        key, bound.potential, start, _prior=functools.partial(bound.prior, key), **options
    )

    layout = Layout.of(start)
    points = layout.ravel(result.draws, batch_axes=2)
    shapes, count = jax.eval_shape(bound.variables, start), points[..., 0].size
    large = [n for n, s in shapes.items() if n not in start and s.size * 4 * count > room()]

    def kept(x: Array) -> dict[str, Array]:
        return {n: v for n, v in bound.variables(layout.unravel(x)).items() if n not in large}

    variables = in_batches(kept, layout.flat)
    findings = _check_rounding(bound, points, variables)
    findings["left_out"] = finding(bool(large), names=", ".join(large))
    for message in messages(findings, layout):
        warn(message)
    converged = as_jax(np.asarray(warnings_so_far() == before))
    source = Source(
        log_density=functools.partial(_log_density, bound, layout),
        points=points,
        log_likelihood=functools.partial(_on_flat, bound.log_likelihood, layout)
        if bound.pointwise
        else None,
        observed=bound.observed(),
        dims=bound.dims(shapes),
    )
    draws = as_jax(variables(points))
    # JAX sorts a plain dict, and a long deterministic site would crowd the summary.
    draws = collections.OrderedDict(sorted(draws.items(), key=lambda i: i[0] not in start))
    return with_source(dataclasses.replace(result, draws=draws, converged=converged), source)


def _taken(
    model: Callable[..., Foreign], kwargs: dict[str, Unchecked], *names: str
) -> dict[str, Unchecked]:
    """Remove and return the keywords of these names, but for the model's own."""
    own = inspect.signature(model).parameters
    return {name: kwargs.pop(name) for name in names if name in kwargs and name not in own}


def _on_flat(function: Callable[[Position], PyTree], layout: Layout, x: Array) -> PyTree:
    return function(layout.unravel(x))


def _log_density(bound: Model, layout: Layout, x: Array) -> Array:
    return -bound.potential(layout.unravel(x))


def _check_rounding(bound: Model, points: Numbers, variables: Callable[..., PyTree]) -> Findings:
    """Check that NumPyro's maps onto the supports can hold the draws. `sample` sees neither."""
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
        return in_batches(functools.partial(_on_flat, bound.potential, layout), layout.flat)(rows)

    marks = {n: np.full(z.shape, n in bound.bounded) for n, z in bound.start.items()}
    described = Variables(own, ravel(columns, int), ravel(marks, bool))
    return check_rounding(points, described, potential)
