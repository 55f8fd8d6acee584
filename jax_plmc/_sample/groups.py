"""From the warm-up's few chains to all, in groups that share a start, as nested R-hat needs.

A checkpoint knows its run by these starts, so the rules here are part of its format.
"""

import math

import jax
import numpy as np

from jax_plmc._adapt import spread_along_tails
from jax_plmc._noise import seed_from
from jax_plmc._sample.on_host import first_state
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.saved import Tuned
from jax_plmc._types import Numbers, PyTree


def superchains(num_chains: int) -> int | None:
    """Return a number of groups near the square root, or None if no split would be telling."""
    splits = [k for k in range(4, math.isqrt(num_chains) + 1) if num_chains % k == 0]
    return max(splits, default=None)


def fanned_rows(known: int, size: int, groups: int) -> np.ndarray:
    """Return which of the warm-up's chains each of all chains copies, in equal groups."""
    return (np.arange(groups) * known // groups).repeat(size // groups)


@np.errstate(all="ignore")
def fanned_out(problem: Problem, tuned: Tuned, groups: int) -> tuple[Numbers, PyTree]:
    """Return the x of all chains, and their state, which may have moved on from there."""
    rows = fanned_rows(len(tuned.positions), len(problem.starts), groups)
    x = tuned.positions[rows]
    tuning = tuned.tuning
    if tuned.rungs is not None:
        rungs = jax.tree.map(lambda a: a[rows], tuned.rungs)
        return x, (tuning.map.backward(x), rungs)

    rng = np.random.default_rng(seed_from(problem.key, 4))
    moved = spread_along_tails(problem.target.folded(tuning.fold), tuning.maps, x, rng)
    labels = rows if moved is x else np.arange(len(x))
    _, firsts, copies = np.unique(labels, return_index=True, return_inverse=True)
    state = first_state(problem.target, tuning, rng, moved[firsts])
    return x, jax.tree.map(lambda a: a[copies] if np.ndim(a) else a, state)
