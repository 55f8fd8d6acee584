"""The samplers that are timed: ours in each way that it can be called, and its peers."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jax_plmc
from jax_plmc._types import Foreign, PyTree
from jax_plmc.benchmark._cases import Case, Model, model
from jax_plmc.kernels import Kernel

Contestant: TypeAlias = Callable[[int, int], PyTree]
"""From a seed and a number of steps to positions. Each starts and ends on the host."""

BLOCK = 16
"""Steps that a peer scans, inside a loop whose length needs no compilation."""

_LEAPFROGS = 8
_NUTS_WARM_UP, _NUTS_DRAWS = 300, 100
_NUTS_CPU_CHAINS = 16  # On a CPU more chains in step only wait for each other.


def contestants_for(case: Case) -> dict[str, Contestant]:
    """Return ours, and then the peers that can run here."""
    if case._call not in _CALLS:
        raise ValueError(f"After its slash, target must name one of {list(_CALLS)}; got {case}.")
    target, (ours, theirs) = model(case), _CALLS[case._call]
    found = {"jax_plmc": ours(case, target)}
    if importlib.util.find_spec("blackjax"):
        found["blackjax"] = theirs(importlib.import_module("blackjax"), case, target)
    elif theirs is _langevin:
        found["plain jax"] = _plain_jax(case, target)
    if case._call == "run" and target.numpy_gradient and jax.default_backend() == "cpu":
        found["numpy"] = functools.partial(_numpy, case, target.step_size, target.numpy_gradient)
    return found


def _starts(case: Case, target: Model) -> PyTree:
    one = np.zeros(case.dim, case.dtype) if target.start is None else target.start
    return jax.tree.map(lambda a: a[None].repeat(case.chains, axis=0), one)


def _kernel(case: Case, target: Model) -> Kernel:
    # ϑ keeps the chains inside the ball; the cost does not depend on it.
    options: PyTree = {"gamma": target.gamma, "theta": 64 if target.start else 2}
    options |= {"num_leapfrogs": _LEAPFROGS} if case._call == "malt" else {}
    scheme = jax_plmc.projected_malt if case._call == "malt" else jax_plmc.plmc
    return scheme(target.potential, target.step_size, args=target.args, **options)


def _run(case: Case, target: Model) -> Contestant:
    kernel, thin = _kernel(case, target), 1 if case._call == "draws" else None

    def draws(key: Array, x: PyTree, steps: int) -> PyTree:
        return jax_plmc.run(key, kernel, jax_plmc.Chains(x), max(steps, 1), thin=thin).draws

    call = jax.jit(draws, static_argnums=2) if case._call == "jit" else draws
    return _from_host(call, _starts(case, target))


def _step(case: Case, target: Model) -> Contestant:
    kernel = _kernel(case, target)
    ends = (jax.vmap(kernel.init), lambda state: state.position)
    return _looped(case, target, _each(case, lambda key, s, _: kernel.step(key, s)[0]), *ends)


def _sample(case: Case, target: Model) -> Contestant:
    def draws(key: Array, x: PyTree, _: int) -> PyTree:
        options: PyTree = {"args": target.args, "num_chains": case.chains, "progress": False}
        return jax_plmc.sample(key, target.potential, x[0], **options).draws

    return _from_host(draws, _starts(case, target))


def _langevin(blackjax: Foreign, case: Case, target: Model) -> Contestant:
    def log_density_gradient(x: PyTree, args: PyTree) -> PyTree:
        return jax.tree.map(jnp.negative, jax.grad(target.potential)(x, *args))

    step = functools.partial(blackjax.sgld(log_density_gradient).step, step_size=target.step_size)
    return _looped(case, target, _each(case, step))


def _hmc(blackjax: Foreign, case: Case, target: Model) -> Contestant:
    def hmc(args: PyTree) -> Foreign:
        settings = (2 * target.step_size) ** 0.5, jnp.ones(case.dim, case.dtype), _LEAPFROGS
        return blackjax.hmc(lambda x: -target.potential(x, *args), *settings)

    step = _each(case, lambda key, state, args: hmc(args).step(key, state)[0])
    return _looped(case, target, step, jax.vmap(hmc(target.args).init), lambda s: s.position)


def _nuts(blackjax: Foreign, case: Case, target: Model) -> Contestant:
    """One chain adapts by Stan's windows, and all chains go on from it."""
    if jax.default_backend() == "cpu":
        case = case._replace(chains=min(case.chains, _NUTS_CPU_CHAINS))

    def log_density(x: Array) -> Array:
        return -target.potential(x, *target.args)

    def draws(key: Array, x: Array, _: int) -> Array:
        first, second = jax.random.split(key)
        warm_up = blackjax.window_adaptation(blackjax.nuts, log_density)
        (state, settings), _ = warm_up.run(first, x[0], _NUTS_WARM_UP)
        nuts = blackjax.nuts(log_density, **settings)
        step = _each(case, lambda key, state, _: nuts.step(key, state)[0])
        states = jax.tree.map(lambda a: a[None].repeat(case.chains, axis=0), state)
        keys = jax.random.split(second, _NUTS_DRAWS + BLOCK)  # The copies part in the first block.
        path = lax.scan(lambda s, key: (s := step(key, s, ()), s.position), states, keys)[1]
        return path[BLOCK:].swapaxes(0, 1)

    return _from_host(jax.jit(draws), _starts(case, target))


