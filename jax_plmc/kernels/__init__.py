"""The schemes, one to a file, and the parts from which to build another.

`__all__` is public. The other names are for the rest of the package.
"""

from jax_plmc.kernels._coupled import Levels, check_couplable, couple
from jax_plmc.kernels._derivatives import watched_for_derivatives
from jax_plmc.kernels._kernel import (
    Kernel,
    StepSize,
    domain_of,
    kernel_of,
    packed,
    potential_of,
    stepper_of,
    unpacked,
)
from jax_plmc.kernels._plmc import PLMC, plmc, ula
from jax_plmc.kernels._projected_kinetic import PROJECTED_KINETIC, projected_kinetic
from jax_plmc.kernels._projected_lm import PROJECTED_LM, projected_lm
from jax_plmc.kernels._projected_mala import PROJECTED_MALA, projected_mala
from jax_plmc.kernels._projected_malt import (
    FIRST_TRAJECTORY,
    PROJECTED_MALT,
    Trajectory,
    projected_malt,
)
from jax_plmc.kernels._reference import Circles, Mixture, Product
from jax_plmc.kernels._scheme import OWN, Dynamics, Scheme, StepDynamics
from jax_plmc.kernels._stepper import Probe, Stepper, gradients_at_steps
from jax_plmc.kernels._tamed import mtlmc, tula
from jax_plmc.kernels._tempered import (
    NO_TRAFFIC,
    TEMPERED,
    Ladder,
    Rungs,
    Traffic,
)
from jax_plmc.kernels._tuning import Tuning

_SCHEMES = PLMC, PROJECTED_KINETIC, PROJECTED_LM, PROJECTED_MALA, PROJECTED_MALT, TEMPERED
OWN.update({scheme.name: scheme for scheme in _SCHEMES})

__all__ = ["Dynamics", "Kernel", "Scheme"]
