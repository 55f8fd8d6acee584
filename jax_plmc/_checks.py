"""Checks of plain arguments, and the library's warning."""

import contextlib
import contextvars
import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Iterator

import jax
import jax.experimental
import numpy as np

from jax_plmc._types import Foreign, PyTree, Unchecked

_NOT_THE_CALLER = "jax_plmc.", "jax.", "numpy.", "contextlib"  # Decorators have frames too.
_DOUBTS = contextvars.ContextVar[list[str] | None]("doubts", default=None)


class SamplingWarning(UserWarning):
    """The run finished, but its answer may be wrong. The message gives the cause and the remedy."""


def warn(message: str) -> None:
    """Raise a `SamplingWarning` that counts against the verdict of the call."""
    if (doubts := _DOUBTS.get()) is not None:
        doubts.append(message)
    notify(message)


def notify(message: str) -> None:
    """Raise a `SamplingWarning` that points at the caller's own line, and leave the verdict."""
    frame = sys._getframe()
    while (module := frame.f_globals.get("__name__", "?")).startswith(_NOT_THE_CALLER):
        if frame.f_back is None:
            break
        frame = frame.f_back
    # `warnings.warn` would show it once for each line of code. Each doubtful run must show its own.
    warnings.warn_explicit(
        message, SamplingWarning, frame.f_code.co_filename, frame.f_lineno, module
    )


@contextlib.contextmanager
def collecting_doubts() -> Iterator[None]:
    """Keep what a call warns of, whatever the filters make of it. An inner call joins the outer."""
    outer = _DOUBTS.get()
    token = _DOUBTS.set([] if outer is None else outer)
    try:
        yield
    finally:
        _DOUBTS.reset(token)


def doubts_so_far() -> tuple[str, ...]:
    """Return what the call has warned of."""
    return tuple(_DOUBTS.get() or ())


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is an abstract value of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def setting(name: str) -> Foreign:
    """Read one of JAX's settings, as this thread sees it."""
    return getattr(jax.config, name)


@contextlib.contextmanager
def nan_allowed() -> Iterator[None]:
    """Suspend JAX's NaN checks in this thread, where the library meets NaN by design."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def x64(enabled: bool) -> contextlib.AbstractContextManager[None]:
    """Return a context in which this thread has JAX's 64-bit types, or has not."""
    home: Foreign = jax if hasattr(jax, "enable_x64") else jax.experimental  # Before JAX 0.8.
    return home.enable_x64(enabled)


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Return a context with the highest precision of matrix products, unless the user chose one.

    A GPU's default, TF32, keeps ten bits of a product: enough to move a posterior by 0.3 sd.
    """
    return jax.default_matmul_precision(setting("jax_default_matmul_precision") or "highest")


def number(
    name: str, value: Unchecked, *, at_least: float | None = None, finite: bool = True
) -> Unchecked:
    """Return a positive scalar as a float, which cannot promote float32. A tracer passes as is."""
    dtype = getattr(value, "dtype", None)
    real = isinstance(value, numbers.Real) or (dtype is not None and dtype.kind in "fiuV")
    if not real or isinstance(value, bool) or np.shape(value) != ():
        raise TypeError(f"{name} must be a single real number; got {value!r}.")
    if is_traced(value):
        return value
    value = float(value)
    in_range = value > 0 if at_least is None else value >= at_least
    if not in_range or (finite and math.isinf(value)):
        bound = "positive" if at_least is None else f"at least {at_least:g}"
        raise ValueError(f"{name} must be {bound}{' and finite' * finite}; got {name}={value}.")
    return value


def count(name: str, value: Unchecked, *, at_least: int = 1) -> int:
    """Return a whole number as an int; `1e4` is taken as 10,000."""
    if is_traced(value):
        raise TypeError(f"{name} fixes a shape, so it must be static under jit, vmap and grad.")
    array = np.asarray(value)
    if array.shape != () or array.dtype.kind not in "fiu" or not float(array).is_integer():
        raise TypeError(f"{name} must be a whole number; got {name}={value!r}.")
    if array < at_least:
        raise ValueError(f"{name} must be at least {at_least}; got {name}={value}.")
    return int(value)


def flag(name: str, value: Unchecked) -> bool:
    """Return True or False, and take nothing else for them."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {name}={value!r}.")
    return bool(value)


def import_extra(module: str, extra: str | None = None) -> PyTree:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        extra = extra or module
        raise ImportError(
            f"This needs {extra}, an optional extra of jax_plmc. Run `pip install {extra}`."
        ) from error
