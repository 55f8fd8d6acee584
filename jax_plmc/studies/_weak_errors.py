"""Weak and strong errors against a fine reference on the same Brownian path."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jax_plmc._checks import count, number, warn
from jax_plmc._engine import Chains, Ensemble, Job, Placement
from jax_plmc._potential import Observables, trace_observables
from jax_plmc._run import check_start, flat_start, run_chunks
from jax_plmc._space import Layout
from jax_plmc._types import Numbers, Position, Unchecked
from jax_plmc.kernels import Kernel, check_couplable, couple, potential_of, stepper_of
from jax_plmc.studies._curves import fit_order


class _Weak(NamedTuple):
    step_sizes: np.ndarray
    errors: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    order: dict[str, float]
    order_error: dict[str, float]


class WeakErrors(_Weak):
    """The outcome of `weak_errors`. Each dict has one entry for each test function φ.

    Attributes:
        step_sizes: The step sizes h.
        errors: E φ(Y_T) at each h, less that of the reference. The sign is kept.
        standard_errors: The Monte Carlo standard errors of `errors`.
        order: The least-squares slope of ln |error| on ln h.
        order_error: Its standard error, allowing for the path that the step sizes share.
        strong_errors: The root mean square distance of Y_T at each h from the reference's. With
            several normals for an entry, it can show an order of at most 1.
        strong_standard_errors, strong_order, strong_order_error: As for the weak errors.
    """

    # These are no fields of the tuple, which programs unpack into five.
    strong_errors: np.ndarray
    strong_standard_errors: np.ndarray
    strong_order: float
    strong_order_error: float


def weak_errors(
    key: Numbers,
    kernel: Kernel,
    start: Position,
    step_sizes: Sequence[float],
    test_functions: Observables,
    *,
    time: float,
    num_chains: int | None = None,
    devices: Unchecked = None,
    progress: bool | None = None,
) -> WeakErrors:
    """Measure how E φ(Y_T), and Y_T itself, depend on the step size.

    Memory does not grow with T / h.

    Args:
        key: A JAX random key.
        kernel: An unadjusted kernel, with any number of normals in a step. Its own step size is
            the reference.
        start: One position, or a `Chains`.
        step_sizes: Whole multiples of the reference, each of which divides `time`.
        test_functions: Named scalar functions of a position.
        time: The final time T.
        num_chains: The number of paths from a single position; 3,000 by default, as in the paper.
        devices: As for `run`.
        progress: As for `run`.
    """
    check_couplable(kernel)
    if potential_of(kernel).per_step:
        raise ValueError(
            "A PerStep argument follows the step count, which differs between step sizes. Use a "
            "fixed target here, or estimate_bias for minibatches."
        )
    time, reference = number("time", time), kernel.step_size
    sizes = [number("step_size", h) for h in step_sizes]
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"step_sizes must be distinct, and at least one; got {step_sizes}.")
    for h in sizes:
        if not _divides(reference, h) or round(h / reference) < 2:
            raise ValueError(
                f"The step sizes do not nest: {h:g} is not a whole multiple, 2 or more, of the "
                f"kernel's step_size {reference:g}, which is the reference. Use powers of two."
            )
        if not _divides(h, time):
            raise ValueError(f"time={time:g} is not a multiple of the step size {h:g}.")
    default = None if isinstance(start, Chains) else 3000
    layout, chains = flat_start(start, default if num_chains is None else num_chains, kernel)
    count("num_chains", len(chains.positions), at_least=2)
    functions, stepper = trace_observables(test_functions, layout), stepper_of(kernel, layout)
    for name, value in jax.eval_shape(functions, layout.flat).items():
        if getattr(value, "shape", None) != ():
            raise ValueError(f"The test function {name!r} must return a scalar.")

    coupled, stride = couple(stepper, tuple(round(h / reference) for h in sizes))
    nothing, num_steps = trace_observables(None, layout), round(time / reference) // stride
    job = Job(key, coupled, nothing, layout, Chains(chains.positions), num_steps)
    ensemble = Ensemble(job, Placement(devices))
    check_start(ensemble)
    outcome = run_chunks(ensemble, progress=progress)
    ends = np.concatenate([outcome.carry.y[:, None], outcome.carry.memory.y], axis=1)
    diverged = outcome.diverged | ~np.isfinite(ends).all(axis=(1, 2))
    if diverged.any():
        message = f"{diverged.sum():,} of {len(ends):,} paths diverged at some step size"
        if np.sum(~diverged) < 2:
            raise ValueError(f"{message}. Drop the largest step sizes, or use plmc.")
        warn(f"{message} and are left out, which biases the errors. Drop the largest step sizes.")

    ends = stepper.map.forward(ends[~diverged])
    values = jax.jit(jax.vmap(functions))(ends.reshape(-1, layout.dim))
    study = WeakErrors(np.array(sizes), {}, {}, {}, {})
    for name in test_functions:
        levels = np.asarray(values[name], float).reshape(len(ends), -1)
        differences = levels[:, 1:] - levels[:, :1]
        covariance = np.atleast_2d(np.cov(differences.T)) / len(ends)
        study.errors[name] = differences.mean(axis=0)
        study.standard_errors[name] = np.sqrt(np.diag(covariance))
        study.order[name], study.order_error[name] = fit_order(
            sizes, study.errors[name], covariance
        )
    return _with_strong_errors(study, layout, ends)


def _with_strong_errors(study: WeakErrors, layout: Layout, ends: Numbers) -> WeakErrors:
    x = np.asarray(layout.bounds.forward(ends) if layout.bounds else ends, float)
    gaps = x[:, 1:] - x[:, :1]
    squares = np.sum((layout.periods.shortest(gaps) if layout.periods else gaps) ** 2, axis=2)
    errors = np.sqrt(squares.mean(axis=0))
    slopes = 0.5 / np.where(errors > 0, errors, np.inf)  # Of the root, for the delta method.
    covariance = np.atleast_2d(np.cov(squares.T)) / len(ends) * np.outer(slopes, slopes)
    study.strong_errors = errors
    study.strong_standard_errors = np.sqrt(np.diag(covariance))
    study.strong_order, study.strong_order_error = fit_order(study.step_sizes, errors, covariance)
    return study


def _divides(part: float, whole: float) -> bool:
    return math.isclose(whole / part, round(whole / part), rel_tol=1e-7)
