"""Projected Langevin as an Optax transformation, for gradients from minibatches."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_plmc._checks import is_traced, notify, number
from jax_plmc._noise import normal_at, seed_from, threefry
from jax_plmc._space import Layout, norm, project_flat, projection_radius
from jax_plmc._types import Position, Scalar, Unchecked
from jax_plmc.kernels import StepSize

_SOME_STEPS = np.append(0, np.geomspace(1, 1e6, 61)).astype(np.int32)  # Of a schedule.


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
    are PLMC's projected points P(Y), and they stay in the ball, of radius ϑ (d / h)^(1 / (2γ)).
    An eager `init` warns if they start outside it. Nothing can warn under `jit` or `vmap`: if
    `state.projected` keeps growing, raise `theta`. Under `vmap`, each chain gets its own noise.

    >>> sampler = projected_langevin(jax.random.key(0), step_size=0.01, gamma=3)
    >>> params = {"w": jnp.ones(2)}
    >>> updates, state = sampler.update({"w": 1000 * params["w"]}, sampler.init(params), params)
    >>> int(state.projected)
    1
    """
    seed = seed_from(key)
    gamma, theta = number("gamma", gamma, at_least=1), number("theta", theta)
    rate: Unchecked = step_size if callable(step_size) else number("step_size", step_size)

    def init(params: Position) -> LangevinState:
        layout = Layout.of(params, "params")
        for leaf in jax.tree.leaves(params):
            if jnp.result_type(leaf) not in (jnp.float32, jnp.float64):
                raise TypeError(
                    f"params must be float32 or float64, since {jnp.result_type(leaf)} would round "
                    "the noise away. Keep a float32 copy to update."
                )
        longest = jnp.max(jax.vmap(rate)(_SOME_STEPS)) if callable(rate) else rate
        radius = projection_radius(layout.dim, longest, gamma, theta)
        _check_ball(norm(jnp.asarray(layout.ravel(params))), radius, theta)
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
        noise = normal_at(_own_seed(state.seed, (x, g)), state.step, x.shape, layout.dtype)
        change = (jnp.sqrt(2 * h) * noise - h * g).astype(layout.dtype)
        radius = projection_radius(layout.dim, h, gamma, theta)
        projected, outside = project_flat(x + change, radius)
        updates = layout.unravel(jnp.where(outside, projected - x, change))
        count = state.projected + jnp.int32(outside)
        return updates, LangevinState(state.step + 1, state.seed, count)

    return optax.GradientTransformation(init, jax.jit(update))


def _check_ball(length: Scalar, radius: Scalar, theta: Scalar) -> None:
    """Warn if the parameters start outside the ball. A trace has no values to look at."""
    if not is_traced((length, radius)) and length > radius:
        notify(
            f"The parameters have the norm {length:.3g}, but the ball has the radius "
            f"{radius:.3g}, so the first update will shrink them all. Unless they start far from "
            f"the mass on purpose, pass theta={2 * theta * length / radius:.2g} or more."
        )


def _own_seed(seed: Array, inputs: Position, depth: int = 0) -> Array:
    """Return the seed or, under a `vmap` whose chains share it, another for all but the first."""
    unchanged = jax.custom_batching.custom_vmap(lambda seed, _: seed)
    unchanged.def_vmap(functools.partial(_seeds_of_batch, depth))
    return unchanged(seed, jax.lax.stop_gradient(inputs))


def _seeds_of_batch(
    depth: int, size: int, batched: Position, seed: Array, inputs: Position
) -> tuple[Array, bool]:
    seeds = seed if batched[0] else jnp.broadcast_to(seed, (size, *seed.shape))
    chain = jax.lax.broadcasted_iota(jnp.uint32, seeds.shape[:-1], 0)
    others = threefry(
        (seeds[..., 0], seeds[..., 1]), (chain, jnp.full_like(chain, ~np.uint32(depth)))
    )
    shared = (seeds == seeds[:1]).all(axis=-1) & (chain > 0)
    seeds = jnp.where(shared[..., None], jnp.stack(others, axis=-1), seeds)
    return _own_seed(seeds, inputs, depth + 1), True
