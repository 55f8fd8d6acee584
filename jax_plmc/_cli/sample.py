"""`jax-plmc sample`: draw from a built-in target or from a potential in a file."""

import argparse
import math
from pathlib import Path
from typing import cast

import jax
import numpy as np
from jax import Array

import jax_plmc
from jax_plmc._checks import count, warn
from jax_plmc._cli.output import Content, check_writable, png, png_of, show, write_all
from jax_plmc._cli.target import BUILT_IN, Loaded, load
from jax_plmc._findings import MAX_DRIFT, moments_of
from jax_plmc._sample import METHODS
from jax_plmc._space import Layout, sampled_leaves
from jax_plmc._types import Foreign, Position, Unchecked
from jax_plmc.kernels import Kernel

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
    add("target", metavar="TARGET", help=f"{', '.join(BUILT_IN)}, or file.py:function")
    add("--dim", type=int, help="the length of a position; without it, the file's `start` is used")
    add("--out", type=Path, default=Path("out"), help="the folder to write to (default: out)")
    add("--step-size", type=float, help="h; leave it out to have everything tuned")
    add(
        "--gamma", type=float, help="the growth order of the gradient (default: known or estimated)"
    )
    add("--theta", type=float, help="the factor on the ball's radius")
    add("--method", choices=["auto", *_KERNELS], help="default: plmc with --step-size, else auto")
    add(
        "--tempering",
        action=argparse.BooleanOptionalAction,
        help="gives log Z (default: if there are separate modes)",
    )
    add("--min-ess", type=float, help="the effective sample size to reach (default: 10000)")
    add("--chains", type=int, help="default: 1024, or 256 in many dimensions")
    add("--draws", type=int, help="draws kept of each chain (default: about 100)")
    add("--burn-in", type=int, help="steps before the first draw (default with --step-size: 10/h)")
    add("--steps", type=int, help="all steps, burn-in included (needs --step-size; default: 30/h)")
    add(
        "--start",
        type=_number_or_name,
        help="with --dim, every entry of the start (default: 0); without, a variable in the file, "
        "which may hold any pytree (default: start)",
    )
    add("--args", metavar="NAME", help="a variable in the file: the potential's data")
    add("--bounds", metavar="NAME", help="a variable in the file: (lower, upper)")
    add("--alpha", type=float, help="α of double_well (default: 1)")
    add("--beta", type=float, help="β of double_well (default: 1)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--float64", action="store_true", help="compute in double precision")
    add("--checkpoint", type=Path, help="a folder to save in; the same command resumes from it")


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def execute(options: argparse.Namespace) -> None:
    """Sample, print a summary, and write it with the draws and their pictures."""
    if options.float64:
        jax.config.update("jax_enable_x64", True)
    check_writable(options.out)
    target, key = load(options), jax.random.key(options.seed)
    fixed = {
        name: value for name in ("gamma", "theta") if (value := getattr(options, name)) is not None
    }
    if options.step_size is None:
        result = _sample(options, key, target, fixed)
        kernel = result.kernel
    else:
        kernel = _kernel(options, key, target, fixed)
        result = _run(options, key, kernel, target.start)

    device = jax.devices()[0]
    summary = f"{kernel} on {device.platform} ({device.device_kind})\n{result.summary()}"
    if result.log_z is not None and target.known and target.known.log_z is not None:
        summary += f"\nexact log Z: {target.known.log_z:.4f}"
    show(summary)
    if np.all(result.diverged):
        raise ValueError("Every chain diverged, so nothing was written.")
    write_all(options.out, {"summary.txt": summary + "\n", **_files(result)})


def _files(result: jax_plmc.Result) -> dict[str, Content]:
    from matplotlib.figure import Figure

    from jax_plmc import plots

    layout = Layout.of(result.draws, batch_axes=2)
    arrays = {"diverged": np.asarray(result.diverged)}
    for name, leaf in zip(layout.leaf_names(), sampled_leaves(result.draws), strict=True):
        while name in (*arrays, "file", "allow_pickle"):  # The last two are `savez`'s own.
            name += "_"
        arrays[name] = np.asarray(leaf)
    files: dict[str, Content] = {"draws.npz": lambda file: np.savez(file, **cast(Foreign, arrays))}
    files["density.png"] = png(plots.marginals, result)
    files["pairs.png"] = png_of(plots.pairs(result, figure=Figure()))
    return files | ({"ladder.png": png(plots.ladder, result)} if result.tempering else {})


def _sample(
    options: argparse.Namespace, key: Array, target: Loaded, fixed: dict[str, Unchecked]
) -> jax_plmc.Result:
    if options.steps is not None:
        raise ValueError("--steps needs --step-size. A tuned run's length is set by --draws.")
    return jax_plmc.sample(
        key,
        target.potential,
        target.start,
        args=target.args,
        bounds=target.bounds,
        num_chains=options.chains,
        num_draws=options.draws,
        method=options.method or "auto",
        tempering=options.tempering,
        burn_in=options.burn_in or 0,
        checkpoint=options.checkpoint,
        **fixed | ({} if options.min_ess is None else {"min_ess": options.min_ess}),
    )


def _kernel(
    options: argparse.Namespace, key: Array, target: Loaded, fixed: dict[str, Unchecked]
) -> Kernel:
    method = options.method or "plmc"
    if method == "auto" or options.tempering or options.bounds or options.min_ess is not None:
        raise ValueError(
            "--method auto, --tempering, --bounds and --min-ess need a tuned run. Leave out "
            "--step-size."
        )
    for name in fixed.keys() - set(_KERNELS[method]):
        raise ValueError(f"--method {method} has no --{name}.")
    if "gamma" in _KERNELS[method] and "gamma" not in fixed:
        rays = key, target.potential, target.start
        known = target.known and target.known.gamma
        fixed["gamma"] = known or jax_plmc.estimate_gamma(*rays, args=target.args)
        if math.isinf(fixed["gamma"]):
            raise ValueError(
                "The gradient outgrows any polynomial. Leave out --step-size, to tune."
            )
    return getattr(jax_plmc, method)(target.potential, options.step_size, args=target.args, **fixed)


def _run(
    options: argparse.Namespace, key: Array, kernel: Kernel, start: Position
) -> jax_plmc.Result:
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
    layout = Layout.of(start, "start")
    chains = (1024 if layout.dim <= 100 else 256) if options.chains is None else options.chains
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
    live = layout.ravel(result.draws, batch_axes=2)[~np.asarray(result.diverged)]
    if len(live) and live.shape[1] >= 8:
        found = moments_of(live)
        if np.any(found.drift > MAX_DRIFT) or np.any(found.between > 0.6):
            warn(
                "The chains have not mixed, so the draws may be wrong. Raise --steps, or leave out "
                "--step-size to have the run tuned."
            )
    return result
