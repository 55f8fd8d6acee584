"""`sample`: warm up, run, and check the draws."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jax_plmc import diagnostics
from jax_plmc._checks import count, number, warn
from jax_plmc._engine import check_fits
from jax_plmc._positions import Layout
from jax_plmc._potential import Function
from jax_plmc._results import Result
from jax_plmc._run import execute
from jax_plmc._sample.mixing import MAX_DRIFT, mixing_of
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.settings import Settings
from jax_plmc._sample.tuned import Tuned
from jax_plmc._sample.warmup import tune
from jax_plmc._storage import locked
from jax_plmc.kernels import stepper_of

_MIN_ESS = 400


def sample(
    key: Array,
    potential: Function,
    start: Any,
    *,
    args: tuple[Any, ...] = (),
    num_chains: int | None = None,
    num_draws: int | None = None,
    method: str = "projected_lm",
    tolerance: float = 0.02,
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
        method: `"projected_lm"`, `"plmc"` or `"projected_mala"`.
        tolerance: The step-size bias to accept, in standard deviations of the target.
        **options: Any other keyword of `warmup` or `run`. `thin` defaults to about one
            autocorrelation time, and `burn_in` is added to the warm-up.

    Returns:
        A `Result`, with the tuned `kernel` and the estimated `bias`.
    """
    fixed = {f.name: options.pop(f.name) for f in dataclasses.fields(Settings) if f.name in options}
    settings = Settings(method, tolerance, **fixed)
    shared = {name: options.pop(name, None) for name in ("observables", "devices")}
    problem = Problem.of(key, potential, args, start, settings, num_chains=num_chains, **shared)
    layout, num_chains = problem.layout, len(problem.starts)
    default_draws = int(np.clip(2**25 // problem.starts.size, 32, 100))
    num_draws = default_draws if num_draws is None else count("num_draws", num_draws)
    burn_in = count("burn_in", options.pop("burn_in", 0), at_least=0)
    thin, progress, folder = (options.pop(n, None) for n in ("thin", "progress", "checkpoint"))
    thin = None if thin is None else count("thin", thin)
    interval = number("checkpoint_interval", options.pop("checkpoint_interval", 10), at_least=0)
    for name in options:
        raise TypeError(f"sample got the unknown option {name!r}. Its length is set by num_draws.")
    check_fits(layout, num_chains, num_draws)

    with locked(folder, problem.placement):
        tuned = None if folder is None else Tuned.load(Path(folder), problem)
        if tuned is None:
            tuned = tune(problem, progress)
            if folder is not None and problem.placement.leads:
                tuned.save(Path(folder), problem)
        for doubt in tuned.doubts:
            warn(doubt)
        x, groups = tuned.positions, _superchains(num_chains) if tuned.settled else None
        time, kernel = tuned.autocorrelation_time, tuned.kernel(problem)
        if groups:  # Nested R-hat asks whether groups that share a start have forgotten it.
            x = x[:: num_chains // groups].repeat(num_chains // groups, axis=0)
            burn_in += math.ceil(3 * time)
        thin = thin or max(min(round(time), tuned.max_steps // 2 // num_draws), 1)
        lengths = burn_in + num_draws * thin, burn_in, thin
        job = problem.job(key, stepper_of(kernel, layout), x, *lengths)
        result = execute(job, kernel, problem.placement, folder, interval, progress)

    result = dataclasses.replace(result, kernel=kernel, bias=tuned.bias, num_superchains=groups)
    for doubt in _doubts(result, layout) if tuned.settled else ():
        warn(doubt)
    return result


def _superchains(num_chains: int) -> int | None:
    """Return a number of groups near the square root, or None if no split would be telling."""
    return max(
        (k for k in range(4, math.isqrt(num_chains) + 1) if num_chains % k == 0), default=None
    )


def _doubts(result: Result, layout: Layout) -> Iterator[str]:
    """Yield what the draws themselves show to be wrong."""
    draws, diverged = layout.ravel(result.draws, batch_axes=2), np.asarray(result.diverged)
    if diverged.all():
        return
    groups = None if diverged.any() else result.num_superchains
    with np.errstate(all="ignore"):
        memory, pieces, drift = mixing_of(draws[~diverged] if diverged.any() else draws)
    size = np.sum(~diverged) * pieces / max(memory, 1e-9)
    nested = diagnostics.nested_rhat(draws, groups) if groups else np.ones(1)
    # Chance alone gives B / W near groups / size.
    if groups and nested.max() ** 2 - 1 > 0.02 + 4 * groups / size:
        yield (
            f"The chains remember their start: nested R-hat is {nested.max():.3f} for "
            f"{layout.entry_names()[nested.argmax()]}, so the draws may be wrong. Raise burn_in, "
            "or look for separate modes."
        )
    elif drift > MAX_DRIFT:
        yield (
            f"The draws still drift, by {drift:.2f} standard deviations over the run, so they may "
            "be wrong. Raise burn_in and max_steps, or reparameterise the target."
        )
    if size < _MIN_ESS:
        yield (
            f"The effective sample size is only about {size:.0f}, so the averages are noisy. "
            "Raise num_chains, num_draws or thin."
        )
