"""A checked request to run chains, and what comes of it, in flat arrays."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._checks import count, is_traced
from jax_plmc._context import Varies
from jax_plmc._engine.cost import Cost, cost_of, shapes_of
from jax_plmc._engine.loop import Carry, Clock, Shared
from jax_plmc._engine.plan import Plan, segments_for, shared_plan
from jax_plmc._engine.tally import Stretches
from jax_plmc._noise import MAX_STEPS, Stream, check_slots, seed_from
from jax_plmc._rewrites import in_blocks, needs_blocks
from jax_plmc._space import Layout
from jax_plmc._tracing import Traced, trace
from jax_plmc._types import Count, Numbers, Position, PyTree
from jax_plmc.kernels import TEMPERED, Stepper

# Gradients in a trajectory. Each class is priced alike, so that a doubling seldom compiles anew.
_SHORT = 8
_LONG = 64  # Chains that need more than a short one also need a long warm-up and burn-in.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chains:
    """One position for each chain, on a leading axis.

    Attributes:
        positions: A pytree whose leaves are shaped `(chains, ...)`.
        step: The steps taken so far. It indexes the noise and the schedule.
        memory: What a run left so that the next can go on as if unbroken. Leave it as it is.
    """

    positions: Position
    step: Count = 0
    memory: PyTree = dataclasses.field(default=None, repr=False)


class Outcome(NamedTuple):
    """A finished job."""

    carry: Carry
    chains: Chains
    draws: Numbers
    diverged: Numbers
    stretches: Stretches | None = None

    def to_review(self, layout: Layout, only_sums: bool) -> Numbers | Stretches:
        """Return the sums, or else the draws, with each circle cut opposite its mean."""
        if only_sums and self.stretches:
            return self.stretches
        return layout.periods.unrolled(self.draws) if layout.periods else self.draws


@dataclasses.dataclass(frozen=True)
class Job:
    """What to run. `start.positions` is one array of shape (chains, d).

    Jobs that give the same `most_chains`, which none of them exceeds, share a compiled program.
    Their `outlook`, a guess at the steps of all their chains, may repay a thorough compilation.
    For `run_thinned` alone, the three lengths may be traced. With `moments`, those of each
    entry are summed over at least so many stretches of each chain.
    """

    key: Numbers
    stepper: Stepper
    observables: Traced
    layout: Layout
    start: Chains
    num_steps: int
    burn_in: int = 0
    thin: int | None = None
    most_chains: int | None = None
    moments: int = 0
    outlook: float = 0

    def __post_init__(self) -> None:
        check_slots(self.num_chains, self.layout.dim, self.stepper.noise_size)
        step = self.start.step
        step = 0 if is_traced(step) else count("Chains.step", step, at_least=0)
        if not is_traced(self.num_steps) and step + self.num_steps > MAX_STEPS:
            raise ValueError(
                f"num_steps={self.num_steps:,} from step {step:,} passes the limit of "
                f"{MAX_STEPS:,}. Go on from Chains(result.chains.positions) with a new key."
            )

    @functools.cached_property
    def cost(self) -> Cost:
        memory = sum(leaf.size for leaf in jax.tree.leaves(self.shapes[0]))
        return cost_of(self.stepper)._replace(memory=memory, loops=self.stepper.scheme.loops)

    def shared_plan(self, platform: str, num_devices: int) -> Plan:
        """Return the plan of all jobs with these `most_chains`."""
        assert self.most_chains
        each = self.stepper.gradients
        if self.stepper.scheme.loops:
            each = _SHORT if each <= _SHORT else max(each, _LONG)
        # A ladder takes half as long again to compile thoroughly, and runs no faster for it.
        gradients = 0 if self.stepper.scheme is TEMPERED else self.outlook * each
        return shared_plan(self.cost, self.most_chains, gradients, platform, num_devices)

    @functools.cached_property
    def shapes(self) -> tuple[PyTree, PyTree]:
        """The shapes of one chain's memory, and of what is summed for it."""
        return shapes_of(self.stepper, self.observables)

    @property
    def num_chains(self) -> int:
        return self.start.positions.shape[0]

    @property
    def linked(self) -> bool:
        """Whether the chains share random arguments, and so are not independent."""
        return Varies.WITH_SHARED_KEY in self.stepper.energy.varies

    def completed(self, plan: Plan) -> Plan:
        """Return a plan with the stretches of time that the standard errors need."""
        segments = max(plan.segments, segments_for(self.num_chains, True) * self.linked)
        stretches = self.moments and max(self.moments, segments)
        return dataclasses.replace(plan, segments=segments, stretches=stretches)

    @functools.cached_property
    def _observed(self) -> Traced:
        return in_blocks(self.observables) if needs_blocks(self.layout.dim) else self.observables

    @functools.cached_property
    def _entries(self) -> Traced | None:
        bounds = self.layout.bounds
        if not self.moments:
            return None
        return trace(lambda x, _: bounds.forward(x) if bounds else x, self.layout.flat)

    @property
    def _y_is_x(self) -> bool:
        return self.stepper.geometry.trivial and not self.layout.periods

    def some_steps(self, size: int) -> np.ndarray:
        """Return the counts of so many steps, from the first to the last."""
        return np.linspace(0, self.num_steps - 1, size).astype(np.int32) + np.int32(self.start.step)

    def draws_by(self, step: int) -> int:
        """Return the number of thinned draws that the first `step` steps complete."""
        return max(step - self.burn_in, 0) // self.thin if self.thin else 0

    def shared(self, purpose: int = 0) -> Shared:
        """Return what the chains share, with the seed of the steps (0) or of the start (1)."""
        seed = seed_from(self.key, purpose)
        clock = self.clock(0, self.num_steps)
        return Shared(self.stepper, self._observed, seed, clock, self._entries)

    def clock(self, first: int, stop: int) -> Clock:
        """Return the clock of the steps first, …, stop − 1."""
        thin = 1 if self.thin is None else self.thin
        counts = self.start.step, self.burn_in, thin, self.num_steps, first, stop
        return Clock(*(array_module(n).asarray(n, np.int32) for n in counts))

    def per_chain(self) -> tuple[Numbers, Numbers | None, PyTree]:
        """Return the positions, and what of the start's memory this kernel can use."""
        left, x = self.start.memory or {}, self.start.positions

        def recall(name: str, shapes: PyTree) -> PyTree:
            blank = jax.tree.map(
                lambda s: np.broadcast_to(np.array(np.nan, x.dtype), (len(x), *s.shape)), shapes
            )
            fits = jax.tree.map(np.shape, left.get(name)) == jax.tree.map(np.shape, blank)
            return jax.tree.map(lambda a: a.astype(x.dtype), left[name]) if fits else blank

        scheme, whitened = self.stepper.scheme, self.layout.flat
        return (
            x,
            None if self._y_is_x else recall("whitened", whitened),
            None if scheme.only_caches else recall(scheme.name, self.shapes[0]),
        )

    def unfolded(self, outcome: Outcome) -> Outcome:
        """Replace each draw of a folded target by its random image, as the observables saw it."""
        if not self.stepper.fold:
            return outcome
        seed = seed_from(self.key)
        end = outcome.chains.step
        chains = np.arange(self.num_chains)
        thin = self.thin or 1
        last = end - (self.num_steps - self.burn_in) % thin
        steps = last - thin * np.arange(outcome.draws.shape[1], dtype=np.int32)[::-1]
        draws = self.stepper.image(outcome.draws, Stream(seed, steps, chains[:, None]))
        ends = self.stepper.image(outcome.chains.positions, Stream(seed, end, chains))
        return outcome._replace(
            draws=draws, chains=dataclasses.replace(outcome.chains, positions=ends)
        )

    def outcome(self, carry: Carry, positions: Numbers, draws: Numbers) -> Outcome:
        """Flag the chains that diverged, and pack what a later run needs to go on."""
        xp, scheme = array_module((carry, positions)), self.stepper.scheme
        diverged = carry.invalid | ~xp.isfinite(positions).all(axis=1)
        if xp is not np or diverged.any():  # So that they stay flagged if they are continued.
            positions = xp.where(diverged[:, None], np.nan, positions)
        memory = {} if self._y_is_x else {"whitened": carry.y}
        if jax.tree.leaves(carry.memory) and not scheme.only_caches:
            memory[scheme.name] = carry.memory
        clock = self.clock(0, 0)
        chains = Chains(positions, clock.origin + clock.total, memory or None)
        draws = positions[:, None] if self.thin is None else draws
        steps = self.num_steps - self.burn_in
        stretches = carry.tally and Stretches.of(carry.tally, self.layout.periods, steps)
        return Outcome(carry._replace(tally=None), chains, draws, diverged, stretches or None)
