"""Sample from exp(−U) by Projected Langevin Monte Carlo."""

from jax_plmc import diagnostics, kernels, targets
from jax_plmc._checks import SamplingWarning
from jax_plmc._driver.job import Chains
from jax_plmc._driver.result import Result
from jax_plmc._driver.run import run
from jax_plmc._projection import project, projection_radius
from jax_plmc.kernels._plmc import plmc, ula
from jax_plmc.kernels._projected_lm import projected_lm
from jax_plmc.kernels._projected_mala import projected_mala
from jax_plmc.kernels._tamed import mtlmc, tula

__version__ = "0.1.0"
