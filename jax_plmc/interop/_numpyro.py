"""A NumPyro model as a potential, or sampled in one call."""

import collections
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._checks import import_extra, warn
from jax_plmc._engine import as_jax
from jax_plmc._positions import Layout, Position
from jax_plmc._results import Result, Source, over_draws, room, with_source
from jax_plmc._sample import OPTIONS, sample


def from_numpyro(
    key: Array, model: Callable[..., Any], *model_args: Any, **model_kwargs: Any
) -> tuple[Callable[[Position], Array], Position, Callable[[Position], dict[str, Array]]]:
    """Return `(potential, start, constrain)` for a NumPyro model.

    Positions are dicts of the latent variables, in unconstrained space. `constrain` maps one
    position, or draws with any leading axes, to the model's own variables, deterministic ones
    included. NumPyro sums out a discrete variable if it can enumerate it; a deterministic site
    that depends on one is left out, with a warning.
    """
    bound = _Model(key, model, model_args, model_kwargs)

    @functools.cache
    def batched(axes: int) -> Callable[[Position], dict[str, Array]]:
        return bound.variables if axes == 0 else jax.vmap(batched(axes - 1))

    def constrain(draws: Position) -> dict[str, Array]:
        name = next(iter(bound.start))
        return batched(draws[name].ndim - bound.start[name].ndim)(draws)

    return bound.potential, bound.start, constrain


def sample_numpyro(key: Array, model: Callable[..., Any], *args: Any, **kwargs: Any) -> Result:
    """Sample a NumPyro model, as `model(*args, **kwargs)`.

    A keyword that names an option of `jax_plmc.sample`, and no parameter of the model, goes to
    `sample`. `draws`, `summary()` and `observables` are in the model's own variables, and
    `Predictive(model, result.draws, batch_ndims=2)` takes the draws. `to_arviz()` adds the log
    likelihood and the observed data. With `tempering=True`, `log_z` is the log evidence.
    `result.chains` and `result.kernel` stay in unconstrained space.
    """
    own = inspect.signature(model).parameters
    options = {name: kwargs.pop(name) for name in OPTIONS if name in kwargs and name not in own}
    bound = _Model(key, model, args, kwargs)
    if isinstance(options.get("observables"), dict):
        options["observables"] = {
            name: lambda z, f=f: f(bound.variables(z)) for name, f in options["observables"].items()
        }
    result = sample(key, bound.potential, bound.start, **options)

    layout = Layout.of(bound.start)
    points = layout.ravel(result.draws, batch_axes=2)
    shapes, count = jax.eval_shape(bound.variables, bound.start), points[..., 0].size
    large = [n for n, s in shapes.items() if n not in bound.start and s.size * 4 * count > room()]
    if large:
        warn(
            f"The draws of {', '.join(large)} would not fit in memory, and are left out. Compute "
            "them from some of the other draws with numpyro.infer.Predictive."
        )

    def variables(x: Array) -> dict[str, Array]:
        return {n: v for n, v in bound.variables(layout.unravel(x)).items() if n not in large}

    source = Source(
        log_density=lambda x: -bound.potential(layout.unravel(x)),
        points=points,
        log_likelihood=(lambda x: bound.log_likelihood(layout.unravel(x)))
        if bound.pointwise
        else None,
        observed={name: np.array(site["value"]) for name, site in bound.observed.items()},
        dims=bound.dims(shapes),
    )
    draws = as_jax(over_draws(variables, points))
    # JAX sorts a plain dict, and a long deterministic site would crowd the summary.
    draws = collections.OrderedDict(sorted(draws.items(), key=lambda i: i[0] not in bound.start))
    return with_source(dataclasses.replace(result, draws=draws), source)


