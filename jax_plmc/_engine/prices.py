"""What work is taken to cost on each device, in nanoseconds.

Only their order of magnitude matters. A GPU's come from data sheets, and not from timings.
"""

from jax_plmc._engine.cost import Cost
from jax_plmc._engine.memory import planned_limit

COMPILATION = 1e9
"""Of the chains' loop, in its quick form."""

_CPU_ENTRIES = 4  # Of a gradient's arrays, that two cores work through in a nanosecond.
_CPU_PRODUCTS = 64  # Multiplications, in a product of matrices.
_SWEEPS = 25  # Each second, a GPU can go through its memory about so often, from a T4 to an H200.
_ENTRY_BYTES = 4
_HOST_CALL = 3e5  # What NumPy adds to a gradient of some chains,
_HOST_POINT = 500  # or of one point in a large batch,
_HOST_ENTRY = 25  # and for each entry: in a step,
_DESCENT_ENTRY = 150  # in L-BFGS,
_ANGLE_ENTRY = 5  # and in an angle.
_GPU_WAITS = 3e4  # For each gradient, in a loop whose length the host must read.
_UNROLLED_COMPILATION = 3e9


def speed(platform: str) -> float:
    """Return how many times as fast as two CPU cores a device works through large arrays."""
    if platform == "cpu":
        return 1.0
    entries_each_nanosecond = _SWEEPS * planned_limit(platform) / _ENTRY_BYTES / 1e9
    return max(entries_each_nanosecond / _CPU_ENTRIES, 1.0)


def of_gradient(cost: Cost, platform: str) -> float:
    """Return the price of one chain's gradient."""
    return max(cost.work / _CPU_ENTRIES, cost.products / _CPU_PRODUCTS) / speed(platform)


def of_step(cost: Cost, platform: str, dense: bool) -> float:
    """Return the price of that gradient with its noise, its update and its preconditioner."""
    besides = 3 * cost.dim + dense * cost.dim**2 / 30
    return of_gradient(cost, platform) + besides / speed(platform)


def of_descent_step(cost: Cost, platform: str) -> float:
    """Return the price of one point's gradient, with a step of L-BFGS in NumPy."""
    return _HOST_POINT + _DESCENT_ENTRY * cost.dim + of_gradient(cost, platform)


def of_screening(cost: Cost, platform: str, modes: int) -> float:
    """Return the price of a random point's gradient, with its angles to so many modes."""
    each_entry = _HOST_ENTRY + _ANGLE_ENTRY * modes
    return _HOST_POINT + each_entry * cost.dim + of_gradient(cost, platform)


def of_steps_on_host(gradients: int, entries: int) -> float:
    """Return what NumPy adds to so many gradients in a row, of chains with so many entries."""
    return gradients * (_HOST_CALL + _HOST_ENTRY * entries)


def repays_unrolling(gradients: int) -> bool:
    """Whether so many gradients in a row repay a GPU's loop for one length of trajectory."""
    return gradients * _GPU_WAITS > _UNROLLED_COMPILATION
