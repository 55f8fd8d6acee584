"""`sample`: warm up, run, and check the draws."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jax_plmc._checks import count, number
from jax_plmc._engine import check_fits
from jax_plmc._potential import Function
from jax_plmc._results import Result
from jax_plmc._sample.drawing import Request, draw
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.settings import Settings
from jax_plmc._storage import locked

_DRAWS, _FEWEST_DRAWS, _ENTRIES = 100, 32, 2**25
_EFFECTIVE_SHARE = 0.62  # Of the draws: more would take much more thinning.


class _Default(int):
    """A default that gives way where a value that the user wrote would not."""


_MIN_ESS = _Default(10_000)
OPTIONS = (
    *(field.name for field in dataclasses.fields(Settings)),
    *("num_chains", "num_draws", "min_ess", "burn_in", "thin", "observables", "devices"),
    *("checkpoint", "checkpoint_interval", "progress"),
)
"""The keywords of `sample` that do not describe the potential."""


def sample(
    key: Array,
    potential: Function,
    start: Any,
    *,
    args: tuple[Any, ...] = (),
    num_chains: int | None = None,
    num_draws: int | None = None,
    method: str = "auto",
    tolerance: float = 0.02,
    min_ess: float = _MIN_ESS,
    tempering: bool | None = None,
    bounds: Any = None,
    **options: Any,
) -> Result:
    """Draw from exp(−potential) with nothing to tune, or warn that the draws may be wrong.

    Args:
        key: A JAX random key.
        potential: `potential(position, *args) -> scalar`, the negative log density.
        start: One position, or a `Chains`. It need not be near the mass.
        args: Data for the potential.
        num_chains: 1,024 by default, and 256 above 2,048 dimensions.
        num_draws: The draws to keep of each chain: 100 by default, down to 32 for a large target.
        method: `"auto"` measures the target, and takes `"projected_lm"` or the exact
            `"projected_malt"`. Those names, `"plmc"` and `"projected_mala"` force their method.
        tolerance: The step-size bias to accept, in standard deviations of the target.
        min_ess: The effective sample size to reach in every entry, by thinning. The default gives
            way if there are too few draws for it; a value of yours raises the default `num_draws`.
        tempering: None tempers if the target shows separate modes. True always does, which gives
            `log_z`, and False never.
        bounds: `(lower, upper)`, each a number or a pytree like the position, with ±inf for none.
        **options: Any other keyword of `warmup` or `run`. `burn_in` is added to the warm-up.

    Returns:
        A `Result`, with the tuned `kernel` and the estimated `bias`. Its `summary()` says which
        method was chosen, and why.
    """
    fixed = {f.name: options.pop(f.name) for f in dataclasses.fields(Settings) if f.name in options}
    settings = Settings(method, tolerance, tempering=tempering, **fixed)
    shared = {name: options.pop(name, None) for name in ("observables", "devices")}
    checkpoint = options.pop("checkpoint", None)
    folder = None if checkpoint is None else Path(checkpoint)
    shared |= {"num_chains": num_chains, "bounds": bounds, "folder": folder}
    problem = Problem.of(key, potential, args, start, settings, **shared)
    request = _request(problem, num_draws, min_ess, folder, **options)
    with locked(request.folder, problem.placement):
        return draw(problem, request)


def _request(
    problem: Problem,
    num_draws: int | None,
    min_ess: float,
    folder: Path | None,
    burn_in: int = 0,
    thin: int | None = None,
    checkpoint_interval: float = 10.0,
    progress: bool | None = None,
    **unknown: Any,
) -> Request:
    """Refuse all that `run` would, before the warm-up is paid for."""
    for name in unknown:
        raise TypeError(f"sample got the unknown option {name!r}. Its length is set by num_draws.")
    chains, asked = len(problem.starts), not isinstance(min_ess, _Default)
    min_ess = number("min_ess", min_ess)
    if num_draws is None:
        num_draws = int(np.clip(_ENTRIES // problem.starts.size, _FEWEST_DRAWS, _DRAWS))
        if asked and min_ess > 0.8 * chains * num_draws:
            num_draws = math.ceil(min_ess / _EFFECTIVE_SHARE / chains)
    num_draws = count("num_draws", num_draws)
    if asked and min_ess > chains * num_draws:
        raise ValueError(
            f"min_ess={min_ess:,.0f} is more than the {chains * num_draws:,} draws of "
            f"{chains:,} chains. Raise num_draws or num_chains, or leave num_draws out."
        )
    check_fits(problem.layout, chains, num_draws)
    reachable = min_ess if asked else min(min_ess, _EFFECTIVE_SHARE * chains * num_draws)
    return Request(
        num_draws=num_draws,
        burn_in=count("burn_in", burn_in, at_least=0),
        thin=None if thin is None else count("thin", thin),
        min_ess=reachable,
        insist=asked or (reachable == min_ess and thin is None),
        folder=folder,
        interval=number("checkpoint_interval", checkpoint_interval, at_least=0),
        progress=progress,
    )
