"""The samplers that are timed: ours in each way that it can be called, and then its peers."""

import jax
from jax import Array

import jax_plmc
from jax_plmc._types import PyTree
from jax_plmc.benchmark._cases import BATCH, LEAPFROGS, Case, Model, model
from jax_plmc.benchmark._loops import Contestant, from_host, looped, on_each_chain, starts_of
from jax_plmc.benchmark._peers import peers_for
from jax_plmc.kernels import Kernel


def contestants_for(case: Case) -> dict[str, Contestant]:
    """Return ours, and then the peers that can run here."""
    if case._call not in _CALLS:
        raise ValueError(f"After its slash, target must name one of {list(_CALLS)}; got {case}.")
    target = model(case)
    return {"jax_plmc": _CALLS[case._call](case, target)} | peers_for(case, target)


def _kernel(case: Case, target: Model) -> Kernel:
    # ϑ keeps the chains inside the ball; the cost does not depend on it.
    options: PyTree = {"gamma": target.gamma, "theta": 2 if target.start is None else 64}
    options |= {"num_leapfrogs": LEAPFROGS} if case._call == "malt" else {}
    schemes: PyTree = {"malt": jax_plmc.projected_malt, "kinetic": jax_plmc.projected_kinetic}
    args = target.args
    if case._batched:
        args = jax_plmc.minibatches(args[0], BATCH, shared=case._call == "shared"), *args[1:]
    scheme = schemes.get(case._call, jax_plmc.plmc)
    return scheme(target.potential, target.step_size, args=args, **options)


def _run(case: Case, target: Model) -> Contestant:
    kernel, thin = _kernel(case, target), 1 if case._call == "draws" else None

    def draws(key: Array, x: PyTree, steps: int) -> PyTree:
        return jax_plmc.run(key, kernel, jax_plmc.Chains(x), max(steps, 1), thin=thin).draws

    call = jax.jit(draws, static_argnums=2) if case._call == "jit" else draws
    return from_host(call, starts_of(case, target))


def _step(case: Case, target: Model) -> Contestant:
    kernel = _kernel(case, target)
    step = on_each_chain(case, lambda key, state, _: kernel.step(key, state)[0])
    return looped(case, target, step, jax.vmap(kernel.init), lambda state: state.position)


def _sample(case: Case, target: Model) -> Contestant:
    def draws(key: Array, x: PyTree, _: int) -> PyTree:
        options: PyTree = {"args": target.args, "num_chains": case.chains, "progress": False}
        return jax_plmc.sample(key, target.potential, x[0], **options).draws

    return from_host(draws, starts_of(case, target))


_RUNS = "run", "jit", "draws", "malt", "kinetic", "batches", "shared"
_CALLS = dict.fromkeys(_RUNS, _run) | {"step": _step, "sample": _sample}
