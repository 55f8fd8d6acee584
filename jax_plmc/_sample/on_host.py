"""A scheme on NumPy's arrays, with a column for each chain, which needs no loop to be compiled."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jax_plmc._adapt import DRAWS, Window, typical
from jax_plmc._arrays import Tree, iterate
from jax_plmc._engine import Evaluator
from jax_plmc._space import projection_radius
from jax_plmc._types import Count, Numbers, PyTree, Scalar
from jax_plmc.kernels import Tuning


def first_state(target: Evaluator, tuning: Tuning, rng: np.random.Generator, x: Numbers) -> PyTree:
    """Return y and the scheme's memory for rows of positions."""
    y, dynamics = _in_columns(target, tuning, rng, x)
    memory = tuning.scheme.start(y, dynamics.stream.normal(0, y), dynamics)
    return jax.tree.map(np.transpose, (y, memory))


def window_on_host(
    target: Evaluator, tuning: Tuning, rng: np.random.Generator, x: Numbers, length: int
) -> Window:
    """Take so many steps of an adjusted scheme, from rows of positions."""
    scheme = tuning.scheme
    dtype = target.layout.dtype
    y, dynamics = _in_columns(target, tuning, rng, x)
    point = scheme.start(y, y, dynamics)
    path = []
    accepted = []
    outside = []
    for step in range(1, length + 1):
        outside.append(np.linalg.norm(dynamics.confined(y), axis=0) > dynamics.radius)
        noise: PyTree = rng.standard_normal((len(x), scheme.noise_size(len(y))), np.float32).T
        y, point = scheme.update(y, point, noise, dynamics)
        accepted.append(point.accepted)
        if step % (length // DRAWS) == 0 or step == length:
            path.append(tuning.geometry.forward(y.T).astype(dtype))
    value = np.where(np.isfinite(point.value), point.value, np.inf)
    projected = np.mean(outside[length // 2 :], axis=0)
    draws = np.stack(path[:DRAWS], axis=1)
    sound = typical(value) & (projected < 0.5)
    return Window(draws, path[-1], value, sound, np.mean(accepted, axis=0), projected)


def _in_columns(target: Evaluator, tuning: Tuning, rng: np.random.Generator, x: Numbers) -> PyTree:
    """Return y and the dynamics, which a scheme takes in place of JAX's."""
    dynamics = _Columns(target.as_tuned(tuning), tuning, _Stream(rng))
    return tuning.map.backward(x.astype(float)).T, dynamics


class _Stream(NamedTuple):
    rng: np.random.Generator

    def normal(self, index: Count, like: Numbers) -> np.ndarray:
        return self.rng.standard_normal(like.T.shape, np.float32).T


@dataclasses.dataclass
class _Columns:
    """Stands in for `StepDynamics`. It remembers the points that it evaluated last."""

    target: Evaluator
    tuning: Tuning
    stream: _Stream
    last: tuple[Numbers, Numbers, Numbers] | None = None

    def __post_init__(self) -> None:
        tuning = self.tuning
        dim = self.target.layout.dim
        self.step_size = tuning.step_size
        self.parameters = tuning.parameters
        self.radius: Scalar = projection_radius(dim, tuning.step_size, tuning.gamma, tuning.theta)

    def repeat(
        self, times: int, step: Callable[..., Tree], state: Tree, gradients: int = 1
    ) -> Tree:
        return iterate(np, times, step, state)

    def project(self, y: Numbers) -> Numbers:
        part = self.confined(y)
        outside = (length := np.linalg.norm(part, axis=0)) > self.radius
        if not outside.any():
            return y
        p = part * np.where(outside, self.radius / length, 1)
        return p if part is y else (y - part) + p

    def confined(self, y: Numbers) -> Numbers:
        return self.tuning.confined(y.T).T if self.tuning.confined else y

    def potential(self, y: Numbers) -> Numbers:
        return self._at(y)[1]

    def gradient(self, y: Numbers) -> Numbers:
        return self._at(y)[2]

    def force(self, y: Numbers) -> Numbers:
        return self.gradient(self.project(y))

    def _at(self, y: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        if self.last is None or y is not self.last[0]:
            value, gradient = self.target(self.tuning.geometry.forward(y.T))
            self.last = y, value, self.tuning.geometry.pull(gradient).T
        return self.last
