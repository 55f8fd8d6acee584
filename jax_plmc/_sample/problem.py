"""What `sample` and `warmup` were given, checked and traced."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jax_plmc._engine import Chains, Job, Placement
from jax_plmc._geometry import Geometry
from jax_plmc._positions import Layout
from jax_plmc._potential import Function, Potential, trace_observables
from jax_plmc._run import flat_start, under_transformation
from jax_plmc._sample.landscape import Landscape
from jax_plmc._sample.settings import Settings
from jax_plmc._tracing import Traced
from jax_plmc.kernels import Stepper

_CHAINS, _CHAINS_IF_LARGE, _LARGE = 1024, 256, 2048


@dataclasses.dataclass(frozen=True)
class Problem:
    """A target, its start, and the user's wishes."""

    key: Any
    function: Function
    args: Any
    landscape: Landscape
    observables: Traced
    starts: np.ndarray
    settings: Settings
    given: Geometry  # The centre and the preconditioner, where the user fixed them.
    placement: Placement
    needs_exact: str | None = None  # Why, if a first run has shown so.

    @classmethod
    def of(
        cls, key: Any, function: Function, args: Any, start: Any, settings: Settings, **run: Any
    ) -> "Problem":
        """Check it all. `run` may hold num_chains, observables, devices and bounds."""
        num_chains = run.get("num_chains")
        if num_chains is None and not isinstance(start, Chains):
            num_chains = _CHAINS if Layout.of(start, "start").dim <= _LARGE else _CHAINS_IF_LARGE
        layout, chains = flat_start(start, num_chains, run.get("bounds"))
        energy = Potential(function, args).trace(layout)
        observables = trace_observables(run.get("observables"), layout)
        if under_transformation(key, energy, observables, chains):
            raise TypeError(
                "warmup and sample decide as they go, so they cannot run under jit, vmap or grad. "
                "Call warmup outside, and run inside."
            )
        given = Geometry.checked(settings.centre, settings.scale).flattened(layout)
        target = key, function, args, Landscape(energy, layout), observables
        return cls(*target, chains.positions, settings, given, Placement(run.get("devices")))

    @property
    def layout(self) -> Layout:
        return self.landscape.layout

    @functools.cached_property
    def distinct_starts(self) -> np.ndarray:
        """The finite starts, or one if they are all the same."""
        alike = self.starts.strides[0] == 0 or (self.starts == self.starts[0]).all()
        starts = self.starts[:1] if alike else self.starts
        return starts[np.isfinite(starts).all(axis=1)].astype(float)

    def job(
        self,
        key: Any,
        stepper: Stepper,
        x: np.ndarray,
        num_steps: int,
        burn_in: int = 0,
        thin: int | None = None,
    ) -> Job:
        """Return a job on this target, of the family that shares one compiled loop."""
        target, lengths = (stepper, self.observables, self.layout), (num_steps, burn_in, thin)
        return Job(key, *target, Chains(x), *lengths, family=len(self.starts))
