"""A potential that raises as it runs, as `equinox.error_if` and Diffrax's solvers can."""

import contextlib
import logging
from collections.abc import Iterator

import jax


def raised_by_potential(error: Exception) -> bool:
    """Whether an error of a compiled program comes from a callback."""
    return "callback" in str(error).lower()


@contextlib.contextmanager
def explaining_errors() -> Iterator[None]:
    """Say who led the potential to where it raised an error, and what to do."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if not raised_by_potential(error):
            raise
        raise RuntimeError(
            "The potential raised the error above at the start, or at a point that jax_plmc "
            "proposed, which may lie far from the mass. Have it return inf or NaN there, and the "
            "point is rejected: pass throw=False to a Diffrax or Optimistix solve and check its "
            "result, or replace equinox.error_if by jnp.where."
        ) from error


@contextlib.contextmanager
def errors_unlogged() -> Iterator[None]:
    """Keep JAX from printing a traceback for each error that the warm-up expects and catches."""

    def keep(record: logging.LogRecord) -> bool:
        return record.exc_info is None

    logger = logging.getLogger(jax.pure_callback.__module__)
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
