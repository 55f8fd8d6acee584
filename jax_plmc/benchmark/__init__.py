"""Throughput on every back end that JAX finds, beside peers. `jax-plmc benchmark` runs it."""

from jax_plmc.benchmark._cases import Case, cases
from jax_plmc.benchmark._report import crossovers, figure, table
from jax_plmc.benchmark._suite import load, measure

__all__ = ["Case", "cases", "crossovers", "figure", "load", "measure", "table"]
