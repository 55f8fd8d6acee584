"""Plain HMC with three rules and one compiled program: a floor for what an answer need cost.

The rules are a diagonal Fisher fit, Robbins and Monro's rule for the step, and a trajectory that
spans the widest direction. It keeps no draws, checks nothing and looks for no other modes. Its
effective sample size is that of the entries' means alone.
"""

import dataclasses
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_WARM_UP = 60  # Trajectories, of which the first half adapt quickly,
_UNFITTED = 8  # and the first few only the step.
_MOST_LEAPFROGS = 128
_ROUND = 16  # Trajectories between two looks at the effective sample size.


class Answer(NamedTuple):
    """The observables' means, with their standard errors."""

    mean: np.ndarray
    error: np.ndarray
    seconds: float
    gradients: int


def chains_for(task):
    return int(np.clip(2**17 // task.start.size, 16, 64))


def lean(seed, task, min_ess):
    """Sample a `Research` target until its slowest entry has so many effective draws."""
    began = time.perf_counter()
    chains = _Chains(seed, task)
    _warm_up(chains, on_circles=task.period is not None)

    observables = np.size(task.mean)
    origin = chains.move()[1].mean(axis=0)
    sums = squares = steps = ess = 0
    while ess < min_ess:
        for _ in range(_ROUND):
            seen = chains.move()[1] - origin
            sums = sums + seen
            squares = squares + np.mean(seen**2, axis=0)
        steps += _ROUND
        means = sums / steps
        between = means.var(axis=0, ddof=1)
        shares = between / (squares / steps - means.mean(axis=0) ** 2)
        ess = len(means) / _worst(shares[observables:], len(means), task.start.size)

    mean = (origin + means.mean(axis=0))[:observables]
    error = np.sqrt(between / len(means))[:observables]
    return Answer(mean, error, time.perf_counter() - began, chains.gradients)


def _worst(shares, chains, dim):
    """Return the largest share, less what chance adds among so many (Laurent and Massart)."""
    rarity = np.log(dim) / chains
    return max(shares.mean(), shares.max() / (1 + 2 * rarity**0.5 + 2 * rarity))


class _Chains:
    """The state and the settings. U starts as infinite, so the first proposal is accepted."""

    def __init__(self, seed, task):
        self.rng = np.random.default_rng(seed)
        self.x = np.tile(task.start.ravel(), (chains_for(task), 1))
        self.value = np.full(len(self.x), np.inf, np.float32)
        self.force = np.zeros_like(self.x)
        self.scale = np.ones(task.start.size, np.float32)
        self.step = 1e-3
        self.duration = 0.0
        self.gradients = 0
        self._trajectory = _compiled(seed, task)

    def move(self):
        """Return the chance of acceptance, and each chain's observables and entries."""
        wanted = self.duration * self.rng.uniform(0.5, 1.5) / self.step
        leapfrogs = int(np.clip(np.ceil(wanted), 1, _MOST_LEAPFROGS))
        step = np.float32(self.step * self.rng.uniform(0.8, 1.2))
        self.gradients += leapfrogs * len(self.x)
        self.x, self.value, self.force, chance, seen = self._trajectory(
            self.x, self.value, self.force, step * self.scale, leapfrogs, self.gradients
        )
        return float(chance), np.asarray(seen)


def _compiled(seed, task):
    shape = task.start.shape
    evaluate = jax.vmap(jax.value_and_grad(lambda x: task.potential(x.reshape(shape))))

    def features(x):
        entries = [x] if task.period is None else [jnp.cos(x), jnp.sin(x)]
        return jnp.concatenate([jnp.ravel(task.observe(x.reshape(shape))), *entries])

    @jax.jit
    def trajectory(x, value, force, steps, leapfrogs, count):
        for_momentum, for_test = jax.random.split(jax.random.fold_in(jax.random.key(seed), count))
        momentum = jax.random.normal(for_momentum, x.shape)

        def leapfrog(_, state):
            q, p, _, gradient = state
            p -= steps / 2 * gradient
            q += steps * p
            height, gradient = evaluate(q)
            return q, p - steps / 2 * gradient, height, gradient

        start = x, momentum, value, force
        q, p, height, gradient = jax.lax.fori_loop(0, leapfrogs, leapfrog, start)
        gain = value - height + jnp.sum(momentum**2 - p**2, axis=1) / 2
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
        accept = jax.random.uniform(for_test, chance.shape) < chance
        x = jnp.where(accept[:, None], q, x)
        force = jnp.where(accept[:, None], gradient, force)
        return x, jnp.where(accept, height, value), force, chance.mean(), jax.vmap(features)(x)

    return trajectory


@dataclasses.dataclass
class _Average:
    """One that forgets."""

    value: float = 0.0

    def add(self, newest, keep):
        self.value = keep * self.value + (1 - keep) * newest
        return self.value


def _warm_up(chains, on_circles):
    spread, slope, variance = _Average(), _Average(), _Average()
    axis = chains.rng.normal(size=chains.scale.shape).astype(np.float32)
    for count in range(_WARM_UP):
        gain, keep = (3, 0.7) if count < _WARM_UP / 2 else (0.7, 0.9)
        chains.step *= np.exp(gain * (chains.move()[0] - 0.75))
        if count < _UNFITTED:
            continue

        x = _in_halves(chains.x)
        slopes = slope.add(np.mean(_in_halves(chains.force) ** 2, axis=1), keep)
        spreads = 1 / slopes if on_circles else spread.add(np.mean(x**2, axis=1), keep)
        chains.scale = np.exp(_agreed(np.log(spreads / slopes) / 4)).astype(np.float32)

        # One half finds the widest direction, and the other measures it.
        finders, measurers = x / chains.scale
        axis = _unit(axis)
        width = variance.add(np.mean((measurers @ axis) ** 2), keep) ** 0.5
        axis = keep * axis + (1 - keep) * _unit(finders @ axis @ finders)
        chains.duration = 1.5 if on_circles else np.pi / 2 * width


def _in_halves(rows):
    rows = np.asarray(rows)
    return (rows - rows.mean(axis=0)).reshape(2, -1, rows.shape[1])


def _agreed(halves):
    """Return the mean of two estimates, shrunk to the part of its spread that both show."""
    first, second = halves - halves.mean(axis=1, keepdims=True)
    both = (first + second) / 2
    return both * np.clip(np.mean(first * second) / np.mean(both**2), 0, 1)


def _unit(vector):
    return vector / np.linalg.norm(vector)
