"""A NumPyro model as a potential."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jax_plmc._checks import import_extra
from jax_plmc._positions import Position


def from_numpyro(
    key: Array, model: Callable[..., Any], *model_args: Any, **model_kwargs: Any
) -> tuple[Callable[[Position], Array], Position, Callable[[Position], dict[str, Array]]]:
    """Return `(potential, start, constrain)` for a NumPyro model.

    Positions are dicts of the latent variables, in unconstrained space. `constrain` maps one
    position, or draws with any leading axes, to the model's own variables, deterministic ones
    included. NumPyro sums out a discrete variable if it can enumerate it.
    """
    import_extra("numpyro")
    from numpyro.infer.util import initialize_model

    model_info = initialize_model(key, model, model_args=model_args, model_kwargs=model_kwargs)
    start = dict(model_info.param_info.z)
    if not start:
        raise ValueError(
            "The model has no continuous latent variable, so there is nothing to sample."
        )

    @functools.cache
    def batched(axes: int) -> Callable[[Position], dict[str, Array]]:
        return model_info.postprocess_fn if axes == 0 else jax.vmap(batched(axes - 1))

    def constrain(draws: Position) -> dict[str, Array]:
        name = next(iter(start))
        return batched(draws[name].ndim - start[name].ndim)(draws)

    return model_info.potential_fn, start, constrain
