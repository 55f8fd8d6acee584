"""Ready-made targets, each with its growth order γ and, where they exist, its exact moments."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike

from jax_plmc._checks import count, number

__all__ = ["Target", "double_well", "gaussian", "ginzburg_landau"]


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """A potential on vectors of length `dim`, and what is known of exp(−potential).

    Attributes:
        potential: U. Equal parameters give the same function, which is compiled once.
        dim: The length of a position.
        gamma: The growth order of ∇U.
        mean: The exact E[xᵢ].
        second_moment: The exact E[xᵢ²], or None where it is not known.
    """

    potential: Callable[[Array], Array]
    dim: int
    gamma: float
    mean: np.ndarray
    second_moment: np.ndarray | None


def _double_well(x: Array, alpha: float, beta: float) -> Array:
    square = jnp.sum(x**2)
    return beta * square**2 / 4 - alpha * square / 2


@functools.cache
def double_well(dim: int, alpha: float = 1.0, beta: float = 1.0) -> Target:
    """Return the paper's double well, U = β ‖x‖⁴ / 4 − α ‖x‖² / 2.

    >>> round(float(double_well(100).second_moment[0]), 6)
    0.104602
    """
    dim, beta, alpha = count("dim", dim), number("beta", beta), _real("alpha", alpha)

    potential = functools.partial(_double_well, alpha=alpha, beta=beta)

    # In t = ln ‖x‖² the density is smooth, with one peak, for every dim.
    def log_density(t: float) -> float:
        return dim * t / 2 - beta * math.exp(2 * t) / 4 + alpha * math.exp(t) / 2

    mode = (alpha + math.sqrt(alpha**2 + 4 * beta * dim)) / (2 * beta)
    peak, width = math.log(mode), (beta * mode**2 / 2 + dim / 2) ** -0.5

    def moment(power: int) -> float:
        return scipy.integrate.quad(
            lambda t: math.exp(power * t + log_density(t) - log_density(peak)),
            peak - 60 * width,
            peak + 12 * width,
            points=[peak],
        )[0]

    return Target(potential, dim, 3.0, np.zeros(dim), np.full(dim, moment(1) / moment(0) / dim))


@functools.cache
def ginzburg_landau(
    side: int = 10, tau: float = 2.0, alpha: float = 0.1, lam: float = 0.5
) -> Target:
    """Return the Ginzburg–Landau field on a periodic lattice of side³ sites.

    U = Σ (1 − τ) x² / 2 + τ α ‖forward differences‖² / 2 + τ λ x⁴ / 4, with the defaults of Brosse,
    Durmus, Moulines and Sabanis. Its second moment has no closed form.
    """
    side, tau = count("side", side), number("tau", tau)
    alpha, lam = number("alpha", alpha, at_least=0), number("lam", lam)

    def neighbours(x: Array) -> Array:
        """Sum each site's six neighbours. On a CPU, flat slices are ten times faster than rolls."""
        layer, site = side**2, np.arange(side**3)
        padded = jnp.concatenate([x[-layer:], x, x[:layer]])

        def shifted(offset: int) -> Array:
            return padded[layer + offset : layer + offset + side**3]

        total = shifted(layer) + shifted(-layer)
        for stride in (1, side):
            place, across = site // stride % side, (side - 1) * stride
            total += jnp.where(place == side - 1, shifted(-across), shifted(stride))
            total += jnp.where(place == 0, shifted(across), shifted(-stride))
        return total

    @jax.custom_jvp
    def roughness(x: Array) -> Array:
        """Return ‖forward differences‖² / 2."""
        return jnp.sum(x * (6 * x - neighbours(x))) / 2

    roughness.defjvps(lambda dx, _, x: jnp.sum(dx * (6 * x - neighbours(x))))

    def potential(x: Array) -> Array:
        x = x.reshape(side**3)
        return jnp.sum((1 - tau) / 2 * x**2 + tau * lam / 4 * x**4) + tau * alpha * roughness(x)

    return Target(potential, side**3, 3.0, np.zeros(side**3), None)


def gaussian(dim: int, mean: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Target:
    """Return independent normals. `mean` and `scale` are numbers, or vectors of length `dim`."""
    dim = count("dim", dim)
    for name, value in (("mean", mean), ("scale", scale)):
        if np.shape(value) not in ((), (dim,)):
            raise ValueError(f"{name} must be a number or have length {dim}; got {value!r}.")
    means = tuple(_real("mean", m) for m in np.broadcast_to(mean, dim))
    return _gaussian(means, tuple(number("scale", s) for s in np.broadcast_to(scale, dim)))


@functools.lru_cache(maxsize=32)
def _gaussian(means: tuple[float, ...], scales: tuple[float, ...]) -> Target:
    mean, scale = np.array(means), np.array(scales)

    def potential(x: Array) -> Array:
        return jnp.sum(((x - mean.astype(x.dtype)) / scale.astype(x.dtype)) ** 2) / 2

    return Target(potential, len(mean), 1.0, mean, mean**2 + scale**2)


def _real(name: str, value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite; got {name}={value}.")
    return float(value)
