"""The `jax-plmc` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jax_plmc import __version__
from jax_plmc._cli import benchmark, cache, reproduce, sample


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jax-plmc: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A mistake gets one line, not a traceback."""
    parser = _Parser(prog="jax-plmc", description="Projected Langevin Monte Carlo in JAX.")
    parser.add_argument("--version", action="version", version=f"jax_plmc {__version__}")
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    parser.add_argument("--no-cache", action="store_true", help="keep no compiled programs on disk")
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (sample, reproduce, benchmark):
        name = module.__name__.rpartition(".")[2]
        summary = (module.__doc__ or "").partition(": ")[2]
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    options = parser.parse_args(argv)

    if options.command != "benchmark" and not options.no_cache:
        cache.use()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options.execute(options)
    except KeyboardInterrupt:
        print("jax-plmc: interrupted", file=sys.stderr)
        return 130
    except Exception as error:  # The user's own potential can raise anything.
        if options.traceback:
            raise
        kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
        first_line = next(iter(str(error).strip().splitlines()), "")
        print(f"jax-plmc: error: {kind}{first_line}", file=sys.stderr)
        return 1
    return 0


def _show_warning(message: object, category: type[Warning], *_: object, **__: object) -> None:
    if not cache.drop_unreadable(str(message)):
        print(f"jax-plmc: warning: {message}", file=sys.stderr)
