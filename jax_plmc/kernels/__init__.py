"""The schemes, one to a file, and the parts from which to build another."""

from jax_plmc.kernels._kernel import Kernel
from jax_plmc.kernels._scheme import Dynamics, Scheme

__all__ = ["Dynamics", "Kernel", "Scheme"]
