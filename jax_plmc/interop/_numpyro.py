"""A NumPyro model as a potential, or sampled in one call."""

import functools
import inspect
import math
from collections.abc import Callable

import jax
from jax import Array

from jax_plmc._checks import collecting_doubts, full_precision, is_traced, warn
from jax_plmc._engine import on_devices
from jax_plmc._findings import Terms, messages
from jax_plmc._results import Result, in_batches
from jax_plmc._run import under_transformation
from jax_plmc._sample import OPTIONS
from jax_plmc._space import Layout
from jax_plmc._storage import stored_format
from jax_plmc._types import Foreign, Position, PyTree, Unchecked
from jax_plmc.interop._model import check_supports, on_flat, sample_model
from jax_plmc.interop._numpyro_model import Model
from jax_plmc.interop._numpyro_start import initialise, near_zero

_ENOUGH_DRAWS = 1000  # For `constrain` to judge their rounding.
_TERMS = Terms(in_each_mode="a list as init_strategy, with an init_to_value for each")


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
            latent = in_batches(functools.partial(on_flat, bound.variables, layout), layout.flat)
            points = layout.ravel({n: draws[n] for n in bound.start}, 2)
            for message in messages(check_supports(bound, points, latent), layout):
                warn(message)
        with full_precision():
            return batched(axes)(draws)

    return bound.potential, bound.start, constrain


def sample_numpyro(
    key: Array, model: Callable[..., Foreign], *args: PyTree, **kwargs: Unchecked
) -> Result:
    """Sample a NumPyro model, as `model(*args, **kwargs)`.

    A keyword that names an option of `jax_plmc.sample`, and no parameter of the model, goes to
    `sample`; likewise `init_strategy`, which is NumPyro's, or a list of them for the chains to take
    in turn.

    `draws`, `summary()` and `observables` are in the model's own variables, and
    `Predictive(model, result.draws, batch_ndims=2)` takes the draws. `to_arviz()` adds the log
    likelihood and the observed data. With `tempering=True`, `log_z` is the log evidence.
    `result.chains` and `result.kernel` stay in unconstrained space.
    """
    if under_transformation(key, args, kwargs):
        raise TypeError(
            "sample_numpyro cannot run under jit, vmap or grad. Call jax_plmc.sample there, on a "
            "potential such as numpyro.infer.util.potential_energy."
        )
    options = _taken(model, kwargs, "init_strategy", *OPTIONS)
    # A checkpoint is known by its start, which must stay what its release would have chosen.
    stored, call = stored_format(options.get("checkpoint")), (model, args, kwargs)
    given = options.pop("init_strategy", None)
    strategy, *others = given if isinstance(given, list | tuple) and given else [given]
    with on_devices(options.get("devices")), collecting_doubts():
        quick = None if strategy or stored in (1, 2, 3) else near_zero(key, *call)
        start = quick or initialise(key, *call, strategy, improve=stored not in (1, 2))
        further = [initialise(key, *call, other, improve=False).position for other in others]
        return sample_model(key, Model(*call, start), options, _TERMS, further)


def _taken(
    model: Callable[..., Foreign], kwargs: dict[str, Unchecked], *names: str
) -> dict[str, Unchecked]:
    """Remove and return the keywords of these names, but for the model's own."""
    own = inspect.signature(model).parameters
    return {name: kwargs.pop(name) for name in names if name in kwargs and name not in own}
