"""The checks of any run, after its last step."""

from collections.abc import Callable

import numpy as np

from jax_plmc._arrays import array_module, spaced, stand_ins
from jax_plmc._context import Varies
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
_MAX_WIDENING = 0.1  # Of a standard deviation, by a random gradient.
MIN_ACCEPTED = 0.1
_MAX_STUCK = 0.001  # Share of chains that never move,
_MANY_MOVES = 20  # where the others do so often.


@np.errstate(all="ignore")
def check_run(job: Job, outcome: Outcome, probe_chains: Callable[[Numbers], Probe]) -> Findings:
    """Check the chains' counts, and probe where some of them ended, which are given by number."""
    xp = array_module(outcome)
    live = ~outcome.diverged
    alive = live.sum()
    name = "diverged_with_no_ball" if job.stepper.theta is None else "diverged"
    found = {name: finding(~live.all(), lost=job.num_chains - alive, chains=job.num_chains)}
    if xp is np and not alive:
        return found

    chains = spaced(stand_ins(live), PROBED)
    if job.stepper.energy.varies & Varies.AT_RANDOM:  # Each copy gets other keys.
        copies = np.clip(2**24 // job.layout.dim, 2, PROBED // 2)
        chains = np.resize(chains, max(len(chains), copies))
    probe = probe_chains(chains)
    found |= _check_stability(job, outcome, probe)
    if job.stepper.scheme.adjusted:
        found |= _check_the_test(job, outcome, probe)
    return found if probe.heat is None else found | _check_the_noise(np.asarray(probe.heat))


def _check_the_noise(heat: np.ndarray) -> Findings:
    """Half of the probes find the noisiest entry and the rest measure it, or chance would add."""
    entry = heat[::2].mean(axis=0).argmax()
    widening = np.sqrt(1 + heat[1::2, entry].mean()) - 1
    return {"gradient_noise": finding(widening > _MAX_WIDENING, widening=widening, entry=entry)}


def _check_stability(job: Job, outcome: Outcome, probe: Probe) -> Findings:
    """Look for too long a step, for too small a ball, and for chains that the ball holds.

    The first that fails accounts for the others.
    """
    xp = array_module(outcome)
    live = ~outcome.diverged
    # The first half is left out so that the way in from a far start raises no alarm.
    steps = job.num_steps - job.burn_in
    late_steps = xp.maximum(steps - steps // 2, 1)
    late_projections = outcome.carry.counts["projected_late"]
    projected = xp.mean(late_projections, where=live) / late_steps

    rebounding = xp.mean(probe.rebound > _MAX_REBOUND)
    unstable = rebounding > _MAX_REBOUNDING
    cut = ~unstable & (projected > _MAX_PROJECTED) & (job.num_steps > _ARRIVAL_STEPS)
    found = {
        "unstable": finding(unstable, share=rebounding, projected=projected),
        "cut_by_ball": finding(cut, projected=projected),
    }
    if job.stepper.scheme.adjusted:
        return found
    # A step can be stable at the mass and not at the ball, which then holds whatever comes.
    trapped = xp.sum((late_projections > _TRAPPED * late_steps) & live)
    some_trapped = (trapped > 0) & (late_steps >= _TRAP_STEPS) & ~unstable & ~cut
    return found | {"trapped": finding(some_trapped, trapped=trapped, chains=job.num_chains)}


def _check_the_test(job: Job, outcome: Outcome, probe: Probe) -> Findings:
    """Look for a Metropolis test that rounding decides, or that refuses nearly all."""
    xp = array_module(outcome)
    value = xp.median(xp.abs(probe.value))
    spacing = xp.nextafter(value, 2 * value) - value

    live = ~outcome.diverged
    steps = job.num_steps - job.burn_in
    accepted = outcome.carry.counts["accepted"]
    moves = xp.mean(accepted, where=live)
    still = xp.sum((accepted == 0) & live)
    all_slow = moves < MIN_ACCEPTED * steps
    some_still = (moves > _MANY_MOVES) & (still > _MAX_STUCK * live.sum())
    stuck = (all_slow | some_still) & (steps >= _MANY_MOVES)
    return {
        "coarse_test": finding(spacing > _MAX_ROUNDING, value=value),
        "stuck": finding(stuck, accepted=moves / steps, stuck=still),
    }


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
