"""What `sample` and `warmup` were given, checked and traced."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax import Array

from jax_plmc._adapt import FEWEST_DRAWS, Aim, Budget, Fixed, in_widest_form
from jax_plmc._arrays import array_module
from jax_plmc._checks import is_traced, setting, warn
from jax_plmc._engine import (
    Chains,
    Evaluator,
    HostEvaluator,
    Job,
    Placement,
    check_chains_fit,
    prices,
)
from jax_plmc._findings import (
    PLAIN,
    Findings,
    Terms,
    affordable,
    check_integers,
    check_periods,
    check_precision,
    finding,
    messages,
    refuse,
)
from jax_plmc._noise import words_of
from jax_plmc._potential import Energy, Function, Observables, Potential, trace_observables
from jax_plmc._run import flat_start, under_transformation
from jax_plmc._sample.options import Settings
from jax_plmc._space import Anchors, Geometry, Layout, Period, flat_bounds, released, with_period
from jax_plmc._storage import bounds_for
from jax_plmc._tracing import Static, Traced, thaw
from jax_plmc._types import Numbers, Position, PyTree, Unchecked
from jax_plmc.kernels import PROJECTED_MALT, Kernel, Stepper, Trajectory, Tuning, kernel_of

_CHAINS = 1024
_FEWER_ABOVE = 2048  # Above so many dimensions, a quarter of the chains.
_WARM_UP_CHAINS = 64  # At most, and a quarter of that at least.


@dataclasses.dataclass(frozen=True)
class Problem:
    """A target, its start, and the user's wishes."""

    key: Numbers
    function: Function
    args: PyTree
    target: Evaluator
    observables: Traced
    starts: Numbers
    settings: Settings
    given: Geometry  # The centre and the preconditioner, where the user fixed them.
    placement: Placement
    own_starts: Numbers  # One, or one for each chain, in the user's variables.
    own_observables: Observables | None
    model_prior: Callable[[int], Position] | None = None  # Gives so many draws, or None.
    terms: Terms = PLAIN
    needs_exact: str | None = None  # Why, if a first run has shown so.
    failed_by_a_map: bool = False  # Whether one kept a first run from part of the mass.
    aim: Aim = dataclasses.field(default_factory=Aim)

    @classmethod
    def of(
        cls,
        key: Array,
        function: Function,
        args: PyTree,
        start: Unchecked,
        settings: Settings,
        *,
        num_chains: int | None = None,
        observables: Observables | None = None,
        devices: Unchecked = None,
        bounds: Unchecked = None,
        period: Unchecked = None,
        folder: Path | None = None,
        model_prior: Callable[[int], Position] | None = None,
        terms: Terms = PLAIN,
    ) -> "Problem":
        """Check it all."""
        if setting("jax_disable_jit"):
            raise ValueError("warmup and sample need JAX's compiler. To debug with none, call run.")
        if num_chains is None and not isinstance(start, Chains):
            num_chains = default_chains(Layout.of(start, "start"))
        layout, chains = flat_start(start, num_chains)
        check_chains_fit(layout, len(chains.positions))
        x = chains.positions if isinstance(start, Chains) else chains.positions[:1]
        if bounds is not None:
            layout = _bounded(layout, bounds, x, folder, settings.may_anchor)
        layout = with_period(layout, Period.of(period))
        if layout.periods and settings.coupling:
            raise ValueError(
                "The coupling map cannot keep an angle on its circle. Leave out period, or "
                'preconditioner="coupling".'
            )
        potential = Potential(function, args)
        potential.require_exact("Tuning by sample or warmup")
        energy = potential.trace(layout)
        observed = trace_observables(observables, layout)
        free = released(x, layout)
        given = Geometry.checked(settings.centre, settings.scale).flattened(layout)
        traced = under_transformation(key, free, energy, observed, given, vars(settings))
        if traced:
            settings.refuse_under_trace(checkpoint=folder, devices=devices)
        else:
            refuse(check_integers(potential, energy, layout, free[0]), layout)
        target = (Evaluator if traced else HostEvaluator)(energy, layout)
        if not traced:
            refuse(check_periods(target, free[0]), layout)
        return cls(
            key=words_of(key),
            function=function,
            args=args,
            target=target,
            observables=observed,
            starts=array_module(free).broadcast_to(free, chains.positions.shape),
            settings=settings,
            given=given,
            placement=Placement(devices),
            own_starts=x,
            own_observables=observables,
            model_prior=model_prior,
            terms=terms,
        )

    def anchored(self, anchors: Anchors) -> "Problem":
        """Return the same problem, in the free variables that other anchors give its bounds."""
        bounds = self.layout.bounds
        if bounds is None or bounds.anchors == anchors:
            return self
        layout = self.layout.within(dataclasses.replace(bounds, anchors=anchors))
        energy = Potential(self.function, self.args).trace(layout)
        target = HostEvaluator(energy, layout, beside=self.target)
        target.gradients = self.target.gradients
        return dataclasses.replace(
            self,
            target=target,
            observables=trace_observables(self.own_observables, layout),
            starts=np.broadcast_to(released(self.own_starts, layout), self.starts.shape),
        )

    @property
    def layout(self) -> Layout:
        return self.target.layout

    @property
    def source(self) -> Energy:
        """The potential with its data as they were given, and not as the device holds them."""
        return self.target.source if isinstance(self.target, HostEvaluator) else self.target.energy

    @property
    def traced(self) -> bool:
        return not isinstance(self.target, HostEvaluator)

    @property
    def warm_up_chains(self) -> int:
        fewest = _WARM_UP_CHAINS // 4
        most = affordable(_WARM_UP_CHAINS, self.layout.dim, FEWEST_DRAWS, least=fewest)
        return int(np.clip(len(self.starts), fewest, most))

    @functools.cached_property
    def distinct_starts(self) -> Numbers:
        """The finite starts, or one if they are all the same."""
        starts = self.starts[: len(self.own_starts)]
        if self.traced:
            return starts
        starts = starts[:1] if (starts == starts[0]).all() else starts
        return starts[np.isfinite(starts).all(axis=1)].astype(float)

    def prior(self, size: int) -> Numbers | None:
        """Return draws of a model's prior in the free variables, if there is one to draw from."""
        draws = self.model_prior and self.model_prior(size)
        return None if draws is None else self.layout.ravel(draws, batch_axes=1)

    def check_precision(self, draws: Numbers) -> Findings:
        """Check that the float type has been enough for these draws."""
        return check_precision(Potential(self.function, self.args), self.source, self.layout, draws)

    @property
    def fixed(self) -> Fixed:
        """What the user has fixed of the tuning."""
        settings = self.settings
        return Fixed(
            kind=settings.kind,
            geometry=self.given,
            step_size=settings.step_size,
            theta=settings.theta,
            gamma=settings.gamma,
            coupling=False if self.layout.periods or self.failed_by_a_map else settings.coupling,
        )

    def budget(self, dense: bool, will_warn: bool = False) -> Budget:
        """Return what this call may spend."""
        return Budget.of(
            self.target.cost,
            self.placement.platform,
            dense=dense,
            max_steps=self.settings.max_steps,
            traced=self.traced,
            will_warn=will_warn,
            aim=self.aim,
        )

    def run_budget(self, budget: Budget, settled: bool) -> int:
        """Return each chain's gradients. For a `min_ess`, few chains get those of the default's."""
        if self.settings.max_steps or not (settled and self.aim.ess):
            return budget.run
        return int(budget.run * max(default_chains(self.layout) / len(self.starts), 1))

    def job(
        self,
        key: Numbers,
        tuning: Tuning,
        x: Numbers,
        num_steps: int,
        burn_in: int = 0,
        thin: int | None = None,
        window: bool = False,
    ) -> Job:
        """Return a job on the host, whose structure, and so its program, survives any retuning.

        The exception is on a GPU, where a trajectory of unknown length takes three times the
        launches. The run is compiled for its own length there, and so is a very long `window`.
        """
        platform = self.placement.platform
        lasting = not window or prices.repays_unrolling(num_steps * int(tuning.gradients))
        unrolled = lasting and platform != "cpu"
        varies = tuning.scheme is PROJECTED_MALT and not unrolled
        geometry = tuning.geometry if platform == "cpu" else in_widest_form(tuning.geometry)
        tuning = tuning.but(
            geometry=geometry,
            step_size=float(tuning.step_size),
            gamma=float(tuning.gamma),
            theta=float(tuning.theta),
            parameters=self._parameters(tuning, varies),
        )
        stepper = Stepper.of(tuning, self.target.energy, self.layout)
        lengths = num_steps, burn_in, thin
        job = Job(key, stepper, self.observables, self.layout, Chains(x), *lengths)
        return dataclasses.replace(job, most_chains=len(self.starts), outlook=self.aim.steps)

    def kernel(self, tuning: Tuning) -> Kernel:
        """Return the kernel for the user."""
        if not self.traced:
            tuning = tuning.but(parameters=self._parameters(tuning, varies=False))
        return kernel_of(tuning, self.function, self.args, self.layout, self.settings.scale)

    def _parameters(self, tuning: Tuning, varies: bool) -> PyTree:
        def typed(node: PyTree) -> PyTree:
            if not isinstance(node, Trajectory):
                return np.asarray(node, self.layout.dtype)
            length, *rest = thaw(node)
            return Trajectory(
                np.int32(length) if varies else Static(int(length)), *map(float, rest)
            )

        return jax.tree.map(typed, tuning.parameters, is_leaf=lambda n: isinstance(n, Trajectory))


def default_chains(layout: Layout) -> int:
    """Return the number of chains for a position."""
    return _CHAINS if layout.dim <= _FEWER_ABOVE else _CHAINS // 4


def _bounded(
    layout: Layout, given: Unchecked, starts: Numbers, folder: Path | None, may_anchor: bool
) -> Layout:
    """Return the layout within the user's bounds."""
    bounds, doubt = flat_bounds(given, layout, starts)
    for message in messages({"ambiguous_bounds": finding(bool(doubt), **doubt)}, layout):
        warn(message)
    bounds = bounds_for(folder, bounds)
    if may_anchor and not is_traced(starts) and not bounds.traced:
        finite = np.isfinite(starts).all(axis=1)
        first = np.asarray(starts)[finite.argmax()]  # It must not be lost to rounding.
        bounds = bounds.anchored(first, np.maximum(np.abs(first), 1))
    return layout.within(bounds)
