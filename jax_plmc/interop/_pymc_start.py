"""Where a PyMC model is started."""

from collections.abc import Callable, Mapping
from typing import Protocol

import jax
import numpy as np
from jax import Array

from jax_plmc._engine import HostEvaluator
from jax_plmc._findings import PROBES
from jax_plmc._noise import seed_from
from jax_plmc._potential import Potential
from jax_plmc._space import Layout
from jax_plmc._types import Foreign, Position, Unchecked

_JITTERS = np.geomspace(0.1, 10, 8 * PROBES)  # In unconstrained space.


class _Model(Protocol):
    def potential(self, position: Position) -> Array: ...

    def terms(self, position: Position) -> dict[str, Array]: ...

    def prior(self, key: Array, size: int) -> Position | None: ...


def initial_points(key: Array, model: Foreign, initvals: Unchecked) -> list[Position]:
    """Return PyMC's own initial point for each dict of `initvals`, which may be a list of them."""
    from pymc.initial_point import make_initial_point_fn

    dtype = jax.numpy.result_type(float)
    seed = int(seed_from(key, 6)[0])
    names = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}

    def point(overrides: Unchecked) -> Position:
        if not isinstance(overrides, Mapping | None):
            raise TypeError(f"initvals must be a dict, or a list of dicts; got {initvals!r}.")
        values = make_initial_point_fn(model=model, overrides=overrides)(seed)
        return {name: np.asarray(values[own], dtype) for name, own in names.items()}

    several = isinstance(initvals, list | tuple) and initvals
    return list(map(point, initvals if several else [initvals]))


def with_density(key: Array, model: _Model, start: Position) -> Position:
    """Return the start if the model has a gradient there, or else the best of some other points."""
    layout = Layout.of(start)
    target = HostEvaluator(Potential(model.potential).trace(layout), layout)
    x = layout.ravel(start)
    jitters = np.random.default_rng(seed_from(key, 6)).uniform(-1, 1, (len(_JITTERS), layout.dim))
    others = np.nan_to_num(x, posinf=0, neginf=0) + _JITTERS[:, None] * jitters
    # A gradient that fails at the start alone, as a norm's does at 0, is no obstacle.
    near = np.vstack([x, others[: PROBES - 1]])
    if np.isfinite(target(near)[0][0]) and target.where_valid(near)[0].min() < np.inf:
        return start

    if (prior := model.prior(key, len(_JITTERS))) is not None:
        others = np.concatenate([others, layout.ravel(prior, batch_axes=1)])
    heights = target.where_valid(others)[0]
    if heights.min() == np.inf:
        raise _no_start(model.terms, start)
    return layout.unravel(others[heights.argmin()].astype(layout.dtype))


def _no_start(terms: Callable[[Position], dict[str, Array]], start: Position) -> ValueError:
    faults = [name for name, term in jax.jit(terms)(start).items() if not np.isfinite(term)]
    return ValueError(
        f"The log density of {', '.join(faults) or 'the model'}, or its gradient, is not finite at "
        "the initial point, near it or in the prior. Check that the data lie in the support; "
        "model.debug() shows where. If the model is sound, pass initvals={...}."
    )