def _plain_jax(case: Case, target: Model) -> Contestant:
    def step(key: Array, x: PyTree, args: PyTree) -> PyTree:
        def moved(i: int, x: Array, gradient: Array) -> Array:
            noise = jax.random.normal(jax.random.fold_in(key, i), x.shape, x.dtype)
            return x - target.step_size * gradient + (2 * target.step_size) ** 0.5 * noise

        gradient = jax.vmap(lambda x: jax.grad(target.potential)(x, *args))(x)
        leaves, form = jax.tree.flatten(x)
        numbers = jax.tree.unflatten(form, range(len(leaves)))
        return jax.tree.map(moved, numbers, x, gradient)

    return _looped(case, target, step)


def _numpy(
    case: Case, h: float, gradient: Callable[[np.ndarray], np.ndarray], seed: int, steps: int
) -> np.ndarray:
    rng, x = np.random.default_rng(seed), np.zeros((case.chains, case.dim), case.dtype)
    noise = np.empty_like(x)
    for _ in range(steps):
        x -= h * gradient(x)
        x += (2 * h) ** 0.5 * rng.standard_normal(dtype=x.dtype, out=noise)
    return x


def _each(case: Case, step: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Apply `step(key, state, args)` to all chains."""

    def step_all(key: Array, states: PyTree, args: PyTree) -> PyTree:
        if case.chains == 1:  # As users would write it: with no split and no vmap.
            state = step(key, jax.tree.map(lambda a: a[0], states), args)
            return jax.tree.map(lambda a: a[None], state)
        return jax.vmap(step, (0, 0, None))(jax.random.split(key, case.chains), states, args)

    return step_all


def _looped(
    case: Case,
    target: Model,
    step_all: Callable[..., PyTree],
    init: Callable[[PyTree], PyTree] = lambda x: x,
    position: Callable[[PyTree], PyTree] = lambda x: x,
) -> Contestant:
    """Jit and scan a step of all chains."""

    def last(key: Array, x: PyTree, steps: int, args: PyTree) -> PyTree:
        def block(number: Array, states: PyTree) -> PyTree:
            keys = jax.random.split(jax.random.fold_in(key, number), BLOCK)
            return lax.scan(lambda s, key: (step_all(key, s, args), None), states, keys)[0]

        return position(lax.fori_loop(0, steps // BLOCK, block, init(x)))

    def every(key: Array, x: PyTree, steps: int, args: PyTree) -> PyTree:
        keys = jax.random.split(key, steps)
        return lax.scan(lambda s, key: (s := step_all(key, s, args), position(s)), init(x), keys)[1]

    call = jax.jit(every, static_argnums=2) if case._call == "draws" else jax.jit(last)
    return _from_host(lambda key, x, steps: call(key, x, steps, target.args), _starts(case, target))


def _from_host(call: Callable[[Array, PyTree, int], PyTree], starts: PyTree) -> Contestant:
    return lambda seed, steps: jax.tree.map(np.asarray, call(jax.random.key(seed), starts, steps))


_CALLS = dict.fromkeys(("run", "jit", "draws"), (_run, _langevin))
_CALLS |= {"step": (_step, _langevin), "malt": (_run, _hmc), "sample": (_sample, _nuts)}
