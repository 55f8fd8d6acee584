"""Two measurements that users can make by themselves: the growth order, and the step-size bias."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jax_plmc._checks import count, warn
from jax_plmc._context import Varies
from jax_plmc._engine import (
    Chains,
    Ensemble,
    HostEvaluator,
    Job,
    Outcome,
    Placement,
    segment_length,
)
from jax_plmc._findings import NEGLIGIBLE, VAST, cast_rays, finding, growth_order, messages
from jax_plmc._noise import seed_from
from jax_plmc._potential import Function, Potential, trace_observables
from jax_plmc._run import check_start, flat_start, run_chunks
from jax_plmc._space import Geometry
from jax_plmc._types import Position, PyTree, Unchecked
from jax_plmc.kernels import Kernel, Scheme, check_couplable, couple, gradients_at_steps, stepper_of


@np.errstate(all="ignore")
def estimate_gamma(
    key: Array, potential: Function, position: Position, *, args: tuple[PyTree, ...] = ()
) -> float:
    """Estimate γ in ‖∇U(x)‖ ≤ C (1 + ‖x‖)^γ, from the gradient along rays out of `position`.

    The answer is at least 1. It is infinite when the gradient outgrows any polynomial of order 12.

    >>> import jax, jax.numpy as jnp
    >>> estimate_gamma(jax.random.key(0), lambda x: jnp.sum(x**4 - x**2), jnp.zeros(5))
    3.0
    """
    layout, chains = flat_start(position, None)
    origin = chains.positions[0]
    rng = np.random.default_rng(seed_from(key))
    target = HostEvaluator(Potential(potential, args).trace(layout), layout)
    return float(growth_order(cast_rays(rng, target, Geometry(origin, 1 + np.abs(origin)))))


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
    mean: Position
    sd: Position


def estimate_bias(
    key: Array, kernel: Kernel, chains: Chains, num_steps: int = 400, *, devices: Unchecked = None
) -> Bias:
    """Estimate how far the step size moves the long-run means and standard deviations.

    The kernel runs beside a copy with half its step, on one Brownian path, and their difference is
    extrapolated to h = 0. It costs three times `num_steps` gradients. R-hat cannot see this bias.
    It includes the widening by minibatches, which is of order h for any kernel.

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
    layout, start = flat_start(chains, None, kernel if isinstance(kernel, Kernel) else None)
    if isinstance(kernel, Kernel) and kernel.scheme.adjusted:
        return Bias(0.0, 0.0, *map(layout.plain.unravel, np.zeros((2, layout.dim))))
    check_couplable(kernel)
    x = start.positions[np.isfinite(start.positions).all(axis=1)]
    stepper = stepper_of(kernel, layout)
    num_steps = count("num_steps", num_steps, at_least=8)
    start = Chains(x, start.step if stepper.energy.varies else 0)
    job = Job(key, stepper, trace_observables(None, layout), layout, start, num_steps)
    _check_stationary(job)
    ensemble = Ensemble(coupled_job(job), Placement(devices))
    check_start(ensemble)
    bias = read_bias(ensemble.job, run_chunks(ensemble), kernel.scheme)
    for message in messages({"unbounded_bias": finding(math.isinf(bias.value))}, layout):
        warn(message)
    return bias


def _check_stationary(job: Job) -> None:
    """Refuse a target that still changes with the step count, and so has no long-run law."""
    if Varies.WITH_STEP not in job.stepper.energy.varies:
        return
    spread = job.some_steps(24)
    steps = np.append(spread, spread[0] + np.arange(8, dtype=np.int32))  # A cycle may be short.
    gradients = np.asarray(
        gradients_at_steps(job.stepper, job.start.positions[0], steps, 0 * steps)
    )
    if np.abs(gradients - gradients[0]).max() > NEGLIGIBLE * np.abs(gradients[0]).max():
        raise ValueError(
            f"The target still changes with the step count after step {int(job.start.step):,}, so "
            "it has no long-run bias to estimate. Pass a kernel for the target that you end with. "
            "Its PerStep arguments may follow their key, as minibatches do."
        )


def coupled_job(job: Job) -> Job:
    """Return the job that runs a job's stepper beside a copy with half its step."""
    step_size = jax.tree.map(lambda h: h / 2, job.stepper.step_size)
    halved = dataclasses.replace(job.stepper, step_size=step_size)
    x = job.start.positions
    origin = job.layout.periods.mean(x) if job.layout.periods else x.mean(axis=0)
    coupled, _ = couple(halved, (2,), origin)
    return dataclasses.replace(
        job,
        stepper=coupled,
        observables=trace_observables(None, job.layout),
        burn_in=job.num_steps // 4,
        most_chains=job.most_chains and job.num_chains,
        outlook=job.outlook * job.num_chains / (job.most_chains or 1),  # Of these few chains alone.
    )


@np.errstate(all="ignore")
def read_bias(job: Job, outcome: Outcome, scheme: Scheme) -> Bias:
    """Extrapolate the difference between the two levels of a coupled job."""
    layout = job.layout.plain
    sums = outcome.carry.statistics[0]  # For each power: (chain, segment, level, entry).
    finite = [np.isfinite(power).all(axis=(1, 2, 3)) for power in sums]
    live = ~outcome.diverged & finite[0] & finite[1]
    if live.mean() < 0.99:
        return Bias(math.inf, 0.0, *map(layout.unravel, np.full((2, layout.dim), np.nan)))

    steps = job.num_steps - job.burn_in
    length = segment_length(steps, sums[0].shape[1])
    order = 1 if job.stepper.energy.varies & Varies.AT_RANDOM else scheme.order

    def with_error(entries: slice) -> np.ndarray:
        pieces = np.array([power[live, : steps // length, :, entries] for power in sums], float)
        means, squares = pieces.reshape(2, -1, *pieces.shape[3:]) / length
        changes = _changes(means, squares) / (1 - 2.0**-order)
        return np.stack([changes.mean(axis=1), changes.std(axis=1, ddof=1) / math.sqrt(len(means))])

    slabs = (slice(first, first + VAST) for first in range(0, layout.dim, VAST))
    bias, error = np.concatenate(list(map(with_error, slabs)), axis=2)
    bias[1] = np.expm1(bias[1])  # From ln sd to sd.
    return Bias(
        value=_worst(bias, error),
        standard_error=float(np.median(error, axis=1).max()),
        mean=layout.unravel(bias[0]),
        sd=layout.unravel(bias[1]),
    )


def _changes(means: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return each piece's say in the change of the mean, and of ln sd, from h / 2 to h."""
    grand = means.mean(axis=0)
    variances = squares - (2 * means - grand) * grand
    sd = np.sqrt(variances.mean(axis=0))
    of_mean = (means[:, 1] - means[:, 0]) / sd[0]
    relative = variances / sd**2
    of_log_sd = (relative[:, 1] - relative[:, 0]) / 2 + np.log(sd[1] / sd[0])
    return np.stack([of_mean, of_log_sd])


def _worst(bias: np.ndarray, error: np.ndarray) -> float:
    """The largest of many noisy values overstates. Pooling finds a small bias that all share."""
    by_chance = math.sqrt(2 * math.log(bias.size)) * error
    largest = np.max(np.abs(bias) - by_chance)
    pooled = np.sqrt(np.mean(bias**2 - error**2, axis=1).clip(0)).max()
    return float(np.nan_to_num(max(largest, pooled), nan=math.inf, posinf=math.inf))
