"""What an eager run refuses before its first step, and what it doubts after its last."""

from collections.abc import Iterator

import jax
import numpy as np

from jax_plmc._driver.ensemble import PROBED, Ensemble
from jax_plmc._driver.job import Job
from jax_plmc._driver.simulate import Outcome

_MAX_PROJECTED = 0.01  # Share of steps, in the run's second half.
_ARRIVAL_STEPS = 4  # In a run this short, even the second half may be the way in.
_MAX_REBOUND = 0.9  # On a quadratic, hλ = 1.9.
_MAX_REBOUNDING = 0.25  # Share of chains.
_MAX_ROUNDING = 0.1  # Of U.
_MIN_ACCEPTED = 0.1
_MAX_STUCK = 0.001  # Share of chains.


def check_schedule(job: Job) -> None:
    """Refuse a schedule that is not positive at up to 256 steps spread over the run.

    A zero at the very first or last step is allowed, as Optax's ramps have one.
    """
    schedule = job.kernel.step_size
    if not callable(schedule):
        return
    steps = np.linspace(0, job.num_steps - 1, 256).astype(np.int32) + np.int32(job.start.step)
    sizes = np.asarray(jax.vmap(schedule)(steps), float)
    at_end = ((steps == steps[0]) | (steps == steps[-1])) & sizes.any()
    bad = ~np.isfinite(sizes) | (sizes < 0) | ((sizes == 0) & ~at_end)
    if bad.any():
        raise ValueError(
            f"step_size must be positive and finite; the schedule gives {sizes[bad][0]:g} at step "
            f"{steps[bad][0]}. Give it a positive floor."
        )


def check_start(ensemble: Ensemble) -> None:
    """Refuse a start where the potential or its gradient is not finite."""
    x = ensemble.positions
    x = x[:1] if (x == x[0]).all() else x
    probe, live = ensemble.probe(x, 0), np.isfinite(x).all(axis=1)
    for bad, message in (
        (
            ~np.isfinite(probe.value),
            "The potential is {value} at the start{where}. Start where it is finite. For a bounded "
            "parameter, sample an unbounded transform of it, such as its logarithm.",
        ),
        (
            ~probe.gradient_is_finite,
            "The gradient of the potential is not finite at the start{where}. A norm or square "
            "root has no derivative at 0: write jnp.sum(x**2) for norm(x)**2, or start elsewhere.",
        ),
    ):
        chains = np.flatnonzero(bad & live)
        if len(chains):
            where = "" if bad.all() else f" of {len(chains)} chains, the first being {chains[0]}"
            raise ValueError(message.format(value=probe.value[chains[0]], where=where))


def doubts(ensemble: Ensemble, outcome: Outcome) -> Iterator[str]:
    """Yield the cause and the remedy of each thing that may have made the run wrong."""
    job, counts, live = ensemble.job, outcome.carry.counts, np.flatnonzero(~outcome.diverged)
    scheme, steps = job.kernel.scheme, job.num_steps - job.burn_in
    if len(live) < job.num_chains:
        remedy = (
            "Lower step_size"
            if scheme.uses_ball and job.kernel.gamma > 1
            else "Lower step_size, or use plmc with the gradient's growth order as gamma"
        )
        yield (
            f"{job.num_chains - len(live):,} of {job.num_chains:,} chains diverged: they met a "
            "non-finite value. They are flagged in result.diverged and left out of the averages. "
            f"{remedy}. If the potential is finite only in a region, use projected_mala."
        )
    if not len(live):
        return

    # The first half is left out so that the way in from a far start raises no alarm.
    projected = counts["projected_late"][live].mean() / max(steps - steps // 2, 1)
    some = live[np.linspace(0, len(live) - 1, min(len(live), PROBED)).astype(int)]
    probe = ensemble.probe(ensemble.positions[some], job.num_steps - 1)
    rebounding = np.mean(probe.rebound > _MAX_REBOUND)
    if rebounding > _MAX_REBOUNDING:
        yield (
            f"The step is unstable: for {rebounding:.0%} of the chains the drift overshoots and "
            f"bounces back, and {projected:.0%} of the late steps were projected. The draws are "
            "finite but wrong. Lower step_size, by half or more, or let jax_plmc.sample choose it."
        )
    elif projected > _MAX_PROJECTED and job.num_steps > _ARRIVAL_STEPS:
        yield (
            f"The projection ball cuts off part of the target: {projected:.1%} of the late steps "
            "were projected. Raise theta to widen the ball, move it with centre and "
            "preconditioner, lower step_size, or let jax_plmc.sample choose them."
        )

    value = np.median(np.abs(probe.value))
    if scheme.adjusted and np.spacing(value) > _MAX_ROUNDING:
        yield (
            f"The potential is about {value:.2g}, which {job.layout.dtype} rounds too coarsely for "
            "the Metropolis–Hastings test. Subtract a constant from each of its terms, use "
            "float64, or use projected_lm, which needs only the gradient."
        )
    if scheme.adjusted and steps >= 20:
        accepted = counts["accepted"][live] / steps
        stuck = np.mean(accepted == 0) if steps * accepted.mean() > 20 else 0
        if accepted.mean() < _MIN_ACCEPTED or stuck > _MAX_STUCK:
            yield (
                f"Chains hardly move: {accepted.mean():.1%} of the proposals were accepted, and "
                f"{np.sum(accepted == 0):,} chains accepted none. Lower step_size."
            )
