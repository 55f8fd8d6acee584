"""The checks of a target and of a run. Each gives flags and numbers, and `table.py` the words."""

from jax_plmc._findings.draws import Review, most_by_chance, review
from jax_plmc._findings.edges import check_edges
from jax_plmc._findings.improper import check_bounded, check_support, check_tails
from jax_plmc._findings.moments import (
    FEW_ENTRIES,
    MAX_DRIFT,
    Moments,
    less_chance,
    moments_of,
    stretches_for,
    worst_of,
)
from jax_plmc._findings.periods import check_periods
from jax_plmc._findings.pits import check_pits
from jax_plmc._findings.precision import check_integers, check_precision
from jax_plmc._findings.record import Record
from jax_plmc._findings.rounding import Variables, check_rounding
from jax_plmc._findings.run import MIN_ACCEPTED, check_chains, check_run
from jax_plmc._findings.sizes import (
    LARGE,
    MAX_ROUNDS,
    MAX_WIDTH,
    NEGLIGIBLE,
    PROBES,
    STRIDE,
    VAST,
    WALL,
    affordable,
)
from jax_plmc._findings.smoothness import check_coarseness, check_smoothness, trusted
from jax_plmc._findings.symmetry import check_symmetry, leaves_alone
from jax_plmc._findings.table import (
    NOTES,
    Findings,
    failed,
    finding,
    hopeless,
    messages,
    passed,
    refuse,
)
from jax_plmc._findings.tails import cast_rays, growth_order
from jax_plmc._findings.terms import PLAIN, Place, Terms
