"""The theorems of Pang, Wang and Wu as formulas. They cover `plmc` and `ula`, with ϑ ≥ 1.

**The paper's constants are unknown**, so the error and the mixing time here are scalings, with
every constant set to 1. Only their ratios across h, d or ε mean anything.
"""

import math

from jax_plmc._checks import count, number

__all__ = ["dimension_exponent", "error_scaling", "max_step_size", "mixing_time_scaling"]


def max_step_size(a1: float, c_f: float, gamma: float) -> float:
    """Return the bound that h must stay below: min(1 / (2a₁), 2a₁ / (a₁ + 2C_f²), 1).

    For γ = 1 the last term is 1/4. Here ⟨x, −∇U(x)⟩ ≤ −a₁‖x‖² + a₂, and C_f is the paper's constant
    for the growth of the drift at projected points.

    >>> max_step_size(a1=1, c_f=3, gamma=3) == 2 / 19
    True
    """
    a1, c_f = number("a1", a1), number("c_f", c_f)
    return min(1 / (2 * a1), 2 * a1 / (a1 + 2 * c_f**2), 0.25 if _linear(gamma) else 1)


def dimension_exponent(gamma: float) -> float:
    """Return q = max(3γ / 2, 2γ − 1): the error bound grows as d^q.

    >>> dimension_exponent(3)
    5.0
    """
    gamma = number("gamma", gamma, at_least=1)
    return max(1.5 * gamma, 2 * gamma - 1)


def error_scaling(dim: int, step_size: float, gamma: float) -> float:
    """Return the order of the long-run total variation: d^q h, times |ln h| for γ > 1."""
    h = _below_one("step_size", step_size)
    return (
        count("dim", dim) ** dimension_exponent(gamma) * h * (1 if _linear(gamma) else -math.log(h))
    )


def mixing_time_scaling(dim: int, epsilon: float, gamma: float) -> float:
    """Return the order of the steps to reach ε: d^q / ε · ln(1 / ε), times ln(d / ε) for γ > 1."""
    dim, epsilon = count("dim", dim), _below_one("epsilon", epsilon)
    steps = dim ** dimension_exponent(gamma) / epsilon * math.log(1 / epsilon)
    return steps if _linear(gamma) else steps * math.log(dim / epsilon)


def _linear(gamma: float) -> bool:
    return number("gamma", gamma, at_least=1) == 1


def _below_one(name: str, value: float) -> float:
    if number(name, value) >= 1:
        raise ValueError(f"{name} must be below 1 for the theorems to hold; got {name}={value}.")
    return float(value)
