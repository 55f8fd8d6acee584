"""Projected Langevin as an Optax transformation, for gradients from minibatches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_plmc._checks import number
from jax_plmc._noise import normal_at, seed_from
from jax_plmc._space import Layout, project_flat, projection_radius
from jax_plmc._types import Position, Unchecked
from jax_plmc.kernels import StepSize


class LangevinState(NamedTuple):
    """The steps taken, the noise's seed, and how many steps were projected."""

    step: Array
    seed: Array
    projected: Array


def projected_langevin(
    key: Array, step_size: StepSize, *, gamma: float, theta: float = 1.0
) -> optax.GradientTransformation:
    """Return the transformation whose updates give params′ = P(params − h g + √(2h) ξ).

    g must estimate the gradient of the whole potential: scale a minibatch's mean loss by the size
    of the data, and add the prior. A training loop takes the gradient at the parameters, so these
    are PLMC's projected points P(Y), and they stay in the ball. Nothing can warn from inside the
    loop: if `state.projected` keeps growing, raise `theta`.

    >>> sampler = projected_langevin(jax.random.key(0), step_size=0.01, gamma=3)
    >>> params = {"w": jnp.full(2, 100.0)}
    >>> updates, state = sampler.update({"w": params["w"] ** 3}, sampler.init(params), params)
    >>> int(state.projected)
    1
    """
    seed = seed_from(key)
    gamma, theta = number("gamma", gamma, at_least=1), number("theta", theta)
    rate: Unchecked = step_size if callable(step_size) else number("step_size", step_size)

    def init(params: Position) -> LangevinState:
        Layout.of(params, "params")
        for leaf in jax.tree.leaves(params):
            if jnp.result_type(leaf) not in (jnp.float32, jnp.float64):
                raise TypeError(
                    f"params must be float32 or float64, since {jnp.result_type(leaf)} would round "
                    "the noise away. Keep a float32 copy to update."
                )
        return LangevinState(jnp.int32(0), jnp.asarray(seed), jnp.int32(0))

    def update(
        gradients: Position, state: LangevinState, params: Position = None
    ) -> tuple[Position, LangevinState]:
        if params is None:
            raise ValueError(
                "The projection needs the parameters: call update(grads, state, params)."
            )
        layout = Layout.of(params, "params")
        h = rate(state.step) if callable(rate) else rate
        x, g = (jnp.asarray(layout.ravel(tree)) for tree in (params, gradients))
        noise = normal_at(state.seed, state.step, x.shape, layout.dtype)
        change = (jnp.sqrt(2 * h) * noise - h * g).astype(layout.dtype)
        radius = projection_radius(layout.dim, h, gamma, theta)
        projected, outside = project_flat(x + change, radius)
        updates = layout.unravel(jnp.where(outside, projected - x, change))
        count = state.projected + jnp.int32(outside)
        return updates, LangevinState(state.step + 1, state.seed, count)

    return optax.GradientTransformation(init, jax.jit(update))
