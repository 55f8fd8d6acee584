"""The chains during warm-up: run them a window at a time, and mend the ones that stray."""

import math
from typing import Any, NamedTuple

import numpy as np

from jax_plmc._engine import Ensemble
from jax_plmc._geometry import Geometry
from jax_plmc._run import run_chunks
from jax_plmc._sample import tails
from jax_plmc._sample.landscape import typical
from jax_plmc._sample.problem import Problem
from jax_plmc.kernels import Stepper


class Window(NamedTuple):
    """What a stretch of steps showed. `draws` leaves out the chains that strayed."""

    draws: np.ndarray
    strayed: float  # Share of chains.
    projected: float  # Share of late steps.
    accepted: np.ndarray  # Share of steps, for each chain.


class Population:
    """The chains' positions `x`, and the steps spent on them."""

    def __init__(self, problem: Problem, rng: np.random.Generator, bar: Any, x: np.ndarray) -> None:
        self.problem, self.landscape, self.rng, self._bar = problem, problem.landscape, rng, bar
        self.x = x.astype(problem.layout.dtype)
        self.steps = 0
        chains, dim = x.shape
        # Few chains make up for their number with more draws.
        self.num_draws = max(16 if dim <= 256 else 8, math.ceil(self._points(dim) / chains) * 2)
        self.cloud = self.x

    @staticmethod
    def _points(dim: int) -> int:
        return 1024 if dim <= 256 else 4096 if dim <= 1024 else 256

    def key(self) -> np.ndarray:
        """Return a fresh key."""
        return self.rng.integers(2**32, size=2, dtype=np.uint32)

    def spend(self, steps: int) -> None:
        """Count steps against the budget."""
        self.steps += steps
        self._bar.update(steps)

    def run(self, stepper: Stepper, length: int) -> Window:
        """Take `length` steps. Each chain that strays becomes a copy of a sound one."""
        thin = max(length // self.num_draws, 1)
        job = self.problem.job(self.key(), stepper, self.x, length, 0, thin)
        outcome = run_chunks(Ensemble(job, self.problem.placement))
        self.spend(length)
        counts, x = outcome.carry.counts, outcome.chains.positions
        accepted = np.asarray(counts.get("accepted", np.full(len(x), length))) / length
        projected = counts["projected_late"] / (length - length // 2)

        value = self.landscape.where_valid(x)[0]
        if np.median(value) < -1e25:
            raise tails.improper("the potential keeps falling as the chains run")
        sound = typical(value) & ~outcome.diverged & (projected < 0.5)
        if np.median(accepted) * length >= 4:
            sound &= accepted > 0
        if sound.mean() >= 0.5:  # Otherwise the whole window is void, and the chains stay put.
            self.x = np.where(sound[:, None], x, x[self.rng.choice(np.flatnonzero(sound), len(x))])
            late = outcome.draws[sound, outcome.draws.shape[1] // 2 :].reshape(-1, x.shape[1])
            self.cloud = late[:: max(len(late) // (2 * self._points(x.shape[1])), 1)]
        return Window(outcome.draws[sound], 1 - sound.mean(), float(projected.mean()), accepted)

    def gradients(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the recent points at which U is finite, and the gradients there."""
        value, gradient = self.landscape.where_valid(self.cloud)
        keep = typical(value)
        return self.cloud[keep].astype(float), gradient[keep]

    def curvature(self, geometry: Geometry) -> float:
        """Return a high quantile, over recent points, of U's largest curvature in y.

        Power iteration on differences of gradients needs no second derivative, and sees a kink as
        a step of modest length does.
        """
        size = 256 if self.x.shape[1] <= 256 else 64
        x = self.cloud[self.rng.integers(len(self.cloud), size=size)].astype(float)
        here, change = self.landscape(x)[1], self.rng.standard_normal(x.shape)
        for _ in range(10):
            direction = 0.25 * change / np.linalg.norm(change, axis=1, keepdims=True)
            change = geometry.pull(self.landscape(x + geometry.stretch(direction))[1] - here) / 0.25
        largest = np.linalg.norm(change, axis=1)
        steep = np.quantile(np.nan_to_num(largest, nan=0.0, posinf=0.0), 0.98)
        # Where U is flat or linear, the cloud's own width must set the step.
        return float(max(steep, 0.5 / geometry.whiten(self.cloud).var(axis=0).min()))

    def too_fine(self) -> str | None:
        """Return a warning if the float type can hardly resolve the target."""
        resolution, layout = self.landscape.epsilon * np.abs(self.cloud), self.problem.layout
        coarse = resolution.max(axis=0) > 0.2 * self.cloud.std(axis=0, dtype=float)
        message = (
            f"{layout.entry_names()[coarse.argmax()]} varies too little, for its size, to be "
            f"resolved in {layout.dtype}. Subtract its typical value, or use float64."
        )
        return message if coarse.any() else None
