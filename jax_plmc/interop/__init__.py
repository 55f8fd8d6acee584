"""Bridges to NumPyro, PyMC and Optax. Kernels follow BlackJAX; see `Result.to_arviz` for ArviZ."""

from jax_plmc.interop._numpyro import from_numpyro, sample_numpyro
from jax_plmc.interop._optax import projected_langevin
from jax_plmc.interop._pymc import sample_pymc

__all__ = ["from_numpyro", "projected_langevin", "sample_numpyro", "sample_pymc"]
