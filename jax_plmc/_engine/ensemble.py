"""The chains of an eager run, held on their devices in batches."""

import dataclasses
import math
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jax_plmc._engine import host, loop
from jax_plmc._engine.devices import Placement
from jax_plmc._engine.job import Job
from jax_plmc._engine.plan import Plan, make_plan
from jax_plmc._engine.programs import program
from jax_plmc._types import PyTree
from jax_plmc.kernels import Probe

PROBED = 128
"""About how many chains are probed at a time."""

_SHARES = 1 / 16, 1 / 8, 1 / 4, 1 / 2  # Where draws are cut. A fetch takes at most twice its need.


class Ensemble:
    """Starts a job's chains and advances them chunk by chunk. Only NumPy arrays go in and out."""

    def __init__(self, job: Job, placement: Placement, state: PyTree = None) -> None:
        """Start to compile. A caller that has each chain's y and memory passes them as `state`."""
        self.job, self.placement = job, placement
        where = placement.platform, len(placement.devices)
        if job.most_chains:
            plan = job.shared_plan(*where)
        else:
            draws = job.draws_by(job.num_steps)
            plan = make_plan(job.cost, job.num_chains, draws, *where, eager=True)
        plan = job.completed(plan)
        self.plan, self._size = plan, plan.tiles * plan.tile * len(placement.devices)
        ids = np.arange(math.ceil(job.num_chains / self._size) * self._size, dtype=np.uint32)
        self._ids = placement.put(list(ids.reshape(-1, self._size)), split=True)
        self._shared = placement.put(job.shared(), split=False)
        self.positions = host.allocate((job.num_chains, job.layout.dim), job.layout.dtype)
        self.positions[...] = job.start.positions

        if state is None:
            shared = self._shared._replace(seed=placement.put(job.shared(1).seed, split=False))
            parts = self._split(job.per_chain())
            starts = [(ids, *part) for ids, part in zip(self._ids, parts, strict=True)]
            begin = program(loop.begin, plan, placement, shared, starts[0])
        blank = self._prepare()
        states = self._split(state) if state else placement.map(partial(begin, shared), starts)
        self._carries = [blank._replace(y=y, memory=memory) for y, memory in states]

    def _prepare(self) -> loop.Carry:
        """Start to compile the loop, and return a batch's carry without its y and memory."""
        job, sharding = self.job, self._ids[0].sharding
        y, memory = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((self._size, *a.shape), a.dtype, sharding=sharding),
            (job.layout.flat, job.shapes[0]),
        )
        blank: PyTree = loop.first_carry(
            self.plan, y, memory, job.stepper.scheme.adjusted, job.shapes[1]
        )
        blank = self.placement.put(blank._replace(y=None, memory=None), split=True)
        batch = self._ids[0], blank._replace(y=y, memory=memory)
        arguments = self._shared, batch
        self._advance = program(loop.advance, self.plan, self.placement, *arguments, _in_pieces)
        return blank

    def advance(self, first: int, stop: int, draws: np.ndarray) -> None:
        """Take the steps first, …, stop − 1, and write the draws they complete into `draws`."""
        placement, job, shared = self.placement, self.job, self._shared_at(first, stop)
        low, high = job.draws_by(first), job.draws_by(stop)

        def advance_batch(index: int) -> None:
            batch = self._ids[index], self._carries[index]
            self._carries[index], kept = self._advance(shared, batch)
            if high > low or stop == job.num_steps:
                rows = slice(index * self._size, (index + 1) * self._size)
                self._fetch(kept, draws[rows, low:high], self.positions[rows])

        self._advance.compiled.result()  # Compilation is no part of the pace.
        began = time.perf_counter()
        placement.map(advance_batch, range(len(self._carries)))
        self._advance.pace = (stop - first) * self._load / max(time.perf_counter() - began, 1e-6)

    def _fetch(self, kept: PyTree, draws: np.ndarray, positions: np.ndarray) -> None:
        """Write a batch's new draws and last positions into these views. Little else is fetched."""
        chains, made = draws.shape[:2]
        if (axis := self.plan.cut_axis) is None:
            whole = self.placement.fetch(kept)[:chains]
            draws[...] = whole[:, :made]
            positions[...] = whole[:, -1]
            return
        pieces, last = kept
        ends = np.cumsum([piece.shape[axis] for piece in pieces])
        views = [view for view in np.split(draws, ends[:-1], axis) if view.size]
        pieces, last = self.placement.fetch((pieces[: len(views)], last))
        positions[...] = last[:chains]
        for view, piece in zip(views, pieces, strict=True):
            view[...] = piece[: len(view), : view.shape[1]]

    @property
    def pace(self) -> float | None:
        """The steps a second of the last chunk of this program, in this run or an earlier one."""
        return self._advance.pace and self._advance.pace / self._load

    @property
    def _load(self) -> int:
        return len(self._ids) * self.job.stepper.gradients

    def carry(self) -> loop.Carry:
        """Return the state of all chains."""
        return self._join(self._carries, self.job.num_chains)

    def restore(self, carry: loop.Carry, positions: np.ndarray) -> None:
        """Go on from a saved state."""
        self._carries, self.positions = self._split(carry), positions

    def probe(self, x: np.ndarray, index: int) -> Probe:
        """Probe positions, as the run's step with this index sees them."""
        placement, job = self.placement, self.job
        tiles = min(math.ceil(PROBED / self.plan.tile), self.plan.tiles)
        plan = dataclasses.replace(self.plan, tiles=tiles)
        size = tiles * plan.tile * len(placement.devices)
        padded = np.resize(x, (math.ceil(len(x) / size), size, job.layout.dim))
        ids = np.arange(padded[..., 0].size, dtype=np.uint32).reshape(-1, size)
        parts = placement.put(list(zip(ids, padded, strict=True)), split=True)
        shared = self._shared_at(index, index)
        probe = program(loop.probe, plan, placement, shared, parts[0])
        return self._join([probe(shared, part) for part in parts], len(x))

    def _shared_at(self, first: int, stop: int) -> loop.Shared:
        clock = self.placement.put(self.job.clock(first, stop), split=False)
        return self._shared._replace(clock=clock)

    def _split(self, tree: PyTree) -> list[PyTree]:
        """Cut into batches on the devices. Copies of the last chain fill the last batch."""
        last = self.job.num_chains - 1
        rows = np.minimum(np.arange(len(self._ids) * self._size), last).reshape(-1, self._size)
        tree = jax.tree.map(np.asarray, tree)
        parts = [jax.tree.map(lambda leaf, part=part: leaf[part], tree) for part in rows]
        return self.placement.put(parts, split=True)

    def _join(self, batches: list[PyTree], size: int) -> PyTree:
        return jax.tree.map(lambda *a: np.concatenate(a)[:size], *self.placement.fetch(batches))


def _in_pieces(plan: Plan, output: tuple[loop.Carry, jax.Array]) -> tuple[loop.Carry, PyTree]:
    """Cut the draws in one fixed way, since each slice taken afterwards would be a compilation."""
    if plan.cut_axis is None:
        return output
    carry, kept = output
    draws = kept[:, :-1]
    length = draws.shape[plan.cut_axis]
    cuts = sorted({math.ceil(share * length) for share in _SHARES} - {length})
    return carry, (jnp.split(draws, cuts, plan.cut_axis), kept[:, -1])
