"""The schemes, one to a file, and the parts from which to build another.

`__all__` is public. The other names are for the rest of the package.
"""

from jax_plmc.kernels._coupled import check_couplable, couple
from jax_plmc.kernels._kernel import Kernel, StepSize, potential_of, stepper_of
from jax_plmc.kernels._plmc import PLMC, plmc, ula
from jax_plmc.kernels._projected_lm import PROJECTED_LM, projected_lm
from jax_plmc.kernels._projected_mala import PROJECTED_MALA, projected_mala
from jax_plmc.kernels._scheme import Dynamics, Scheme
from jax_plmc.kernels._stepper import Probe, Stepper
from jax_plmc.kernels._tamed import mtlmc, tula

__all__ = ["Dynamics", "Kernel", "Scheme"]
