"""Chains that start on the host, so that all windows and the run share one compiled loop."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jax_plmc._adapt import DRAWS, Population, Tuning, Window, window_of
from jax_plmc._engine import Ensemble, Evaluator, Job, errors_unlogged, raised_by_potential
from jax_plmc._findings import MAX_ROUNDS
from jax_plmc._run import run_chunks
from jax_plmc._sample.problem import Problem
from jax_plmc._space import Geometry, projection_radius
from jax_plmc._types import Count, Numbers, PyTree, Scalar

_LONG_WINDOW = 512  # Gradients. So slow a target needs twice the chains to show its tails.


@dataclasses.dataclass
class HostChains:
    """Runs the windows of an eager warm-up, and tells `report` the gradients of each."""

    problem: Problem
    rng: np.random.Generator
    report: Callable[[int], object]
    failures: int = 0

    def __call__(self, tuning: Tuning, chains: Population, length: Count) -> Window:
        problem, length = self.problem, int(length)
        x = tuning.placed(chains.x).astype(problem.layout.dtype)
        work = length * int(tuning.gradients)
        if chains.rungs is None:
            more = min(2 * problem.warm_up_chains, len(problem.starts)) * (work >= _LONG_WINDOW)
            x = x[np.arange(size := max(more, len(x))) * len(x) // size]
            state = first_state(problem, tuning, self.rng, x)
        else:
            state = tuning.map.backward(x), chains.rungs
        job = problem.job(fresh_key(self.rng), tuning, x, length, 0, length // DRAWS)
        self.report(work)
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


def fresh_key(rng: np.random.Generator) -> np.ndarray:
    """Return a JAX key."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def first_state(problem: Problem, tuning: Tuning, rng: np.random.Generator, x: Numbers) -> PyTree:
    """Return y and the scheme's memory for rows of positions, by calling its `start` on all."""
    y: PyTree = tuning.map.backward(x.astype(float))
    radius = projection_radius(y.shape[1], tuning.step_size, tuning.gamma, tuning.theta)
    rows = _Rows(
        problem.target.through(tuning.coupling), tuning.geometry, tuning.step_size, radius, y
    )
    noise: PyTree = rng.standard_normal(y.shape, np.float32)
    return y, tuning.scheme.start(y, noise, rows)


@dataclasses.dataclass
class _Rows:
    """`Dynamics` for rows of NumPy points. It evaluates the chains' own points once."""

    target: Evaluator
    geometry: Geometry
    step_size: Scalar
    radius: Scalar
    points: Numbers
    known: tuple[Numbers, Numbers] | None = None

    def project(self, y: Numbers) -> Numbers:
        length = np.linalg.norm(y, axis=1, keepdims=True)
        return y if length.max() <= self.radius else y * np.minimum(1, self.radius / length)

    def potential(self, y: Numbers) -> Numbers:
        return self._at(y)[0]

    def gradient(self, y: Numbers) -> Numbers:
        return self.geometry.pull(self._at(y)[1])

    def force(self, y: Numbers) -> Numbers:
        return self.gradient(self.project(y))

    def _at(self, y: Numbers) -> tuple[Numbers, Numbers]:
        if y is not self.points or self.known is None:
            self.points, self.known = y, self.target(self.geometry.forward(y))
        return self.known


def started(job: Job, problem: Problem, state: PyTree = None) -> Ensemble:
    """Return an ensemble in this state. With none, it serves only to compile in the background."""
    shapes = job.layout.flat, job.shapes[0]
    state = jax.tree.map(lambda _: 0, shapes) if state is None else state

    def typed(shape: jax.ShapeDtypeStruct, value: Numbers) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, shape.dtype), (job.num_chains, *shape.shape))

    return Ensemble(job, problem.placement, jax.tree.map(typed, shapes, state))
