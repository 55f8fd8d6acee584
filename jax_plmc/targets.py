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
from jax_plmc._types import Numbers

__all__ = ["Target", "double_well", "gaussian", "ginzburg_landau", "many_wells", "phi4_chain"]

_SPACING = 0.01
_GRID = _SPACING * (np.arange(-900, 900) + 0.5)


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """A potential on vectors of length `dim`, and what is known of exp(−potential).

    Attributes:
        potential: U. Equal parameters give the same function, which is compiled once.
        dim: The length of a position.
        gamma: The growth order of ∇U.
        mean: The exact E[xᵢ].
        second_moment: The exact E[xᵢ²], or None where it is not known.
        log_z: The exact logarithm of the integral of exp(−U), or None.
        positive: The exact P(xᵢ > 0), or None.
    """

    potential: Callable[[Array], Array]
    dim: int
    gamma: float
    mean: np.ndarray
    second_moment: np.ndarray | None
    log_z: float | None = None
    positive: np.ndarray | None = None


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


@functools.cache
def many_wells(dim: int = 32) -> Target:
    """Return U = Σ x⁴ − 6x² − x / 2 + y² / 2 over pairs (x, y), which has 2^(dim / 2) modes.

    >>> round(many_wells().log_z, 6), round(float(many_wells().positive[0]), 4)
    (164.695675, 0.8443)
    """
    if count("dim", dim) % 2:
        raise ValueError(f"many_wells is made of pairs, so dim must be even; got dim={dim}.")

    def well(x: Numbers) -> Numbers:
        return x**4 - 6 * x**2 - x / 2

    def potential(x: Array) -> Array:
        return jnp.sum(jnp.where(np.arange(dim) % 2 == 0, well(x), x**2 / 2))

    masses = np.exp(-np.array([well(_GRID), _GRID**2 / 2])) * _SPACING
    log_z = dim / 2 * np.log(masses.sum(axis=1)).sum()
    return _on_grid(potential, np.tile(masses, (dim // 2, 1)), log_z)


@functools.cache
def phi4_chain(dim: int = 100) -> Target:
    """Return U = 100 Σ (xᵢ₊₁ − xᵢ)² + Σ (1 − xᵢ²)² / 2 + xᵢ / 100, with both ends held at 0.

    At the default length it has two modes, of unequal weight. Its exact values come from the
    transfer operator.

    >>> round(phi4_chain().log_z, 6), round(float(phi4_chain().positive[49]), 4)
    (-196.633253, 0.1738)
    """
    dim = count("dim", dim)

    def site(x: Numbers) -> Numbers:
        return (1 - x**2) ** 2 / 2 + x / 100

    def potential(x: Array) -> Array:
        return 100 * jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) + jnp.sum(site(x))

    spring = np.exp(-100 * (_SPACING * np.arange(-100, 101)) ** 2)
    weight, messages, log_z = np.exp(-site(_GRID)) * _SPACING, [np.exp(-100 * _GRID**2)], 0.0
    for _ in range(
        dim - 1
    ):  # What reaches each site from the left, and by symmetry from the right.
        message = np.convolve(messages[-1] * weight, spring, "same")
        messages.append(message / message.max())
        log_z += math.log(message.max())
    masses = np.array(messages) * weight * messages[::-1]
    return _on_grid(potential, masses, log_z + math.log(masses[-1].sum()))


def _on_grid(potential: Callable[[Array], Array], masses: np.ndarray, log_z: float) -> Target:
    """Return a quartic target whose marginals have these masses on the grid."""
    masses = masses / masses.sum(axis=1, keepdims=True)
    moments = masses @ _GRID, masses @ _GRID**2
    return Target(potential, len(masses), 3.0, *moments, float(log_z), masses @ (_GRID > 0))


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
