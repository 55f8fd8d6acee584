"""The windows of an eager warm-up: in NumPy at first, and then in the run's own compiled loop."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jax_plmc._adapt import Population, Window, draws_for, window_of
from jax_plmc._engine import Ensemble, Job, errors_unlogged, prices, raised_by_potential
from jax_plmc._findings import MAX_ROUNDS
from jax_plmc._run import run_chunks
from jax_plmc._sample.on_host import first_state, window_on_host
from jax_plmc._sample.problem import Problem
from jax_plmc._types import Count, Numbers, PyTree
from jax_plmc.kernels import PROJECTED_MALT, Tuning

_LEAD = 0.5  # The share of a compilation that goes on in the background, after the tracing.
_LONG_WINDOW = 512  # Gradients. So slow a target needs twice the chains to show its tails.


@dataclasses.dataclass
class HostChains:
    """Runs the windows of an eager warm-up, and tells `report` the gradients of each."""

    problem: Problem
    rng: np.random.Generator
    report: Callable[[int], object]
    failures: int = 0
    overhead: float = 0  # Of NumPy, in nanoseconds.
    doubt: float = 1  # About the chance that the run will not use a loop that is compiled now.
    is_ahead: bool = False  # Whether a loop has been compiled before it was needed.

    def __call__(self, tuning: Tuning, chains: Population, length: Count) -> Window:
        problem = self.problem
        length = int(length)
        x = tuning.maps.forward(chains.x).astype(problem.layout.dtype)
        work = length * int(tuning.gradients)
        self.report(work)
        if chains.rungs is None:
            if work >= _LONG_WINDOW:
                x = _with_copies(x, min(2 * problem.warm_up_chains, len(problem.starts)))
            if self._stays_on_host(tuning, x, work):
                self._compile_ahead(tuning, x, length)
                return window_on_host(problem.target, tuning, self.rng, x, length)
            state = first_state(problem.target, tuning, self.rng, x)
        else:
            state = tuning.map.backward(x), chains.rungs
        job = self._job(fresh_key(self.rng), tuning, x, length)
        try:
            with errors_unlogged():
                outcome = run_chunks(started(job, problem, state))
        except (RuntimeError, ValueError) as error:
            # A step that is far too long can lead to where the potential raises.
            self.failures += 1
            if not raised_by_potential(error) or self.failures > MAX_ROUNDS // 2:
                raise
            window = self(tuning.but(step_size=tuning.step_size / 4), chains, length)
            return window._replace(accepted=window.accepted / 2)  # So that the step stays short.
        return window_of(job, outcome, problem.target)

    def _stays_on_host(self, tuning: Tuning, x: Numbers, work: int) -> bool:
        """Whether NumPy has so far cost less than a loop would, which the run may never use.

        The first windows decide the scheme and the maps, and each of those is another compilation.
        """
        self.overhead += prices.of_steps_on_host(work, x.size)
        plain = tuning.scheme is PROJECTED_MALT and not self.problem.target.energy.value.calls_back
        return plain and self.overhead < self.doubt * prices.COMPILATION

    def _compile_ahead(self, tuning: Tuning, x: Numbers, length: int) -> None:
        """Once the loop will soon be needed, have it compile while NumPy goes on.

        The trajectory will have doubled by then, which can decide how thoroughly it is compiled.
        """
        if self.is_ahead or self.overhead < (self.doubt - _LEAD) * prices.COMPILATION:
            return
        self.is_ahead = True
        doubled = tuning.parameters._replace(num_leapfrogs=2 * tuning.gradients)
        job = self._job(self.problem.key, tuning.but(parameters=doubled), x, length)
        started(job, self.problem)

    def _job(self, key: PyTree, tuning: Tuning, x: Numbers, length: int) -> Job:
        thin = length // draws_for(*x.shape)
        return self.problem.job(key, tuning, x, length, 0, thin, window=True)


def _with_copies(x: Numbers, least: int) -> Numbers:
    """Return at least so many rows, with each copy beside its original."""
    size = max(least, len(x))
    return x[np.arange(size) * len(x) // size]


def fresh_key(rng: np.random.Generator) -> np.ndarray:
    """Return a JAX key."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def started(job: Job, problem: Problem, state: PyTree = None) -> Ensemble:
    """Return an ensemble in this state. With none, it serves only to compile in the background."""
    shapes = job.layout.flat, job.shapes[0]
    state = jax.tree.map(lambda _: 0, shapes) if state is None else state

    def typed(shape: jax.ShapeDtypeStruct, value: Numbers) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, shape.dtype), (job.num_chains, *shape.shape))

    return Ensemble(job, problem.placement, jax.tree.map(typed, shapes, state))
