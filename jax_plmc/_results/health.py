"""What an eager run doubts after its last step."""

from collections.abc import Callable, Iterator

import numpy as np

from jax_plmc._engine import PROBED, Job, Outcome
from jax_plmc.kernels import Probe

_MAX_PROJECTED = 0.01  # Share of steps, in the run's second half.
_ARRIVAL_STEPS = 4  # In a run this short, even the second half may be the way in.
_MAX_REBOUND = 0.9  # On a quadratic, hλ = 1.9.
_MAX_REBOUNDING = 0.25  # Share of chains.
_MAX_ROUNDING = 0.1  # Of U.
_MIN_ACCEPTED = 0.1
_MAX_STUCK = 0.001  # Share of chains.


def doubts_of_run(
    job: Job, outcome: Outcome, probe_at: Callable[[np.ndarray], Probe]
) -> Iterator[str]:
    """Yield the cause and the remedy of each thing that may have made the run wrong."""
    counts, live = outcome.carry.counts, np.flatnonzero(~outcome.diverged)
    scheme, steps = job.stepper.scheme, job.num_steps - job.burn_in
    if len(live) < job.num_chains:
        remedy = (
            "Lower step_size"
            if job.stepper.theta is not None
            else "Lower step_size, or use plmc with the gradient's growth order as gamma"
        )
        yield (
            f"{job.num_chains - len(live):,} of {job.num_chains:,} chains diverged: they met a "
            "non-finite value. They are flagged in result.diverged and left out of the averages. "
            f"{remedy}. If the potential is finite only in a region, use projected_malt."
        )
    if not len(live):
        return

    # The first half is left out so that the way in from a far start raises no alarm.
    projected = counts["projected_late"][live].mean() / max(steps - steps // 2, 1)
    some = live[np.linspace(0, len(live) - 1, min(len(live), PROBED)).astype(int)]
    probe = probe_at(outcome.chains.positions[some])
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
