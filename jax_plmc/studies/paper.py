"""The experiments of Pang, Wang and Wu on the double well, and what they could only bound.

Each function returns data for `jax_plmc.plots`; `jax-plmc reproduce` runs them all.
"""

import math
import warnings

import numpy as np
from jax import Array

from jax_plmc._checks import SamplingWarning
from jax_plmc._noise import seed_from
from jax_plmc._run import run
from jax_plmc._types import Unchecked
from jax_plmc.kernels import mtlmc, ula
from jax_plmc.studies._curves import Curves
from jax_plmc.studies._radial import RadialLaw
from jax_plmc.studies._tables import (
    DIMS,
    STEP_SIZES,
    TABLE_5_DIMS,
    TABLE_5_STEP_SIZE,
    TABLE_5_STEPS,
    TEST_FUNCTIONS,
    TIME,
    Table,
    dimension_table,
    exact_chain,
    kernel_for,
    step_size_table,
)
from jax_plmc.studies.theory import dimension_exponent
from jax_plmc.targets import double_well

__all__ = [
    "TEST_FUNCTIONS",
    "Table",
    "blow_up",
    "dimension_table",
    "effect_of_theta",
    "first_coordinate",
    "step_size_table",
    "steps_by_dimension",
    "steps_by_epsilon",
    "total_variation_by_dimension",
    "total_variation_by_step_size",
]

_DISTANCE = "total variation (0 to 2)"
_PROVED_IN_D = {"order 1": 1.0, "order 5 (proved)": dimension_exponent(3)}
_PATHS = 3000


def first_coordinate(key: Array, *, quick: bool = False) -> tuple[dict[str, np.ndarray], RadialLaw]:
    """Return x₁ at T = 6 under `plmc` and `mtlmc` (d = 10, β = 4), and the target's exact law.

    The step size is 2⁻¹³, or 2⁻⁹ if `quick`.
    """
    h, samples = 2**-9 if quick else 2**-13, {}
    steps, tamed = round(TIME / h), mtlmc(double_well(10, 1.0, 4.0).potential, h, gamma=3)
    options: dict[str, Unchecked] = {"num_chains": _PATHS, "thin": steps, "progress": False}
    for i, kernel in enumerate((kernel_for(4.0, h), tamed)):
        result = run(seed_from(key, i), kernel, np.zeros(10), steps, **options)
        samples[kernel.scheme.name] = np.asarray(result.draws)[:, 0, 0]
    return samples, exact_chain(10, 4.0, STEP_SIZES[0]).target


def total_variation_by_step_size() -> Curves:
    """Return the true distance to the target in the setting of Tables 1–4."""
    y = {f"$d = {d}$": np.array([_distance(d, h) for h in STEP_SIZES]) for d in DIMS}
    slopes = {"order 1 (proved, up to $\\ln h$)": 1.0}
    return Curves(STEP_SIZES, y, "step size $h$", _DISTANCE, "$T = 6$", slopes=slopes)


def total_variation_by_dimension() -> Curves:
    """Return the same distances against d."""
    y = {
        f"$h = 2^{{{math.log2(h):.0f}}}$": np.array([_distance(d, h) for d in DIMS])
        for h in STEP_SIZES[::2]
    }
    return Curves(np.array(DIMS), y, "dimension $d$", _DISTANCE, "$T = 6$", slopes=_PROVED_IN_D)


def steps_by_epsilon() -> Curves:
    """Return the fewest steps that come within ε for good, over step sizes 2^(−k/2)."""
    epsilons = np.array([0.4, 0.2, 0.1, 0.05])
    y = {f"$d = {d}$": np.array([_fewest_steps(d, e) for e in epsilons]) for d in DIMS[:3]}
    slopes = {"order $-1$ (proved, up to logarithms)": -1.0}
    return Curves(epsilons, y, "accuracy $\\varepsilon$", "steps", "best step size", slopes=slopes)


def steps_by_dimension() -> Curves:
    """Return the same step counts against d."""
    y = {f"$\\varepsilon = {e}$": np.array([_fewest_steps(d, e) for d in DIMS]) for e in (0.2, 0.1)}
    return Curves(
        np.array(DIMS), y, "dimension $d$", "steps", "best step size", slopes=_PROVED_IN_D
    )


def effect_of_theta() -> Curves:
    """Return the true distance against ϑ in the setting of Table 5, where the ball is often met."""
    thetas = np.array([0.7, 0.8, 0.9, 1.0, 1.1, 1.25, 1.5])

    def distance(dim: int, theta: float) -> float:
        return exact_chain(dim, 1.0, TABLE_5_STEP_SIZE, theta).total_variation(TABLE_5_STEPS)

    y = {f"$d = {d}$": np.array([distance(d, theta) for theta in thetas]) for d in TABLE_5_DIMS}
    return Curves(thetas, y, "$\\vartheta$", _DISTANCE, "$h = 2^{-4}$, 80 steps", log_x=False)


def blow_up(key: Array) -> Curves:
    """Return the median ‖Yₙ‖ of `ula` and `plmc` from ‖x₀‖ = 9 (d = 10, β = 4, h = 2⁻⁷)."""
    start, steps, y = np.full(10, 9 / math.sqrt(10)), 12, {}
    for kernel in (ula(double_well(10, 1.0, 4.0).potential, 2**-7), kernel_for(4.0, 2**-7)):
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):  # The point of it.
            result = run(key, kernel, start, steps, num_chains=_PATHS, thin=1, progress=False)
        radii = np.linalg.norm(np.asarray(result.draws, float), axis=2)
        y[kernel.scheme.name] = np.append(
            9, np.median(np.nan_to_num(radii, nan=np.inf, posinf=np.inf), axis=0)
        )
    title = "$d = 10$, $h = 2^{-7}$, $\\|x_0\\| = 9$"
    return Curves(np.arange(steps + 1), y, "step $n$", "median $\\|Y_n\\|$", title, log_x=False)


def _distance(dim: int, step_size: float) -> float:
    return exact_chain(dim, 4.0, step_size).total_variation(round(TIME / step_size))


def _fewest_steps(dim: int, epsilon: float) -> int:
    # The long-run distance is nearly linear in h, so no much longer step can reach ε.
    longest = 1.5 * epsilon * STEP_SIZES[-1] / _distance(dim, STEP_SIZES[-1])
    exponent, best = max(math.ceil(-2 * math.log2(longest)), 8), None
    while True:
        steps = exact_chain(dim, 4.0, 2 ** (-exponent / 2)).steps_to_reach(epsilon)
        if best is not None and (steps is None or steps >= best):
            return best
        exponent, best = exponent + 1, steps
