"""The outcome of a warm-up, and its place in a checkpoint."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_plmc._sample.problem import Problem
from jax_plmc._sample.state import State
from jax_plmc._storage import digest, identity_of, read, refusal, write
from jax_plmc.kernels import Kernel, stepper_of, ula


class Tuned(NamedTuple):
    """The warm-up's choices, in flat arrays."""

    positions: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    numbers: tuple[float, float, float]  # h, γ and ϑ.
    bias: float
    autocorrelation_time: float  # In steps, for the slowest feature.
    max_steps: int
    settled: bool
    doubts: tuple[str, ...]

    @classmethod
    def of(cls, state: State) -> "Tuned":
        numbers = float(state.step_size), state.gamma, state.theta
        findings = state.bias, state.time / state.step_size, state.max_steps, state.settled
        frame = state.geometry.centre, state.geometry.scale
        return cls(state.chains.x, *frame, numbers, *findings, state.doubts)

    def kernel(self, problem: Problem) -> Kernel:
        """Return the tuned kernel."""
        (step_size, gamma, theta), layout = self.numbers, problem.layout
        centre, scale = (part.astype(layout.dtype) for part in (self.centre, self.scale))
        frame = {"centre": layout.unravel(centre), "preconditioner": scale, "args": problem.args}
        scheme = problem.settings.scheme
        return Kernel(scheme, problem.function, step_size, gamma=gamma, theta=theta, **frame)

    def save(self, folder: Path, problem: Problem) -> None:
        """Write `warmup.npz`."""
        arrays = {k: v for k, v in self._asdict().items() if isinstance(v, np.ndarray)}
        facts = {k: v for k, v in self._asdict().items() if k not in arrays}
        write(folder / "warmup.npz", _identity(problem), facts, arrays)

    @classmethod
    def load(cls, folder: Path, problem: Problem) -> "Tuned | None":
        """Read `warmup.npz`, if it is there."""
        path = folder / "warmup.npz"
        if problem.placement.agree(path.exists())[0]:
            facts, arrays = read(path, _identity(problem))
            return cls(**facts | arrays)
        if path.with_name("state.npz").exists():
            raise refusal(path, "has no warm-up: it comes from run, not from sample")
        return None


def _identity(problem: Problem) -> dict[str, Any]:
    """Return all that decides the warm-up's outcome."""
    kernel = ula(problem.function, 1.0, args=problem.args)
    job = problem.job(problem.key, stepper_of(kernel, problem.layout), problem.starts, 1)
    identity = {k: v for k, v in identity_of(job, kernel).items() if "observables" not in k}
    for field in dataclasses.fields(problem.settings):
        value = getattr(problem.settings, field.name)
        plain = value is None or isinstance(value, str | int | float)
        identity[field.name] = value if plain else digest(jax.device_get(value))
    return identity
