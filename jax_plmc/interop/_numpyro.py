"""A NumPyro model as a potential."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_plmc._checks import import_extra, warn
from jax_plmc._positions import Position


def from_numpyro(
    key: Array, model: Callable[..., Any], *model_args: Any, **model_kwargs: Any
) -> tuple[Callable[[Position], Array], Position, Callable[[Position], dict[str, Array]]]:
    """Return `(potential, start, constrain)` for a NumPyro model.

    Positions are dicts of the latent variables, in unconstrained space. `constrain` maps one
    position, or draws with any leading axes, to the model's own variables, deterministic ones
    included. NumPyro sums out a discrete variable if it can enumerate it; a
    deterministic site that depends on one is left out, with a warning.
    """
    import_extra("numpyro")
    from numpyro.infer.util import initialize_model

    model_info = initialize_model(key, model, model_args=model_args, model_kwargs=model_kwargs)
    start = dict(model_info.param_info.z)
    if not start:
        raise ValueError(
            "The model has no continuous latent variable, so there is nothing to sample."
        )

    bound = functools.partial(model, *model_args, **model_kwargs)
    summed_out = _depending_on_enumeration(bound, model_info)
    if summed_out:
        warn(
            f"{', '.join(summed_out)} depends on a discrete variable that is summed out, so it is "
            "left out of the draws. Draw it with numpyro.infer.Predictive(infer_discrete=True)."
        )

    def one(position: Position) -> dict[str, Array]:
        return {k: v for k, v in model_info.postprocess_fn(position).items() if k not in summed_out}

    @functools.cache
    def batched(axes: int) -> Callable[[Position], dict[str, Array]]:
        return one if axes == 0 else jax.vmap(batched(axes - 1))

    def constrain(draws: Position) -> dict[str, Array]:
        name = next(iter(start))
        return batched(draws[name].ndim - start[name].ndim)(draws)

    return model_info.potential_fn, start, constrain


def _depending_on_enumeration(model: Callable[[], Any], model_info: Any) -> list[str]:
    """Return the deterministic sites whose values a discrete latent variable goes into."""
    from numpyro import handlers
    from numpyro.ops.provenance import eval_provenance

    sites = model_info.model_trace.items()
    latent = [n for n, site in sites if site["type"] == "sample" and not site["is_observed"]]
    summed_out = set(latent) - set(model_info.param_info.z)
    if not summed_out:
        return []

    def deterministic(**values: Array) -> dict[str, Array]:
        trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace()
        return {n: site["value"] for n, site in trace.items() if site["type"] == "deterministic"}

    prior = handlers.trace(handlers.seed(model, 0)).get_trace()
    inputs = eval_provenance(deterministic, **{n: jnp.asarray(prior[n]["value"]) for n in latent})
    return [name for name, used in inputs.items() if used & summed_out]
