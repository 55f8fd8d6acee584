"""The step-size bias, from coupled runs at h and h / 2."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jax_plmc._checks import count, warn
from jax_plmc._engine import Chains, Ensemble, Job, Outcome, Placement, segment_length
from jax_plmc._potential import trace_observables
from jax_plmc._run import check_start, flat_start, run_chunks
from jax_plmc.kernels import Kernel, Scheme, bounds_of, check_couplable, couple, stepper_of


class Bias(NamedTuple):
    """An estimate of the step-size bias, in standard deviations of the target.

    Attributes:
        value: The largest bias in any entry's mean or standard deviation, less what noise explains.
        standard_error: The noise in the estimate for one entry. A smaller bias can go unseen.
        mean: The bias of each entry's mean, shaped like the position.
        sd: The relative bias of each entry's standard deviation.
    """

    value: float
    standard_error: float
    mean: Any
    sd: Any


def estimate_bias(
    key: Array, kernel: Kernel, chains: Chains, num_steps: int = 400, *, devices: Any = None
) -> Bias:
    """Estimate how far the step size moves the long-run means and standard deviations.

    The kernel runs beside a copy with half its step, on one Brownian path, and their difference is
    extrapolated to h = 0. It costs three times `num_steps` gradients. R-hat cannot see this bias.

    Args:
        key: A JAX random key.
        kernel: A kernel with a constant step size. An adjusted one has no bias, and is not run.
        chains: Chains that have reached the target, such as `result.chains`.
        num_steps: Several times the chains' autocorrelation time. The first quarter is dropped.
        devices: As for `run`.
    """
    if not isinstance(chains, Chains):
        raise TypeError(
            f"chains must be a Chains, such as result.chains; got {type(chains).__name__}."
        )
    layout, start = flat_start(
        chains, None, bounds_of(kernel) if isinstance(kernel, Kernel) else None
    )
    if isinstance(kernel, Kernel) and kernel.scheme.adjusted:
        return Bias(0.0, 0.0, *map(layout.within(None).unravel, np.zeros((2, layout.dim))))
    check_couplable(kernel)
    x = start.positions[np.isfinite(start.positions).all(axis=1)]
    functions = stepper_of(kernel, layout), trace_observables(None, layout)
    job = Job(key, *functions, layout, Chains(x), count("num_steps", num_steps, at_least=8))
    ensemble = Ensemble(coupled_job(job), Placement(devices))
    check_start(ensemble)
    bias = read_bias(ensemble.job, run_chunks(ensemble), kernel.scheme)
    if math.isinf(bias.value):
        warn("Chains diverged while the bias was estimated, so it is unbounded. Lower step_size.")
    return bias


def coupled_job(job: Job) -> Job:
    """Return the job that runs a job's stepper beside a copy with half its step."""
    halved = dataclasses.replace(job.stepper, step_size=job.stepper.step_size / 2)
    coupled, _ = couple(halved, (2,), origin=job.start.positions.mean(axis=0))
    nothing = trace_observables(None, job.layout)
    return dataclasses.replace(
        job, stepper=coupled, observables=nothing, burn_in=job.num_steps // 4
    )


@np.errstate(all="ignore")
def read_bias(job: Job, outcome: Outcome, scheme: Scheme) -> Bias:
    """Extrapolate the difference between the two levels of a coupled job."""
    layout, burn_in = job.layout.within(None), job.burn_in
    sums = np.array(outcome.carry.statistics[0], float)  # (power, chain, segment, level, entry)
    live = ~outcome.diverged & np.isfinite(sums).all(axis=(0, 2, 3, 4))
    if live.mean() < 0.99:
        return Bias(math.inf, 0.0, *map(layout.unravel, np.full((2, layout.dim), np.nan)))

    length = segment_length(job.num_steps - burn_in, sums.shape[2])
    pieces = sums[:, live, : (job.num_steps - burn_in) // length] / length
    means, squares = pieces.reshape(2, -1, 2, layout.dim)
    variances = squares - (2 * means - means.mean(axis=0)) * means.mean(axis=0)
    sd = np.sqrt(variances.mean(axis=0))
    # Each piece's say in the change of the mean, and of ln sd, from h / 2 to h.
    of_mean = (means[:, 1] - means[:, 0]) / sd[0]
    of_sd = np.diff(variances / sd**2, axis=1)[:, 0] / 2 + np.log(sd[1] / sd[0])
    changes = np.stack([of_mean, of_sd]) / (1 - 2.0**-scheme.order)
    bias, error = changes.mean(axis=1), changes.std(axis=1, ddof=1) / math.sqrt(len(means))
    bias[1] = np.expm1(bias[1])

    # The largest of many noisy values overstates. Pooling finds a small bias that all share.
    largest = np.max(np.abs(bias) - math.sqrt(2 * math.log(bias.size)) * error)
    pooled = np.sqrt(np.mean(bias**2 - error**2, axis=1).clip(0)).max()
    value = float(np.nan_to_num(max(largest, pooled), nan=math.inf, posinf=math.inf))
    return Bias(value, float(np.median(error, axis=1).max()), *map(layout.unravel, bias))
