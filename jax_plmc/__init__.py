"""Sample from exp(−U) by Projected Langevin Monte Carlo."""

import importlib
from types import ModuleType

from jax_plmc import diagnostics, interop, kernels, studies, targets
from jax_plmc._checks import SamplingWarning
from jax_plmc._context import PerStep, from_gradient
from jax_plmc._engine import Chains
from jax_plmc._minibatches import minibatches
from jax_plmc._results import Result
from jax_plmc._run import run
from jax_plmc._sample import estimate_bias, estimate_gamma, sample, warmup
from jax_plmc._space import Operator, project, projection_radius
from jax_plmc.kernels import (
    mtlmc,
    plmc,
    projected_kinetic,
    projected_lm,
    projected_mala,
    projected_malt,
    tula,
    ula,
)

__version__ = "0.1.0"

__all__ = [
    "Chains",
    "Operator",
    "PerStep",
    "Result",
    "SamplingWarning",
    "diagnostics",
    "estimate_bias",
    "estimate_gamma",
    "from_gradient",
    "interop",
    "kernels",
    "minibatches",
    "mtlmc",
    "plmc",
    "project",
    "projected_kinetic",
    "projected_lm",
    "projected_mala",
    "projected_malt",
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
