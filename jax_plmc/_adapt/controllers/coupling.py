"""When to fit the coupling map. The folder `coupling` has the fit itself, for the host alone."""

from jax_plmc._adapt.coupling import across_long_tails, recoupled
from jax_plmc._adapt.evidence import Evidence, Verdict
from jax_plmc._adapt.population import Population
from jax_plmc._adapt.setup import Setup
from jax_plmc.kernels import Tuning


def update(
    setup: Setup, seen: Evidence, chains: Population, verdict: Verdict
) -> tuple[Tuning, Population, Verdict]:
    """Refit the map, and look for new hubs once the step is steady.

    A much better map overrules what the window showed of the target's slowness.
    """
    tuning = seen.tuning
    if not _is_due(setup, seen, verdict):
        return tuning, chains, verdict
    refitted = recoupled(setup, tuning, chains, bool(verdict.steady), last=bool(verdict.done))
    if refitted.much_better:
        return refitted.tuning, refitted.chains, Verdict()
    if verdict.done:
        return across_long_tails(tuning), chains, verdict
    return refitted.tuning, refitted.chains, verdict


def _is_due(setup: Setup, seen: Evidence, verdict: Verdict) -> bool:
    if setup.fixed.coupling is False:  # As under a trace, where no flag can be read.
        return False
    settled_with_no_map = verdict.done and seen.tuning.coupling is None
    return bool(seen.shows_mixing and not verdict.out_of_budget and not settled_with_no_map)
