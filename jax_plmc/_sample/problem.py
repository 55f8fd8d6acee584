"""What `sample` and `warmup` were given, checked and traced."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jax_plmc._bounds import Anchors
from jax_plmc._engine import Chains, Job, Placement
from jax_plmc._geometry import Geometry
from jax_plmc._positions import Layout
from jax_plmc._potential import Function, Observables, Potential, trace_observables
from jax_plmc._run import flat_bounds, flat_start, released, under_transformation
from jax_plmc._sample.landscape import Landscape
from jax_plmc._sample.settings import Settings
from jax_plmc._storage import bounds_for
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
    own_starts: np.ndarray  # The distinct ones, in the user's variables.
    own_observables: Observables | None
    needs_exact: str | None = None  # Why, if a first run has shown so.

    @classmethod
    def of(
        cls, key: Any, function: Function, args: Any, start: Any, settings: Settings, **run: Any
    ) -> "Problem":
        """Check it all. `run` may hold num_chains, observables, devices, bounds and folder."""
        num_chains, observables = run.get("num_chains"), run.get("observables")
        if num_chains is None and not isinstance(start, Chains):
            num_chains = _CHAINS if Layout.of(start, "start").dim <= _LARGE else _CHAINS_IF_LARGE
        layout, chains = flat_start(start, num_chains)
        _refuse_tracers(key, chains, run.get("bounds"))
        x = chains.positions if isinstance(start, Chains) else chains.positions[:1]
        if run.get("bounds") is not None:
            bounds = bounds_for(run.get("folder"), flat_bounds(run["bounds"], layout, x))
            if settings.may_anchor:  # A start far from its bounds must not be lost to rounding.
                first = x[np.isfinite(x).all(axis=1).argmax()]
                bounds = bounds.anchored(first, np.maximum(np.abs(first), 1))
            layout = layout.within(bounds)
        energy, observed = (
            Potential(function, args).trace(layout),
            trace_observables(observables, layout),
        )
        _refuse_tracers(energy, observed)
        given = Geometry.checked(settings.centre, settings.scale).flattened(layout)
        starts = np.broadcast_to(released(x, layout), chains.positions.shape)
        target = key, function, args, Landscape(energy, layout), observed
        return cls(*target, starts, settings, given, Placement(run.get("devices")), x, observables)

    def anchored(self, anchors: Anchors) -> "Problem":
        """Return the same problem, in the free variables that other anchors give its bounds."""
        bounds = self.layout.bounds
        if bounds is None or bounds.anchors == anchors:
            return self
        layout = self.layout.within(dataclasses.replace(bounds, anchors=anchors))
        landscape = Landscape(Potential(self.function, self.args).trace(layout), layout)
        landscape.gradients = self.landscape.gradients
        return dataclasses.replace(
            self,
            landscape=landscape,
            observables=trace_observables(self.own_observables, layout),
            starts=np.broadcast_to(released(self.own_starts, layout), self.starts.shape),
        )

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


def _refuse_tracers(*inputs: Any) -> None:
    if under_transformation(*inputs):
        raise TypeError(
            "warmup and sample decide as they go, so they cannot run under jit, vmap or grad. "
            "Call warmup outside, and run inside."
        )
