"""The outcome of a warm-up, and its place in a checkpoint."""

import dataclasses
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jax_plmc._adapt import AMPLE_ESS, Tuning
from jax_plmc._engine import Chains, Job
from jax_plmc._sample.problem import Problem
from jax_plmc._space import Anchors, Coupling, Geometry
from jax_plmc._storage import digest, identity_of, named, read, refusal, write
from jax_plmc._types import Numbers, PyTree
from jax_plmc.kernels import (
    NO_TRAFFIC,
    OWN,
    PROJECTED_LM,
    PROJECTED_MALT,
    TEMPERED,
    Ladder,
    Mixture,
    Product,
    Rungs,
    Stepper,
    Trajectory,
    ula,
)


class Tuned(NamedTuple):
    """The warm-up's choices and chains, in flat arrays."""

    tuning: Tuning
    positions: Numbers
    rungs: Rungs | None
    bias: float
    autocorrelation_time: float  # In steps, for the slowest feature.
    max_steps: int  # In gradients.
    settled: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    gradients: int = 0
    anchors: Anchors = ()  # Of the bounds, in whose free variables all the arrays are.
    affordable_ess: float = AMPLE_ESS
    affordable_draws: float = sys.maxsize  # Of all chains together.
    format_1: bool = False  # Its run is then laid out by that format's rules.

    def save(self, folder: Path, problem: Problem) -> None:
        """Write `warmup.npz`."""
        scheme, geometry, *numbers, parameters, coupling = vars(self.tuning).values()
        arrays = {"parameters": parameters, "rungs": self.rungs, "positions": self.positions}
        arrays |= geometry._replace(inverse=None)._asdict() | {"coupling": coupling}
        facts = dict(list(self._asdict().items())[3:])
        facts |= {"scheme": scheme.name, "numbers": list(map(float, numbers))}
        facts["doubts"] = facts.pop("warnings")  # Their name in every format.
        write(folder / "warmup.npz", _identity(problem), facts, named(arrays))

    @classmethod
    def load(cls, folder: Path, problem: Problem) -> "Tuned | None":
        """Read `warmup.npz`, if it is there."""
        path = folder / "warmup.npz"
        if not problem.placement.agree(path.exists())[0]:
            if path.with_name("state.npz").exists():
                raise refusal(path, "has no warm-up: it comes from run, not from sample")
            return None
        # In format 1 the default method was projected_lm, and `facts` named no scheme.
        identity, then = _identity(problem), problem.settings.scheme or PROJECTED_LM
        facts, arrays = read(path, identity, in_format_1=identity | {"method": then.name})
        facts.setdefault("format_1", True)
        facts["warnings"] = facts.pop("doubts")
        facts["anchors"] = tuple(map(tuple, facts.get("anchors", ())))
        scheme = OWN[facts.pop("scheme", then.name)]

        def filled(name: str, template: PyTree) -> PyTree:
            leaves = [arrays[key] for key in named({name: template})]
            return jax.tree.unflatten(jax.tree.structure(template), leaves)

        geometry = Geometry(*map(arrays.get, Geometry._fields))
        geometry = Geometry.of_matrix(*geometry[:2]) if geometry.scale.ndim == 2 else geometry
        leaf, trajectory = np.zeros(()), Trajectory(0, 0, 0)
        product = Product(*[leaf] * 3) if "parameters.reference.product.means" in arrays else None
        degrees = leaf if "parameters.reference.degrees" in arrays else None
        reference = Mixture(leaf, leaf, leaf, leaf, leaf, product, degrees)
        ladder = Ladder(leaf, leaf, leaf, reference, trajectory)
        templates = {PROJECTED_MALT: trajectory, TEMPERED: ladder}
        parameters = filled("parameters", templates.get(scheme))
        rungs = filled("rungs", Rungs(leaf, leaf, leaf, NO_TRAFFIC)) if scheme is TEMPERED else None
        step_size, gamma, theta = facts.pop("numbers")
        blank = Coupling(*[leaf] * len(Coupling._fields))
        coupling = filled("coupling", blank if "coupling.origin" in arrays else None)
        tuning = Tuning(scheme, geometry, step_size, gamma, theta, parameters, coupling)
        return cls(tuning, arrays["positions"], rungs, **facts)


def _identity(problem: Problem) -> dict[str, PyTree]:
    """Return all that decides the warm-up's outcome."""
    kernel = ula(problem.function, 1.0, args=problem.args)
    functions = Stepper(kernel.scheme, problem.source, Geometry(), 1.0), problem.observables
    job = Job(problem.key, *functions, problem.layout, Chains(problem.starts), 1)
    described = identity_of(job, kernel, on_device=problem.target.energy)
    identity = {name: value for name, value in described.items() if "observables" not in name}
    for field in dataclasses.fields(problem.settings):
        value = getattr(problem.settings, field.name)
        plain = value is None or isinstance(value, str | int | float)
        identity[field.name] = value if plain else digest(jax.device_get(value))
    return identity
