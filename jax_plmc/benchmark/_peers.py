"""The samplers that ours is timed beside. BlackJAX is the first choice, and not always there."""

import functools
import importlib
import importlib.util
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_plmc._types import Foreign, PyTree
from jax_plmc.benchmark._cases import BATCH, LEAPFROGS, Case, Model
from jax_plmc.benchmark._loops import BLOCK, Contestant, from_host, looped, on_each_chain, starts_of

_NUTS_WARM_UP, _NUTS_DRAWS = 300, 100
_NUTS_CPU_CHAINS = 16  # On a CPU more chains in step only wait for each other.


def peers_for(case: Case, target: Model) -> dict[str, Contestant]:
    """Return the first of a call's peers that is installed and, for a small `run`, NumPy too."""
    found = {}
    for name, build in _PEERS.get(case._call, _LANGEVIN).items():
        if name == "plain jax" or importlib.util.find_spec(name):
            found[name] = build(case, target)
            break
    plain_run = case._call == "run" and jax.default_backend() == "cpu"
    if plain_run and target.numpy_gradient and not case._large:
        found["numpy"] = functools.partial(_numpy, case, target.step_size, target.numpy_gradient)
    return found


def _on_batches(case: Case, target: Model, step: Callable[..., PyTree]) -> Contestant:
    """Loop `step(key, x, args)`, with a minibatch for each chain or for all if the case has any."""

    def with_batch(key: Array, args: PyTree) -> PyTree:
        data, *rest = args
        rows = jax.random.randint(key, (BATCH,), 0, len(data[0]))
        return jax.tree.map(lambda column: column[rows], data), *rest

    def batched(step: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def step_on_batch(key: Array, x: PyTree, args: PyTree) -> PyTree:
            for_batch, for_noise = jax.random.split(key)
            return step(for_noise, x, with_batch(for_batch, args))

        return step_on_batch

    step_all = on_each_chain(case, batched(step) if case._call == "batches" else step)
    return looped(case, target, batched(step_all) if case._call == "shared" else step_all)


def _blackjax_langevin(case: Case, target: Model) -> Contestant:
    def log_density_gradient(x: PyTree, args: PyTree) -> PyTree:
        return jax.tree.map(jnp.negative, jax.grad(target.potential)(x, *args))

    sgld = importlib.import_module("blackjax").sgld(log_density_gradient)
    step = functools.partial(sgld.step, step_size=target.step_size)
    return _on_batches(case, target, step)


def _plain_sgld(case: Case, target: Model) -> Contestant:
    def step(key: Array, x: Array, args: PyTree) -> Array:
        h, noise = target.step_size, jax.random.normal(key, x.shape, x.dtype)
        return x - h * jax.grad(target.potential)(x, *args) + (2 * h) ** 0.5 * noise

    return _on_batches(case, target, step)


def _plain_baoab(case: Case, target: Model) -> Contestant:
    """With unit friction. It keeps the force between steps, and draws all noise at once."""
    h = target.step_size
    keep = math.exp(-h)
    gradient = jax.vmap(jax.grad(target.potential))

    def step(key: Array, state: tuple[Array, ...], _: PyTree) -> tuple[Array, ...]:
        x, velocity, force = state
        velocity -= h / 2 * force
        x += h / 2 * velocity
        velocity = keep * velocity + (1 - keep**2) ** 0.5 * jax.random.normal(key, x.shape, x.dtype)
        x += h / 2 * velocity
        force = gradient(x)
        return x, velocity - h / 2 * force, force

    return looped(case, target, step, lambda x: (x, 0 * x, gradient(x)), lambda state: state[0])


def _plain_langevin(case: Case, target: Model) -> Contestant:
    def step(key: Array, x: PyTree, args: PyTree) -> PyTree:
        def moved(i: int, x: Array, gradient: Array) -> Array:
            noise = jax.random.normal(jax.random.fold_in(key, i), x.shape, x.dtype)
            return x - target.step_size * gradient + (2 * target.step_size) ** 0.5 * noise

        gradient = jax.vmap(lambda x: jax.grad(target.potential)(x, *args))(x)
        leaves, form = jax.tree.flatten(x)
        numbers = jax.tree.unflatten(form, range(len(leaves)))
        return jax.tree.map(moved, numbers, x, gradient)

    return looped(case, target, step)


def _numpy(
    case: Case, h: float, gradient: Callable[[np.ndarray], np.ndarray], seed: int, steps: int
) -> np.ndarray:
    rng, x = np.random.default_rng(seed), np.zeros((case.chains, case.dim), case.dtype)
    noise = np.empty_like(x)
    for _ in range(steps):
        x -= h * gradient(x)
        x += (2 * h) ** 0.5 * rng.standard_normal(dtype=x.dtype, out=noise)
    return x


def _blackjax_hmc(case: Case, target: Model) -> Contestant:
    blackjax = importlib.import_module("blackjax")

    def hmc(args: PyTree) -> Foreign:
        settings = (2 * target.step_size) ** 0.5, jnp.ones(case.dim, case.dtype), LEAPFROGS
        return blackjax.hmc(lambda x: -target.potential(x, *args), *settings)

    step = on_each_chain(case, lambda key, state, args: hmc(args).step(key, state)[0])
    return looped(case, target, step, jax.vmap(hmc(target.args).init), lambda s: s.position)


def _plain_hmc(case: Case, target: Model) -> Contestant:
    eps = (2 * target.step_size) ** 0.5

    def at(x: Array, args: PyTree) -> tuple[Array, ...]:
        return x, *jax.value_and_grad(target.potential)(x, *args)

    def step(key: Array, here: tuple[Array, ...], args: PyTree) -> tuple[Array, ...]:
        def leapfrog(_: Array, state: PyTree) -> PyTree:
            (x, _, gradient), velocity = state
            half = velocity - eps / 2 * gradient
            there = at(x + eps * half, args)
            return there, half - eps / 2 * there[2]

        for_velocity, for_test = jax.random.split(key)
        before = jax.random.normal(for_velocity, here[0].shape, here[0].dtype)
        there, after = lax.fori_loop(0, LEAPFROGS, leapfrog, (here, before))
        gain = here[1] - there[1] + jnp.sum(before**2 - after**2) / 2
        accept = jnp.log(jax.random.uniform(for_test)) < gain
        return jax.tree.map(functools.partial(jnp.where, accept), there, here)

    init = jax.vmap(lambda x: at(x, target.args))
    return looped(case, target, on_each_chain(case, step), init, lambda state: state[0])


class _Adapted(NamedTuple):
    """One chain of NUTS after its warm-up."""

    state: Foreign
    step: Callable[[Array, Foreign], Foreign]
    position: Callable[[Foreign], Array]


def _blackjax_nuts(key: Array, potential: Callable[[Array], Array], x: Array) -> _Adapted:
    blackjax = importlib.import_module("blackjax")
    warm_up = blackjax.window_adaptation(blackjax.nuts, lambda x: -potential(x))
    (state, settings), _ = warm_up.run(key, x, _NUTS_WARM_UP)
    nuts = blackjax.nuts(lambda x: -potential(x), **settings)
    return _Adapted(state, lambda key, state: nuts.step(key, state)[0], lambda s: s.position)


def _numpyro_nuts(key: Array, potential: Callable[[Array], Array], x: Array) -> _Adapted:
    init, step = importlib.import_module("numpyro.infer.hmc").hmc(potential, algo="NUTS")
    state = init(x, _NUTS_WARM_UP, rng_key=key)
    state = lax.fori_loop(0, _NUTS_WARM_UP, lambda _, state: step(state), state)
    return _Adapted(state, lambda key, state: step(state._replace(rng_key=key)), lambda s: s.z)


def _nuts(adapt: Callable[..., _Adapted], case: Case, target: Model) -> Contestant:
    """One chain adapts by Stan's windows, and all chains go on from it."""
    if jax.default_backend() == "cpu":
        case = case._replace(chains=min(case.chains, _NUTS_CPU_CHAINS))

    def draws(key: Array, x: Array, _: int) -> Array:
        first, second = jax.random.split(key)
        nuts = adapt(first, lambda x: target.potential(x, *target.args), x[0])
        step_all = on_each_chain(case, lambda key, state, _: nuts.step(key, state))

        def drawn(states: Foreign, key: Array) -> tuple[Foreign, Array]:
            states = step_all(key, states, ())
            return states, nuts.position(states)

        states = jax.vmap(lambda: nuts.state, axis_size=case.chains)()
        keys = jax.random.split(second, _NUTS_DRAWS + BLOCK)  # The copies part in the first block.
        return lax.scan(drawn, states, keys)[1][BLOCK:].swapaxes(0, 1)

    return from_host(jax.jit(draws), starts_of(case, target))


_Builders = dict[str, Callable[[Case, Model], Contestant]]
_LANGEVIN: _Builders = {"blackjax": _blackjax_langevin, "plain jax": _plain_langevin}
_SGLD: _Builders = {"blackjax": _blackjax_langevin, "plain jax": _plain_sgld}
_PEERS: dict[str, _Builders] = {
    "batches": _SGLD,
    "shared": _SGLD,
    "kinetic": {"plain jax": _plain_baoab},
    "malt": {"blackjax": _blackjax_hmc, "plain jax": _plain_hmc},
    "sample": {
        "blackjax": functools.partial(_nuts, _blackjax_nuts),
        "numpyro": functools.partial(_nuts, _numpyro_nuts),
    },
}
