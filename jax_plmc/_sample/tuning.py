"""A scheme with all its settings, and how to start chains for it with no compilation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_plmc._engine import Ensemble, Job
from jax_plmc._geometry import Geometry
from jax_plmc._projection import projection_radius
from jax_plmc._sample.problem import Problem
from jax_plmc._tracing import Static
from jax_plmc.kernels import PROJECTED_MALT, Kernel, Scheme, Stepper, Trajectory, with_settings


class Tuning(NamedTuple):
    """All that the warm-up chooses."""

    scheme: Scheme
    geometry: Geometry
    step_size: float
    gamma: float = 1.0
    theta: float = 1.0
    parameters: Any = None

    @property
    def gradients(self) -> int:
        """The gradients in one step."""
        return int(self.scheme.gradients(self.parameters))

    def stepper(self, problem: Problem) -> Stepper:
        """Return a stepper whose structure, and so its program, survives any retuning."""
        target = problem.landscape.energy, self.geometry.flattened(problem.layout)
        numbers = float(self.step_size), float(self.gamma), float(self.theta)
        # A GPU waits for the host in a loop of unknown length, which costs more than compiling.
        varies = problem.placement.platform == "cpu" and self.scheme is PROJECTED_MALT
        length = np.int32 if varies else Static
        return Stepper(self.scheme, *target, *numbers, self._typed(problem, length))

    def kernel(self, problem: Problem) -> Kernel:
        """Return the kernel for the user."""
        geometry = self.geometry.flattened(problem.layout)
        kernel = Kernel(
            self.scheme,
            problem.function,
            self.step_size,
            gamma=self.gamma,
            theta=self.theta,
            args=problem.args,
            centre=problem.layout.within(None).unravel(geometry.centre),
            preconditioner=geometry.preconditioner,
        )
        return with_settings(kernel, self._typed(problem, Static), problem.layout.bounds)

    def _typed(self, problem: Problem, length: Any) -> Any:
        def typed(node: Any) -> Any:
            if isinstance(node, Trajectory):
                return Trajectory(length(int(node[0])), *map(float, node[1:]))
            return np.asarray(node, problem.layout.dtype)

        return jax.tree.map(typed, self.parameters, is_leaf=lambda n: isinstance(n, Trajectory))

    def first_state(self, problem: Problem, rng: np.random.Generator, x: np.ndarray) -> Any:
        """Return y and the scheme's memory for rows of positions, by calling its `start` on all."""
        y = self.geometry.whiten(x.astype(float))
        radius = projection_radius(y.shape[1], self.step_size, self.gamma, self.theta)
        rows = _Rows(problem, self.geometry, self.step_size, radius, y)
        return y, self.scheme.start(y, rng.standard_normal(y.shape, np.float32), rows)


@dataclasses.dataclass
class _Rows:
    """`Dynamics` for rows of NumPy points. It evaluates the chains' own points once."""

    problem: Problem
    geometry: Geometry
    step_size: float
    radius: float
    points: np.ndarray
    known: Any = None

    def project(self, y: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(y, axis=1, keepdims=True)
        return y if length.max() <= self.radius else y * np.minimum(1, self.radius / length)

    def potential(self, y: np.ndarray) -> np.ndarray:
        return self._at(y)[0]

    def gradient(self, y: np.ndarray) -> np.ndarray:
        return self.geometry.pull(self._at(y)[1])

    def force(self, y: np.ndarray) -> np.ndarray:
        return self.gradient(self.project(y))

    def _at(self, y: np.ndarray) -> Any:
        if y is not self.points or self.known is None:
            self.points, self.known = y, self.problem.landscape(self.geometry.colour(y))
        return self.known


def started(job: Job, problem: Problem, state: Any = None) -> Ensemble:
    """Return an ensemble in this state. With none, it serves only to compile in the background."""
    shapes = job.layout.flat, job.shapes[0]
    state = jax.tree.map(lambda _: 0, shapes) if state is None else state

    def typed(shape: Any, value: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, shape.dtype), (job.num_chains, *shape.shape))

    return Ensemble(job, problem.placement, jax.tree.map(typed, shapes, state))
