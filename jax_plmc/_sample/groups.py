"""From the warm-up's few chains to all, in groups that share a start, as nested R-hat needs.

A checkpoint knows its run by these starts, so the rules here are part of its format.
"""

import math

import jax
import numpy as np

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
    """Return the x and the state of all chains."""
    rows = fanned_rows(len(tuned.positions), len(problem.starts), groups)
    rows, copies = np.unique(rows, return_inverse=True)
    x = tuned.positions[rows]
    if tuned.rungs is None:
        rng = np.random.default_rng(seed_from(problem.key, 4))
        state = first_state(problem.target, tuned.tuning, rng, x)
    else:
        state = tuned.tuning.map.backward(x), jax.tree.map(lambda a: a[rows], tuned.rungs)
    return x[copies], jax.tree.map(lambda a: a[copies] if np.ndim(a) else a, state)
