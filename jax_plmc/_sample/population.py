"""The few chains of the warm-up: run them a window at a time, and mend the ones that stray."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jax_plmc._geometry import Geometry
from jax_plmc._run import run_chunks
from jax_plmc._sample import tails
from jax_plmc._sample.fitting import points_for
from jax_plmc._sample.landscape import typical
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.raising import errors_unlogged, raised_by_potential
from jax_plmc._sample.tuning import Tuning, started

_DRAWS = 32  # Of each chain, in a window.
_BOTTOMLESS = -1e25
_MAX_FAILURES = 16


class Window(NamedTuple):
    """What a stretch of steps showed. `draws` leaves out the chains that strayed."""

    draws: np.ndarray
    strayed: float  # Share of chains.
    projected: float  # Share of late steps.
    accepted: np.ndarray  # Share of steps, for each chain.
    statistics: Any  # The scheme's own, as means.


class Population:
    """The chains' positions `x`, recent draws as a `cloud`, and the gradients that each has taken.

    `rungs` is the rest of each ladder, under tempering. `strays` are where mended chains had been:
    any of them may mark a real mode.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator, bar: Any, x: np.ndarray) -> None:
        self.problem, self.landscape, self.rng, self.bar = problem, problem.landscape, rng, bar
        self.steps = self.failures = 0
        self.ceiling = 1.0  # The acceptance rate of the shortest steps.
        self.rungs: Any = None
        self.strays = x[:0]
        self.move_to(x)

    def move_to(self, x: np.ndarray) -> None:
        """Put the chains at new positions."""
        self.x = self.cloud = x.astype(self.problem.layout.dtype)

    def widen(self, size: int) -> None:
        """Copy chains until there are `size`, if the run itself will have as many."""
        rows = np.arange(max(min(size, len(self.problem.starts)), len(self.x))) % len(self.x)
        self.x, self.rungs = jax.tree.map(lambda a: a[rows], (self.x, self.rungs))

    def key(self) -> np.ndarray:
        """Return a fresh key."""
        return self.rng.integers(2**32, size=2, dtype=np.uint32)

    def spend(self, steps: int) -> None:
        """Count gradients for each chain against the budget."""
        self.steps += steps
        self.landscape.gradients += steps * len(self.x)
        self.bar.update(steps)

    def run(self, tuning: Tuning, length: int, mend: bool = True) -> Window:
        """Take `length` steps. With `mend`, a chain that strays becomes a copy of a sound one."""
        problem, thin = self.problem, max(length // _DRAWS, 1)
        job = problem.job(self.key(), tuning.stepper(problem), self.x, length, 0, thin)
        if self.rungs is None:
            state = tuning.first_state(problem, self.rng, self.x)
        else:
            state = tuning.geometry.whiten(self.x), self.rungs
        self.spend(length * tuning.gradients)
        try:
            with errors_unlogged():
                outcome = run_chunks(started(job, problem, state))
        except (RuntimeError, ValueError) as error:
            # A step that is far too long can lead to where the potential raises.
            self.failures += 1
            if not raised_by_potential(error) or self.failures > _MAX_FAILURES:
                raise
            shorter = tuning._replace(step_size=tuning.step_size / 4)
            window = self.run(shorter, length, mend)
            return window._replace(accepted=window.accepted / 2)  # So that the step stays short.
        carry, x = outcome.carry, outcome.chains.positions
        counts: Any = carry.counts
        accepted = counts.get("accepted", np.full(len(x), length)) / length
        projected = counts["projected_late"] / (length - length // 2)
        sound = ~outcome.diverged
        if self.rungs is not None:  # Heights differ among modes, and a ladder frees its own.
            self.rungs = carry.memory
        elif mend:
            sound &= self._sound(x, carry.memory, tuning) & (projected < 0.5)
        if sound.mean() >= 0.5:  # Otherwise the whole window is void, and the chains stay put.
            self.strays = np.concatenate([x[~sound & ~outcome.diverged], self.strays])[:_DRAWS]
            self.x = np.where(sound[:, None], x, x[self.rng.choice(np.flatnonzero(sound), len(x))])
            late = outcome.draws[sound, outcome.draws.shape[1] // 4 :].reshape(-1, x.shape[1])
            size = min(points_for(tuning.geometry), len(late))
            self.cloud = late[np.linspace(0, len(late) - 1, size).astype(int)]
        means = jax.tree.map(lambda a: a.sum(1, float).mean(0) / length, carry.statistics[0])
        return Window(outcome.draws[sound], 1 - sound.mean(), projected.mean(), accepted, means)

    def _sound(self, x: np.ndarray, memory: Any, tuning: Tuning) -> np.ndarray:
        """Mark the chains that are not far above the rest."""
        value = memory.value if tuning.scheme.adjusted else self.landscape.where_valid(x)[0]
        if np.median(value) < _BOTTOMLESS:
            raise tails.improper("the potential keeps falling as the chains run")
        return typical(value)

    def radii(self, geometry: Geometry) -> np.ndarray:
        """Return ‖y‖ for the recent draws or, if they are large, for some."""
        some = self.cloud[:: max(self.cloud.size // 2**16, 1)]
        return np.linalg.norm(geometry.whiten(some), axis=1)

    def pick(self, size: int) -> np.ndarray:
        """Return some of the recent draws."""
        return self.cloud[self.rng.integers(len(self.cloud), size=size)].astype(float)

    def gradients(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the recent draws at which U is typical, and the gradients there."""
        value, gradient = self.landscape.where_valid(self.cloud)
        keep = typical(value)
        return self.cloud[keep], gradient[keep]
