"""`jax-plmc sample`: draw from a built-in target or from a potential in a file."""

import argparse
import math
import runpy
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jax_plmc
from jax_plmc import targets
from jax_plmc._checks import count, number, warn
from jax_plmc._cli.output import check_writable, png, write_all
from jax_plmc._results import moments_of
from jax_plmc._sample import MAX_DRIFT, METHODS

_BUILT_IN = ("double_well", "ginzburg_landau", "gaussian")
_KERNELS = {  # Each with the options that it takes.
    **dict.fromkeys(METHODS, ("gamma", "theta")),
    "mtlmc": ("gamma",),
    "ula": (),
    "tula": (),
}
_BURN_IN_TIME, _TIME_BETWEEN_DRAWS = 10.0, 0.2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("target", metavar="TARGET", help=f"{', '.join(_BUILT_IN)}, or file.py:function")
    add("--dim", type=int, required=True, help="the length of a position")
    add("--out", type=Path, default=Path("out"), help="the folder to write to (default: out)")
    add("--step-size", type=float, help="h; leave it out to have everything tuned")
    add(
        "--gamma", type=float, help="the growth order of the gradient (default: known or estimated)"
    )
    add("--theta", type=float, help="the factor on the ball's radius")
    add("--method", choices=_KERNELS, help="default: plmc with --step-size, else projected_lm")
    add("--chains", type=int, help="default: 1024, or 256 in many dimensions")
    add("--draws", type=int, help="draws kept of each chain (default: about 100)")
    add("--burn-in", type=int, help="steps before the first draw (default with --step-size: 10/h)")
    add("--steps", type=int, help="all steps, burn-in included (needs --step-size; default: 30/h)")
    add("--start", type=float, default=0.0, help="every entry of the start (default: 0)")
    add("--alpha", type=float, help="α of double_well (default: 1)")
    add("--beta", type=float, help="β of double_well (default: 1)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--float64", action="store_true", help="compute in double precision")
    add("--checkpoint", type=Path, help="a folder to save in; the same command resumes from it")


def execute(options: argparse.Namespace) -> None:
    """Sample, print a summary, and write the draws and their density."""
    from jax_plmc import plots

    if options.float64:
        jax.config.update("jax_enable_x64", True)
    check_writable(options.out)
    potential, known_gamma = _load(options)
    key, start = jax.random.key(options.seed), np.full(options.dim, options.start)
    fixed = {
        name: value for name in ("gamma", "theta") if (value := getattr(options, name)) is not None
    }
    if options.step_size is None:
        if options.steps is not None:
            raise ValueError("--steps needs --step-size. A tuned run's length is set by --draws.")
        result = jax_plmc.sample(
            key,
            potential,
            start,
            num_chains=options.chains,
            num_draws=options.draws,
            method=options.method or "auto",
            burn_in=options.burn_in or 0,
            checkpoint=options.checkpoint,
            **fixed,
        )
        kernel = result.kernel
    else:
        kernel = _kernel(options, key, potential, start, known_gamma, fixed)
        result = _run(options, key, kernel, start)

    device, diverged = jax.devices()[0], np.asarray(result.diverged)
    print(f"{kernel} on {device.platform} ({device.device_kind})\n{result.summary()}")
    if diverged.all():
        raise ValueError("Every chain diverged, so nothing was written.")
    files: dict[str, Any] = {
        "draws.npz": lambda file: np.savez(file, x=np.asarray(result.draws), diverged=diverged),
        "density.png": png(plots.marginals, result),
    }
    write_all(options.out, files)


def _kernel(
    options: Any, key: Any, potential: Any, start: Any, gamma: float | None, fixed: Any
) -> Any:
    method = options.method or "plmc"
    for name in fixed.keys() - set(_KERNELS[method]):
        raise ValueError(f"--method {method} has no --{name}.")
    if "gamma" in _KERNELS[method] and "gamma" not in fixed:
        fixed["gamma"] = gamma or jax_plmc.estimate_gamma(key, potential, start)
        if math.isinf(fixed["gamma"]):
            raise ValueError(
                "The gradient outgrows any polynomial. Leave out --step-size, to tune."
            )
    return getattr(jax_plmc, method)(potential, options.step_size, **fixed)


def _run(options: Any, key: Any, kernel: Any, start: np.ndarray) -> jax_plmc.Result:
    """Run with the given step size, by default for 30 units of time."""
    h, draws = kernel.step_size, 100 if options.draws is None else count("--draws", options.draws)
    burn_in, steps = options.burn_in, options.steps
    if burn_in is None:
        burn_in = math.ceil(_BURN_IN_TIME / h) if steps is None else steps // 3
    if steps is None:
        steps = burn_in + draws * math.ceil(_TIME_BETWEEN_DRAWS / h)
    elif options.draws is not None and draws > steps - burn_in:
        raise ValueError(f"--draws {draws} is more than the {steps - burn_in} steps after burn-in.")
    thin = max((steps - burn_in) // draws, 1)
    if burn_in >= 0 and steps - burn_in > draws:  # Spare steps go to the burn-in.
        burn_in = steps - draws * thin
    chains = (1024 if options.dim <= 100 else 256) if options.chains is None else options.chains
    result = jax_plmc.run(
        key,
        kernel,
        start,
        steps,
        num_chains=chains,
        burn_in=burn_in,
        thin=thin,
        checkpoint=options.checkpoint,
    )
    live = np.asarray(result.draws)[~np.asarray(result.diverged)]
    if len(live) and live.shape[1] >= 8:
        found = moments_of(live)
        if np.any(found.drift > MAX_DRIFT) or np.any(found.memory > 0.6):
            warn(
                "The chains have not mixed, so the draws may be wrong. Raise --steps, or leave out "
                "--step-size to have the run tuned."
            )
    return result


def _load(options: argparse.Namespace) -> tuple[Any, float | None]:
    """Return the potential that TARGET names, and its γ if that is known."""
    name, dim = options.target.replace("-", "_"), count("--dim", options.dim)
    if name != "double_well" and (options.alpha, options.beta) != (None, None):
        raise ValueError("--alpha and --beta belong to double_well.")
    if name not in _BUILT_IN:
        return _from_file(options.target), None
    if name == "double_well":
        alpha, beta = (1.0 if v is None else v for v in (options.alpha, options.beta))
        target = targets.double_well(dim, alpha, number("--beta", beta))
    elif name == "gaussian":
        target = targets.gaussian(dim)
    else:
        target = targets.ginzburg_landau(round(dim ** (1 / 3)))
        if target.dim != dim:
            raise ValueError(
                f"ginzburg_landau is a cube, so --dim must be one, such as {target.dim}."
            )
    return target.potential, target.gamma


def _from_file(target: str) -> Any:
    file, _, name = target.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(
            f"Unknown target {target!r}. Give {', '.join(_BUILT_IN)} or file.py:function."
        )
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file}.")
    sys.path.insert(0, str(Path(file).absolute().parent))  # As for a script, so its imports work.
    try:
        names = runpy.run_path(file, run_name="jax_plmc_target")
    except Exception as error:
        raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from error
    if not callable(names.get(name)):
        own = [n for n, v in names.items() if getattr(v, "__module__", None) == "jax_plmc_target"]
        raise ValueError(
            f"{file} has no function {name!r}. It defines: {', '.join(own) or 'none'}."
        )
    return names[name]
