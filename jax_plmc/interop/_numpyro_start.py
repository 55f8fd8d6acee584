"""Where a NumPyro model is started."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._checks import import_extra, is_traced, nan_allowed
from jax_plmc._engine import HostEvaluator, as_jax
from jax_plmc._findings import PROBES
from jax_plmc._noise import seed_from
from jax_plmc._potential import Potential
from jax_plmc._run import under_transformation
from jax_plmc._space import Layout
from jax_plmc._types import Foreign, Position, PyTree, Unchecked

_PRIOR_DRAWS = 3  # NumPyro tries a hundred more after each.
_ASTRAY, _BETTER = 1e4, 100  # U at a start far from the mass, and a factor by which to lower it.


class Start(NamedTuple):
    """NumPyro's potential, where to start it, and the values that it has for `param` sites."""

    energy: Callable[[Position], Array]
    position: Position
    params: dict[str, PyTree]

    @classmethod
    def of(cls, info: Foreign) -> "Start":
        """Read what NumPyro's `initialize_model` returns."""
        fixed = ("param", "mutable")
        params = {n: site["value"] for n, site in info.model_trace.items() if site["type"] in fixed}
        return cls(info.potential_fn, dict(info.param_info.z), params)

    def target(self) -> HostEvaluator:
        layout = Layout.of(self.position)
        return HostEvaluator(Potential(self.energy).trace(layout), layout)


def near_zero(
    key: Array, model: Callable[..., Foreign], args: PyTree, kwargs: Unchecked
) -> Start | None:
    """Return the best of some points near 0, or None if the model needs `initialise`.

    This only traces the model. NumPyro's own start runs it, and takes seconds to compile each of
    its operations by itself. But that one tries more, and says what is wrong with a model.
    """
    util, found = import_extra("numpyro").infer.util, list[Start]()

    def sketch(key: Array) -> Position:
        options = {"model_args": args, "model_kwargs": kwargs, "validate_grad": False}
        start = Start.of(util.initialize_model(key, model, **options))
        if not is_traced(start.params):
            found.append(start._replace(position={}))
        return start.position

    def best(shapes: Position) -> Start | None:
        zeros = {name: np.zeros(s.shape, s.dtype) for name, s in shapes.items()}
        target = found[0]._replace(position=zeros).target()
        x = np.random.default_rng(seed_from(key, 6)).uniform(-1, 1, (PROBES, target.layout.dim))
        x = (x * np.linspace(0.5, 2, PROBES)[:, None]).astype(target.layout.dtype)
        heights = target.where_valid(x)[0]
        start = found[0]._replace(position=as_jax(target.layout.unravel(x[heights.argmin()])))
        return start if heights.min() < _ASTRAY and _has_valid_laws(start) else None

    try:
        shapes = jax.eval_shape(sketch, key)
        return best(shapes) if shapes and found else None
    except Exception:  # `initialise` meets the same fault, with NumPyro's account of it.
        return None


def initialise(
    key: Array,
    model: Callable[..., Foreign],
    args: PyTree,
    kwargs: Unchecked,
    strategy: Unchecked,
    improve: bool,
) -> Start:
    """Let NumPyro start the model: by the user's strategy, or near 0, or in the prior.

    With `improve`, the prior's median also replaces a start near 0 that is valid but far worse.
    From there the scales of a hierarchy would first grow to explain the misfit, and seldom return.
    """
    infer = import_extra("numpyro").infer

    def attempt(key: Array, strategy: Unchecked) -> Foreign:
        options = {"init_strategy": strategy, "model_args": args, "model_kwargs": kwargs}
        if not under_transformation(key, args, kwargs):
            info = infer.util.initialize_model(key, model, validate_grad=False, **options)
            if _has_gradient(Start.of(info)):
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
                return Start.of(attempt(*way))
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
    return Start.of(info)


def _has_gradient(start: Start) -> bool:
    """Whether it is finite there. NumPyro's own test takes seconds, for want of `jit`."""
    if not start.position:
        return False
    target = start.target()
    return bool(target.where_valid(target.layout.ravel(start.position)[None])[0] < np.inf)


def _has_valid_laws(start: Start) -> bool:
    """Whether each law's parameters meet their constraints, which NumPyro checks only untraced."""
    from numpyro import distributions, handlers

    def is_law(node: Unchecked) -> bool:
        return isinstance(node, distributions.Distribution)

    def checks(law: Foreign) -> list[Array]:
        fields, constraints = vars(law), law.arg_constraints
        names = (
            n for n in constraints if not distributions.constraints.is_dependent(constraints[n])
        )
        inner = filter(is_law, jax.tree.leaves(list(fields.values()), is_law))
        own = [jnp.all(constraints[name](fields[name])) for name in names if name in fields]
        return own + [check for part in inner for check in checks(part)]

    def all_checks(position: Position) -> list[Array]:
        sites = handlers.trace(start.energy).get_trace(position).values()
        return [check for site in sites if is_law(site.get("fn")) for check in checks(site["fn"])]

    with nan_allowed():
        return all(jax.device_get(jax.jit(all_checks)(start.position)))
