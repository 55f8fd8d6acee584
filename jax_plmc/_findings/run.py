"""The checks of any run, after its last step."""

from collections.abc import Callable

import numpy as np

from jax_plmc._arrays import array_module, spaced, stand_ins
from jax_plmc._engine import PROBED, Evaluator, Job, Outcome
from jax_plmc._findings.rounding import Variables, check_rounding
from jax_plmc._findings.table import Findings, finding
from jax_plmc._types import Numbers
from jax_plmc.kernels import Probe

_MAX_PROJECTED = 0.01  # Share of steps, in the run's second half.
_TRAPPED = 0.9  # Share of one chain's steps, in that half,
_TRAP_STEPS = 20  # if it has so many.
_ARRIVAL_STEPS = 4  # In a run this short, even the second half may be the way in.
_MAX_REBOUND = 0.9  # On a quadratic, hλ = 1.9.
_MAX_REBOUNDING = 0.25  # Share of chains.
_MAX_ROUNDING = 0.1  # Of U.
MIN_ACCEPTED = 0.1
_MAX_STUCK = 0.001  # Share of chains.


@np.errstate(all="ignore")
def check_run(job: Job, outcome: Outcome, probe_chains: Callable[[Numbers], Probe]) -> Findings:
    """Check the chains' counts, and probe where some of them ended, which are given by number."""
    xp = array_module(outcome)
    counts = outcome.carry.counts
    live = ~outcome.diverged
    steps = job.num_steps - job.burn_in
    alive = live.sum()
    name = "diverged_with_no_ball" if job.stepper.theta is None else "diverged"
    found = {name: finding(~live.all(), lost=job.num_chains - alive, chains=job.num_chains)}
    if xp is np and not alive:
        return found

    # The first half is left out so that the way in from a far start raises no alarm.
    late = xp.maximum(steps - steps // 2, 1)
    projected = xp.mean(counts["projected_late"], where=live) / late
    probe = probe_chains(spaced(stand_ins(live), PROBED))
    rebounding = xp.mean(probe.rebound > _MAX_REBOUND)
    unstable = rebounding > _MAX_REBOUNDING
    cut = ~unstable & (projected > _MAX_PROJECTED) & (job.num_steps > _ARRIVAL_STEPS)
    found["unstable"] = finding(unstable, share=rebounding, projected=projected)
    found["cut_by_ball"] = finding(cut, projected=projected)
    if job.stepper.scheme.adjusted:
        value = xp.median(xp.abs(probe.value))
        spacing = xp.nextafter(value, 2 * value) - value
        found["coarse_test"] = finding(spacing > _MAX_ROUNDING, value=value)
        moves = xp.mean(counts["accepted"], where=live)
        still = (counts["accepted"] == 0) & live
        stuck = (moves < MIN_ACCEPTED * steps) | ((moves > 20) & (still.sum() > _MAX_STUCK * alive))
        found["stuck"] = finding(stuck & (steps >= 20), accepted=moves / steps, stuck=still.sum())
    else:  # A step can be stable at the mass and not at the ball, which then holds whatever comes.
        trapped = xp.sum((counts["projected_late"] > _TRAPPED * late) & live)
        alone = (trapped > 0) & (late >= _TRAP_STEPS) & ~unstable & ~cut
        found["trapped"] = finding(alone, trapped=trapped, chains=job.num_chains)
    return found


def check_chains(target: Evaluator, job: Job, outcome: Outcome) -> Findings:
    """Check a tuned run, and its rounding. The warm-up has seen to the step's stability."""

    def probe(chains: Numbers) -> Probe:
        if job.stepper.scheme.only_caches:
            return Probe(outcome.carry.memory.value[chains], True, np.zeros(1))
        value = target(outcome.chains.positions[chains])[0]
        return Probe(value.astype(target.layout.dtype), True, np.zeros(1))

    variables = Variables.within_bounds(target.layout)
    found = check_rounding(outcome.draws, variables, lambda x: target.where_valid(x)[0])
    return found | check_run(job, outcome, probe)
