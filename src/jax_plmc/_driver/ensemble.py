"""The chains of an eager run, held on their devices in batches."""

from typing import Any

import jax
import numpy as np

from jax_plmc._driver import loop
from jax_plmc._driver.devices import Placement
from jax_plmc._driver.job import Job
from jax_plmc._driver.plan import make_plan
from jax_plmc._driver.programs import program
from jax_plmc._noise import seed_from


class Ensemble:
    """Starts a job's chains and advances them chunk by chunk. Only NumPy arrays go in and out."""

    def __init__(self, job: Job, placement: Placement) -> None:
        self.job, self.placement = job, placement
        devices, draws = len(placement.devices), job.draws_by(job.num_steps)
        self.plan = make_plan(
            job.layout, job.survey, job.num_chains, draws, placement.platform, devices, eager=True
        )
        self._size = self.plan.tiles * self.plan.tile * devices
        ids = np.arange(self.plan.batches * self._size, dtype=np.uint32).reshape(-1, self._size)
        self._ids = placement.put(list(ids), split=True)
        self._shared = placement.put(job.shared_by_begin(), split=False)
        self._seed = placement.put(seed_from(job.key), split=False)

        starts = [
            (i, *part) for i, part in zip(self._ids, self._split(job.per_chain()), strict=True)
        ]
        self._begin = program(loop.begin, self.plan, placement, self._shared, starts[0])
        carry = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=self._ids[0].sharding),
            self._begin.outputs[0],
        )
        shared, batch = self._shared_by_advance(0, 0), (self._ids[0], carry)
        self._advance = program(loop.advance, self.plan, placement, shared, batch)

        begun = placement.map(lambda start: self._begin(self._shared, start), starts)
        self._carries = [carry for carry, _ in begun]
        self.start_probe: loop.Probe = self._join([probe for _, probe in begun])
        self.positions = np.array(job.start.positions)

    def advance(self, first: int, stop: int, draws: np.ndarray) -> None:
        """Take the steps first, …, stop − 1, and write the draws they complete into `draws`."""
        placement, job, shared = self.placement, self.job, self._shared_by_advance(first, stop)
        low, high = job.draws_by(first), job.draws_by(stop)

        def advance_batch(index: int) -> None:
            batch = self._ids[index], self._carries[index]
            self._carries[index], kept = self._advance(shared, batch)
            if high > low or stop == job.num_steps:
                rows = slice(index * self._size, (index + 1) * self._size)
                kept = placement.fetch(kept)[: job.num_chains - rows.start]
                draws[rows, low:high], self.positions[rows] = kept[:, : high - low], kept[:, -1]

        placement.map(advance_batch, range(len(self._carries)))

    def carry(self) -> loop.Carry:
        """Return the state of all chains."""
        return self._join(self._carries)

    def restore(self, carry: loop.Carry, positions: np.ndarray) -> None:
        """Go on from a saved state."""
        self._carries, self.positions = self._split(carry), positions

    def probe(self, chains: np.ndarray) -> loop.Probe:
        """Probe a batch's worth of the chains with these indices, where they have ended."""
        chains = np.resize(chains[:: max(len(chains) // self._size, 1)], self._size)
        _, *memory = jax.tree.map(lambda leaf: np.asarray(leaf)[chains], self.job.per_chain())
        batch = self.placement.put((self.positions[chains], *memory), split=True)
        last = np.int32(self.job.clock(0, 0).origin + self.job.num_steps - 1)
        shared = (*self._shared[:3], self.placement.put(last, split=False))
        return self.placement.fetch(self._begin(shared, (self._ids[0], *batch))[1])

    def _shared_by_advance(self, first: int, stop: int) -> tuple[Any, ...]:
        clock = self.placement.put(self.job.clock(first, stop), split=False)
        return *self._shared[:2], self._seed, clock

    def _split(self, tree: Any) -> list[Any]:
        """Cut into batches on the devices. Copies of the last chain fill the last batch."""
        last = self.job.num_chains - 1
        rows = np.minimum(np.arange(len(self._ids) * self._size), last).reshape(-1, self._size)
        tree = jax.tree.map(np.asarray, tree)
        parts = [jax.tree.map(lambda leaf, part=part: leaf[part], tree) for part in rows]
        return self.placement.put(parts, split=True)

    def _join(self, batches: list[Any]) -> Any:
        size = self.job.num_chains
        return jax.tree.map(lambda *a: np.concatenate(a)[:size], *self.placement.fetch(batches))
