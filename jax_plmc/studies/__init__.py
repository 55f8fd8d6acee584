"""Measure a scheme's error: by coupled simulation, exactly for radial potentials, and in theory."""

from jax_plmc.studies import paper, theory
from jax_plmc.studies._curves import Curves
from jax_plmc.studies._radial import RadialChain, RadialLaw
from jax_plmc.studies._weak_errors import WeakErrors, weak_errors

__all__ = ["Curves", "RadialChain", "RadialLaw", "WeakErrors", "paper", "theory", "weak_errors"]
