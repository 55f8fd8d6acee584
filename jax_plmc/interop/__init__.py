"""Bridges to NumPyro and Optax. Kernels follow BlackJAX; see `Result.to_arviz` for ArviZ."""

from jax_plmc.interop._numpyro import from_numpyro, sample_numpyro
from jax_plmc.interop._optax import projected_langevin

__all__ = ["from_numpyro", "projected_langevin", "sample_numpyro"]
