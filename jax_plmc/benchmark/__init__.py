"""Throughput on every back end that JAX finds, beside peers. `jax-plmc benchmark` runs it."""

from jax_plmc.benchmark._cases import Case, cases
from jax_plmc.benchmark._report import crossovers, figure
from jax_plmc.benchmark._suite import load, measure
from jax_plmc.benchmark._suite import measure_in_turn as _measure_in_turn
from jax_plmc.benchmark._tables import table

__all__ = ["Case", "cases", "crossovers", "figure", "load", "measure", "table"]
