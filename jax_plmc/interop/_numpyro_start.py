"""Where a NumPyro model is started."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jax_plmc._checks import import_extra, is_traced
from jax_plmc._engine import HostEvaluator
from jax_plmc._potential import Potential
from jax_plmc._run import under_transformation
from jax_plmc._space import Layout
from jax_plmc._types import Foreign, PyTree, Unchecked

_PRIOR_DRAWS = 3  # NumPyro tries a hundred more after each.
_ASTRAY, _BETTER = 1e4, 100  # U at a start far from the mass, and a factor by which to lower it.


def initialise(
    key: Array,
    model: Callable[..., Foreign],
    args: PyTree,
    kwargs: Unchecked,
    strategy: Unchecked,
    improve: bool,
) -> Foreign:
    """Return NumPyro's `ModelInfo`, from the user's strategy, or from near 0, or from the prior.

    With `improve`, the prior's median also replaces a start near 0 that is valid but far worse.
    From there the scales of a hierarchy would first grow to explain the misfit, and seldom return.
    """
    infer = import_extra("numpyro").infer

    def attempt(key: Array, strategy: Unchecked) -> Foreign:
        options = {"init_strategy": strategy, "model_args": args, "model_kwargs": kwargs}
        if not under_transformation(key, args, kwargs):
            info = infer.util.initialize_model(key, model, validate_grad=False, **options)
            if _has_gradient(info):
                return info
        try:
            return infer.util.initialize_model(key, model, **options)
        except ValueError as error:
            if "Reverse-mode differentiation" not in str(error):  # As for a while loop.
                raise
        return infer.util.initialize_model(key, model, forward_mode_differentiation=True, **options)

    try:
        info = attempt(key, strategy or infer.init_to_uniform)
    except (RuntimeError, ValueError) as error:
        draws = [(k, infer.init_to_sample) for k in jax.random.split(key, _PRIOR_DRAWS)]
        for way in [] if strategy else [(key, infer.init_to_median), *draws]:
            with contextlib.suppress(RuntimeError, ValueError):
                return attempt(*way)
        error.add_note(
            "If the model is sound, it has no finite density where it was started"
            f"{'' if strategy else ', near 0 or in its prior'}. Pass "
            "init_strategy=numpyro.infer.init_to_value(values={...}), with values where it has one."
        )
        raise
    height = info.param_info.potential_energy
    if improve and not strategy and not is_traced(height) and height > _ASTRAY:
        with contextlib.suppress(RuntimeError, ValueError):
            other = attempt(key, infer.init_to_median)
            info = other if other.param_info.potential_energy < height / _BETTER else info
    return info


def _has_gradient(info: Foreign) -> bool:
    """Whether it is finite at the start. NumPyro's own test takes seconds, for want of `jit`."""
    if not (start := info.param_info.z):
        return False
    layout = Layout.of(start)
    target = HostEvaluator(Potential(info.potential_fn).trace(layout), layout)
    return bool(target.where_valid(layout.ravel(start)[None])[0] < np.inf)
