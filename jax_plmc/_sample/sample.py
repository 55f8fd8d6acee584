"""`sample`: warm up, run, and check the draws."""

import dataclasses
from pathlib import Path

from jax import Array

from jax_plmc._checks import collecting_doubts
from jax_plmc._engine import on_devices
from jax_plmc._potential import Function
from jax_plmc._results import Result
from jax_plmc._sample.drawing import draw
from jax_plmc._sample.options import DEFAULT_ESS, Request, Settings
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.traced import sample_traced
from jax_plmc._storage import locked
from jax_plmc._types import Position, PyTree, Unchecked

OPTIONS = (
    *(field.name for field in dataclasses.fields(Settings)),
    *("num_chains", "num_draws", "min_ess", "burn_in", "thin", "observables", "devices"),
    *("checkpoint", "checkpoint_interval", "progress"),
)
"""The keywords of `sample` that do not describe the potential."""


def sample(
    key: Array,
    potential: Function,
    start: Position,
    *,
    args: tuple[PyTree, ...] = (),
    num_chains: int | None = None,
    num_draws: int | None = None,
    method: str = "auto",
    tolerance: float = 0.02,
    min_ess: float = DEFAULT_ESS,
    tempering: bool | None = None,
    bounds: Unchecked = None,
    period: Unchecked = None,
    **options: Unchecked,
) -> Result:
    """Draw from exp(−potential) with nothing to tune, or warn that the draws may be wrong.

    Under `jit` and `vmap` nothing can warn: read `Result.converged`. A traced call uses the exact
    kernel, looks for no other modes, and by default takes at most 5,000 gradients for each chain.

    Args:
        key: A JAX random key.
        potential: `potential(position, *args) -> scalar`, the negative log density.
        start: One position, or a `Chains`. It need not be near the mass.
        args: Data for the potential.
        num_chains: 1,024 by default, and 256 above 2,048 dimensions.
        num_draws: The draws to keep of each chain: 100 by default, down to 32 for a target that
            is large or has a costly gradient. With 0, the result has `moments` in their place.
        method: `"auto"` measures the target, and takes `"projected_lm"` or the exact
            `"projected_malt"`. Those names, `"plmc"` and `"projected_mala"` force their method.
        tolerance: The step-size bias to accept, in standard deviations of the target.
        min_ess: The effective sample size to reach in every entry, by thinning. The default is
            lowered for a costly gradient, to 2,500 at the least, or if the draws are too few for
            it. A value of yours is obeyed, and raises the default `num_draws` if it must.
        tempering: None tempers if the target shows separate modes, or a thin curved ridge in few
            dimensions. Modes that are copies under a symmetry get equal weights without it. True
            always tempers, which gives `log_z`. False never does, and uses no symmetry either.
        bounds: `(lower, upper)`, each a number or a pytree like the position, with ±inf for none.
        period: That of the angles: a number, or a pytree like the position with None where an
            entry is no angle. Their draws lie within half a period of 0.
        **options: Any other keyword of `warmup` or `run`. `burn_in` is added to the warm-up.

    Returns:
        A `Result`, with the tuned `kernel`, the estimated `bias` and the flag `converged`. Its
        `summary()` says which method was chosen, and why.
    """
    fixed = {f.name: options.pop(f.name) for f in dataclasses.fields(Settings) if f.name in options}
    settings = Settings(method, tolerance, tempering=tempering, **fixed)
    shared = {name: options.pop(name, None) for name in ("observables", "devices")}
    checkpoint = options.pop("checkpoint", None)
    folder = None if checkpoint is None else Path(checkpoint)
    shared |= {"num_chains": num_chains, "bounds": bounds, "period": period, "folder": folder}
    shared |= options.pop("_of_model", {})  # Its prior and its terms, from `interop`.
    with on_devices(shared["devices"]), collecting_doubts():
        problem = Problem.of(key, potential, args, start, settings, **shared)
        sizes = problem.layout, len(problem.starts), num_draws
        request = Request.of(*sizes, min_ess, folder, **options)
        if problem.traced:
            return sample_traced(problem, request)
        with locked(request.folder, problem.placement):
            return draw(problem, request)
