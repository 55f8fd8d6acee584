"""A checked request to run chains, in flat arrays."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jax_plmc._checks import count, is_traced
from jax_plmc._driver.loop import Clock
from jax_plmc._driver.survey import Survey, survey
from jax_plmc._noise import MAX_SLOTS, MAX_STEPS, seed_from
from jax_plmc._positions import Layout, Position, array_module
from jax_plmc.kernels._static import Static

Observables = Mapping[str, Callable[[Position], Any]]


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
    step: Any = 0
    memory: Any = dataclasses.field(default=None, repr=False)


@dataclasses.dataclass(frozen=True)
class Job:
    """What to run. `start.positions` is one array of shape (chains, d)."""

    key: Any
    kernel: Any
    layout: Layout
    start: Chains
    num_steps: int
    burn_in: int = 0
    thin: int | None = None
    observables: dict[str, Static] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.num_chains * self.survey.noise_size > MAX_SLOTS:
            raise ValueError(
                f"{self.num_chains:,} chains of {self.layout.dim:,} entries would wrap the noise's "
                "counter at 2³². Lower num_chains, and make several runs with different keys."
            )
        step = self.start.step
        step = 0 if is_traced(step) else count("Chains.step", step, at_least=0)
        if step + self.num_steps > MAX_STEPS:
            raise ValueError(
                f"num_steps={self.num_steps:,} from step {step:,} passes the limit of "
                f"{MAX_STEPS:,}. Go on from Chains(result.chains.positions) with a new key."
            )

    @property
    def survey(self) -> Survey:
        return survey(self.kernel, self.observables, self.layout)

    @property
    def num_chains(self) -> int:
        return self.start.positions.shape[0]

    def draws_by(self, step: int) -> int:
        """Return the number of thinned draws that the first `step` steps complete."""
        return max(step - self.burn_in, 0) // self.thin if self.thin else 0

    def shared_by_begin(self) -> tuple[Any, ...]:
        """Return the arguments of `loop.begin` that all chains share."""
        return self.kernel, self.observables, seed_from(self.key, 1), self.clock(0, 0).origin

    def clock(self, first: int, stop: int) -> Clock:
        """Return the clock of the steps first, …, stop − 1."""
        origin = array_module(self.start.step).asarray(self.start.step, np.int32)
        return Clock(
            origin, *map(np.int32, [self.burn_in, self.thin or 1, self.num_steps, first, stop])
        )

    def per_chain(self) -> tuple[Any, Any, Any]:
        """Return the positions, and what of the start's memory this kernel can use."""
        left, x = self.start.memory or {}, self.start.positions

        def recall(name: str, shapes: Any) -> Any:
            blank = jax.tree.map(
                lambda s: np.broadcast_to(np.array(np.nan, x.dtype), (len(x), *s.shape)), shapes
            )
            fits = jax.tree.map(np.shape, left.get(name)) == jax.tree.map(np.shape, blank)
            return jax.tree.map(lambda a: a.astype(x.dtype), left[name]) if fits else blank

        scheme, whitened = self.kernel.scheme, jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
        return (
            x,
            recall("whitened", whitened) if self.has_frame else None,
            None if scheme.adjusted else recall(scheme.name, self.survey.memory),
        )

    @property
    def has_frame(self) -> bool:
        return self.kernel.centre is not None or self.kernel.preconditioner is not None


def flat_start(start: Any, num_chains: int | None) -> tuple[Layout, Chains]:
    """Check one position or a `Chains`, and return it as flat chains."""
    num_chains = None if num_chains is None else count("num_chains", num_chains)
    if isinstance(start, Chains):
        layout = Layout.of(start.positions, "start", batch_axes=1)
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(start.positions)]
        if () in shapes or len({shape[0] for shape in shapes}) > 1:
            raise ValueError(f"Each leaf of a Chains must lead with the chain axis; got {shapes}.")
        if num_chains not in (None, shapes[0][0]):
            raise ValueError(f"num_chains={num_chains}, but start holds {shapes[0][0]} chains.")
        x = checked = layout.ravel(start.positions, batch_axes=1)
    else:
        layout = Layout.of(start, "start")
        checked, start = layout.ravel(start)[None], Chains(None)
        x = array_module(checked).broadcast_to(checked, (num_chains or 1, layout.dim))
    # Chains that diverged in an earlier run may go on, and stay flagged.
    if not is_traced((x, start.step)):
        bad = ~np.isfinite(checked)
        if bad.any() and (np.all(start.step == 0) or bad.any(axis=1).all()):
            chain, entry = np.argwhere(bad)[0]
            raise ValueError(
                f"start must be finite in {layout.dtype}; got "
                f"{layout.entry_names()[entry]}={checked[chain, entry]} in chain {chain}."
            )
    return layout, dataclasses.replace(start, positions=x)


def checked_observables(observables: Observables | None) -> dict[str, Static]:
    """Return the observables as a pytree with no leaves."""
    observables = {} if observables is None else observables
    if not isinstance(observables, Mapping) or not all(map(callable, observables.values())):
        raise TypeError(f"observables must map names to functions; got {observables!r}.")
    return {name: Static(function) for name, function in observables.items()}
