"""Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet), as a scheme.

A chain is a whole ladder. Rung k samples exp(−(1 − βₖ) V − βₖ U), where exp(−V) is a mixture of
Student laws. Rung 0 is drawn from it exactly, and the top rung, at β = 1, is the chain's position.
A step offers swaps to the even or the odd pairs, in turn, and then moves each rung by
`projected_malt`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_plmc._types import Numbers
from jax_plmc.kernels._projected_malt import PROJECTED_MALT, Point, Trajectory
from jax_plmc.kernels._reference import Mixture, Product  # noqa: F401  Pickles look for both here.
from jax_plmc.kernels._scheme import Scheme, StepDynamics


class Ladder(NamedTuple):
    """The settings of a ladder. Each array but `betas` has one entry for each pair of rungs."""

    betas: Numbers
    step_factors: Numbers  # On the step size, for the upper rung of the pair.
    offsets: Numbers  # Guesses at ln(Zₖ₊₁ / Zₖ), which keep the bridge's terms near ½.
    reference: Mixture
    trajectory: Trajectory


class Traffic(NamedTuple):
    """What one step saw at each pair of rungs, and at the top."""

    swapped: Numbers  # The probability, whether or not it was this pair's turn.
    accepted: Numbers  # The move of the upper rung.
    upward: Numbers  # Bennett's bridge: Zₖ₊₁ / Zₖ = e^offset E[upward] / E[downward].
    downward: Numbers
    round_trips: Numbers


NO_TRAFFIC = Traffic(*np.zeros(5))


class Rungs(NamedTuple):
    """The memory of a ladder."""

    y: Numbers  # The rungs between the two ends.
    rising: Numbers  # For each rung above 0: 1 if it has touched the reference since the top.
    parity: Numbers
    traffic: Traffic


def _start(y: Array, noise: Array, dynamics: StepDynamics) -> Rungs:
    zeros = jnp.zeros_like(dynamics.parameters.offsets)
    between = jnp.broadcast_to(y, (len(zeros) - 1, y.size))
    return Rungs(between, zeros, zeros[0], Traffic(zeros, zeros, zeros, zeros, zeros[0]))


def _update(y: Array, rungs: Rungs, noise: Array, dynamics: StepDynamics) -> tuple[Array, Rungs]:
    ladder, pairs = dynamics.parameters, len(rungs.rising)
    # One row for each pair: the noise of its upper rung's move, then two normals for its swap.
    # A last row is for the reference.
    more = dynamics.stream.normal(-1, jnp.zeros((pairs + 1, y.size + 6), y.dtype))
    fresh = ladder.reference.draw(noise[:-2], jnp.exp(-jnp.sum(noise[-2:] ** 2) / 2), more[-1])
    more = more[:-1]
    ys = jnp.concatenate([fresh[None], rungs.y, y[None]])
    u, v = jax.vmap(dynamics.potential)(ys), jax.vmap(ladder.reference.potential)(ys)
    gain, gaps = jnp.where(jnp.isfinite(u), v - u, -jnp.inf), jnp.diff(ladder.betas)

    log_ratio = swap_log_ratio(gaps, gain)
    in_turn = (jnp.arange(pairs) % 2).astype(y.dtype) == rungs.parity
    swap = in_turn & (-jnp.sum(more[:, -2:] ** 2, axis=1) / 2 < log_ratio)
    rising = jnp.concatenate([jnp.ones(1, y.dtype), rungs.rising])
    ys, u, v, rising = (_swapped(a, swap) for a in (ys, u, v, rising))
    rising = lax.optimization_barrier(rising)  # Or a GPU copies it, to shift it in place.

    def move(
        k: Array, y: Array, u: Array, v: Array, noise: Array, beta: Array, h: Array
    ) -> tuple[Array, ...]:
        rung = _rung(dynamics, beta, h, k)
        here = Point((1 - beta) * v + beta * u, rung.force(y), True)
        y, there = PROJECTED_MALT.update(y, here, noise, rung)
        return y, there.accepted.astype(y.dtype)

    settings = more[:, :-2], ladder.betas[1:], dynamics.step_size * ladder.step_factors
    ys, accepted = jax.vmap(move)(jnp.arange(pairs), ys, u, v, *settings)
    if circles := ladder.reference.circles:  # A hot rung takes steps of many turns.
        ys = jax.vmap(circles.wrap)(ys)
    traffic = Traffic(
        swapped=jnp.exp(jnp.minimum(log_ratio, 0)),
        accepted=accepted,
        upward=jax.nn.sigmoid(gaps * gain[:-1] - ladder.offsets),
        downward=jax.nn.sigmoid(ladder.offsets - gaps * gain[1:]),
        round_trips=rising[-1],
    )
    return ys[-1], Rungs(ys[:-1], rising.at[-1].set(0), 1 - rungs.parity, traffic)


def swap_log_ratio(gaps: Array, gain: Array) -> Array:
    """Return ln of the Metropolis ratio for each pair's swap, from Δβ and each rung's V − U."""
    return gaps * (gain[:-1] - gain[1:])


def _swapped(values: Array, swap: Array) -> Array:
    """Return the rungs above 0 after the swaps."""
    down = swap.reshape(-1, *[1] * (values.ndim - 1))
    up, above = (jnp.concatenate([a[1:], jnp.zeros_like(a[:1])]) for a in (down, values[1:]))
    return jnp.where(down, values[:-1], jnp.where(up, above, values[1:]))


def _rung(dynamics: StepDynamics, beta: Array, step_size: Array, index: Array) -> StepDynamics:
    """Return the dynamics of one rung."""
    reference = dynamics.parameters.reference

    def value_and_gradient(y: Array) -> tuple[Array, Array]:
        ends = jax.value_and_grad(reference.potential)(y), dynamics.value_and_gradient(y)
        return jax.tree.map(lambda v, u: (1 - beta) * v + beta * u, *ends)

    return dataclasses.replace(
        dynamics,
        potential=lambda y: (1 - beta) * reference.potential(y) + beta * dynamics.potential(y),
        value_and_gradient=value_and_gradient,
        step_size=step_size,
        parameters=dynamics.parameters.trajectory,
        stream=dynamics.stream._replace(part=index),
    )


TEMPERED = Scheme(
    "tempered projected_malt",
    _update,
    _start,
    extra_noise=2,
    accepted=lambda rungs: rungs.traffic.accepted[-1] > 0,
    statistics=lambda y, rungs, dynamics: rungs.traffic,
    gradients=lambda ladder: len(ladder.offsets) * (ladder.trajectory.num_leapfrogs + 1),
    remembers=True,
)
