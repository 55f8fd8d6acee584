"""Sample from exp(−U) by Projected Langevin Monte Carlo."""

import importlib
from types import ModuleType

from jax_plmc import diagnostics, interop, kernels, studies, targets
from jax_plmc._checks import SamplingWarning
from jax_plmc._driver.job import Chains
from jax_plmc._driver.result import Result
from jax_plmc._driver.run import run
from jax_plmc._projection import project, projection_radius
from jax_plmc._tuning.bias import estimate_bias
from jax_plmc._tuning.sample import sample
from jax_plmc._tuning.tails import estimate_gamma
from jax_plmc._tuning.warmup import warmup
from jax_plmc.kernels._plmc import plmc, ula
from jax_plmc.kernels._projected_lm import projected_lm
from jax_plmc.kernels._projected_mala import projected_mala
from jax_plmc.kernels._tamed import mtlmc, tula

__version__ = "0.1.0"

__all__ = [
    "Chains",
    "Result",
    "SamplingWarning",
    "diagnostics",
    "estimate_bias",
    "estimate_gamma",
    "interop",
    "kernels",
    "mtlmc",
    "plmc",
    "project",
    "projected_lm",
    "projected_mala",
    "projection_radius",
    "run",
    "sample",
    "studies",
    "targets",
    "tula",
    "ula",
    "warmup",
]


def __getattr__(name: str) -> ModuleType:
    # These load on first use, so that importing the package does not import matplotlib.
    if name in ("benchmark", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