class _Model:
    """A model with its arguments, and what one run of it shows."""

    def __init__(self, key: Array, model: Callable[..., Any], args: Any, kwargs: Any) -> None:
        import_extra("numpyro")
        from numpyro.infer.util import initialize_model

        self._info = initialize_model(key, model, model_args=args, model_kwargs=kwargs)
        self._call = functools.partial(model, *args, **kwargs)
        self.potential, self.start = self._info.potential_fn, dict(self._info.param_info.z)
        if not self.start:
            raise ValueError(
                "The model has no continuous latent variable, so there is nothing to sample."
            )
        self._sites = self._trace(self._info.postprocess_fn(self.start))
        drawn = {name: site for name, site in self._sites.items() if site["type"] == "sample"}
        # A factor is an observed site too, but holds no data.
        self.observed = {n: s for n, s in drawn.items() if s["is_observed"] and np.size(s["value"])}
        self._latent = {
            n: jnp.asarray(s["value"]) for n, s in drawn.items() if not s["is_observed"]
        }
        self._unknown = self._depending_on_enumeration()
        self.pointwise = bool(self.observed) and not self._unknown & set(self.observed)
        if left_out := sorted(self._unknown - set(self.observed)):
            warn(
                f"{', '.join(left_out)} depends on a discrete variable that is summed out, so it "
                "is left out of the draws. Draw it with Predictive(..., infer_discrete=True)."
            )

    def variables(self, position: Position) -> dict[str, Array]:
        """Return the model's own variables at one position."""
        return {
            n: v for n, v in self._info.postprocess_fn(position).items() if n not in self._unknown
        }

    def log_likelihood(self, position: Position) -> dict[str, Array]:
        """Return the log density of each observation."""
        derived = self._derived(**self.variables(position))
        return {name: derived[name] for name in self.observed}

    def dims(self, shapes: Any) -> dict[str, Any]:
        """Name the axes that are plates, in each of ArviZ's groups."""
        observed = {name: np.shape(site["value"]) for name, site in self.observed.items()}
        terms = jax.eval_shape(self.log_likelihood, self.start) if self.pointwise else {}
        return {
            "posterior": {
                n: _plates(self._sites[n], s.shape) for n, s in shapes.items() if n in self._sites
            },
            "observed_data": {n: _plates(self._sites[n], shape) for n, shape in observed.items()},
            "log_likelihood": {n: _plates(self._sites[n], s.shape, 0) for n, s in terms.items()},
        }

    def _trace(self, values: dict[str, Array]) -> dict[str, Any]:
        from numpyro import handlers

        def known(site: Any) -> Any:
            return values.get(site["name"]) if site["type"] == "sample" else None

        model = handlers.substitute(handlers.seed(self._call, 0), substitute_fn=known)
        return handlers.trace(model).get_trace()

    def _derived(self, /, **values: Array) -> dict[str, Array]:
        """Return the deterministic sites, and the log densities of the observed ones."""
        return {
            name: site["fn"].log_prob(site["value"]) if name in self.observed else site["value"]
            for name, site in self._trace(values).items()
            if name in self.observed or site["type"] == "deterministic"
        }

    def _depending_on_enumeration(self) -> set[str]:
        """Return the sites that a discrete latent variable goes into."""
        from numpyro.ops.provenance import eval_provenance

        summed_out = set(self._latent) - set(self.start)
        inputs = eval_provenance(self._derived, **self._latent) if summed_out else {}
        return {name for name, used in inputs.items() if used & summed_out}


def _plates(site: Any, shape: tuple[int, ...], events: int | None = None) -> list[str | None]:
    """Return the plate of each axis. A deterministic site does not say which axes are events."""
    if events is None and site["type"] == "sample":
        events = len(site["fn"].event_shape)
    plates = site.get("cond_indep_stack", ())
    for rank in range(len(shape), 0, -1) if events is None else [len(shape) - events]:
        names = {
            rank + p.dim: p.name
            for p in plates
            if rank + p.dim >= 0 and shape[rank + p.dim] == p.size
        }
        if names:
            return [names.get(axis) for axis in range(len(shape))]
    return []
