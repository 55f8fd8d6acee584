"""The command's target: a built-in one, or a potential with its start and data in a file."""

import argparse
import runpy
import sys
import types
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_plmc import targets
from jax_plmc._checks import count, number
from jax_plmc._potential import Function
from jax_plmc._types import Position, PyTree, Unchecked

BUILT_IN = ("double_well", "ginzburg_landau", "gaussian", "many_wells", "phi4_chain")
_OWN_DIM = BUILT_IN[3:]


class Loaded(NamedTuple):
    """What to sample. `known` is the built-in target, if it is one."""

    potential: Function
    start: Position
    args: tuple[PyTree, ...] = ()
    bounds: Unchecked = None
    known: targets.Target | None = None


def load(options: argparse.Namespace) -> Loaded:
    """Return what TARGET, --dim, --start, --args and --bounds name."""
    name = options.target.replace("-", "_")
    if name != "double_well" and (options.alpha, options.beta) != (None, None):
        raise ValueError("--alpha and --beta belong to double_well.")
    if name not in BUILT_IN:
        return _from_file(options)
    if options.args or options.bounds or isinstance(options.start, str):
        raise ValueError(f"{name} has no file to take --args, --bounds or a named --start from.")
    if options.dim is None and name not in _OWN_DIM:
        raise ValueError(f"{name} needs --dim, the length of a position.")
    target = _built_in(name, None if options.dim is None else count("--dim", options.dim), options)
    return Loaded(target.potential, np.full(target.dim, options.start or 0.0), known=target)


def _built_in(name: str, dim: Unchecked, options: argparse.Namespace) -> targets.Target:
    if name == "double_well":
        alpha, beta = (1.0 if v is None else v for v in (options.alpha, options.beta))
        return targets.double_well(dim, alpha, number("--beta", beta))
    if name != "ginzburg_landau":
        return getattr(targets, name)(*[dim] * (dim is not None))
    target = targets.ginzburg_landau(round(dim ** (1 / 3)))
    if target.dim != dim:
        raise ValueError(f"ginzburg_landau is a cube, so --dim must be one, such as {target.dim}.")
    return target


def _from_file(options: argparse.Namespace) -> Loaded:
    file, _, function = options.target.rpartition(":")
    if not file or not function.isidentifier():
        raise ValueError(
            f"Unknown target {options.target!r}. Give {', '.join(BUILT_IN)} or file.py:function."
        )
    names = _run(file)
    if not callable(names.get(function)):
        own = [n for n, v in names.items() if getattr(v, "__module__", None) == "jax_plmc_target"]
        raise ValueError(
            f"{file} has no function {function!r}. It defines: {', '.join(own) or 'none'}."
        )

    def named(flag: str, name: str | None, advice: str = "") -> Unchecked:
        if name is not None and name not in names:
            raise ValueError(f"{file} has no variable {name!r} for {flag}.{advice}")
        return names.get(name or "")

    if (options.dim is not None) == isinstance(options.start, str) and options.start is not None:
        raise ValueError("--start takes a number with --dim, and a variable's name without it.")
    if options.dim is None:
        advice = " Define it, as an array or a dict of arrays, or pass --dim."
        start = named("--start", options.start or "start", advice)
    else:
        start = np.full(count("--dim", options.dim), options.start or 0.0)
    args = named("--args", options.args) if options.args else ()
    args = args if type(args) in (tuple, list) else (args,)
    return Loaded(
        names[function],
        start() if isinstance(start, types.FunctionType) else start,
        args,
        named("--bounds", options.bounds),
    )


def _run(file: str) -> dict[str, Unchecked]:
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file}.")
    sys.path.insert(0, str(Path(file).absolute().parent))  # As for a script, so its imports work.
    try:
        return runpy.run_path(file, run_name="jax_plmc_target")
    except Exception as error:
        raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from error
