"""The centre and the preconditioner, fitted to a cloud of points and their gradients.

The fit is the Gaussian nearest in Fisher divergence: Σ solves Σ Cov(∇U) Σ = Cov(x). On a Gaussian
target that is the inverse Hessian for any cloud, settled or not. Being made of finite differences
across the cloud, it is positive definite also where the Hessian is singular or indefinite.
"""

import numpy as np

from jax_plmc._geometry import Geometry

ALWAYS_DENSE = 32
"""Up to this dimension a dense preconditioner costs next to nothing."""

MAX_DENSE = 1024
"""Above this dimension the preconditioner is diagonal, so that the cost is linear in d."""

_MIN_PRODUCT = 1 / 16  # Var(x) Var(∇U) is at least 1 once settled, unless walls do the confining.


def refit(
    geometry: Geometry, x: np.ndarray, gradient: np.ndarray, may_turn_dense: bool
) -> tuple[Geometry, float]:
    """Fit to rows of points, in order of chain. Also return the largest factor by which a scale
    changed, beyond what noise explains."""
    y, g, dim = geometry.whiten(x), geometry.pull(gradient), x.shape[1]
    y, g = y - y.mean(axis=0), g - g.mean(axis=0)
    if not geometry.dense:
        spread = np.maximum(y.var(axis=0), 1e-4)
        factors = np.sqrt(spread) / np.maximum(spread * g.var(axis=0), _MIN_PRODUCT) ** 0.25
        # A dense L must save more steps than its two products cost.
        if not (may_turn_dense and _condition(y / factors, g * factors) > 3 + dim / 25):
            return Geometry(x.mean(axis=0), geometry.scale * factors), _change(factors)

    spreads, axes = np.linalg.eigh(y.T @ y / len(y))
    root = axes * np.sqrt(np.maximum(spreads, 1e-4))
    g = g @ root
    products, rotation = np.linalg.eigh(g.T @ g / len(g))
    update = root @ rotation / np.maximum(products, _MIN_PRODUCT) ** 0.25
    factors = np.sqrt(np.abs(np.linalg.eigvalsh(update.T @ update)))
    fitted = Geometry.of_matrix(x.mean(axis=0), geometry.as_dense().scale @ update)
    return fitted, _change(factors) / (1 + 2 * np.sqrt(dim / len(y)))


def _change(factors: np.ndarray) -> float:
    return float(max(factors.max(), 1 / factors.min()))


def widest_direction(rows: np.ndarray) -> np.ndarray:
    """Return the direction in which centred rows vary most, by power iteration."""
    direction = rows[0] + 1e-30
    for _ in range(12):
        direction = (rows @ (direction / np.linalg.norm(direction))) @ rows + 1e-30
    return direction / np.linalg.norm(direction)


def _condition(y: np.ndarray, g: np.ndarray) -> float:
    """Estimate the condition number. Half of the rows find a direction and the other half measure
    it, since the largest sample eigenvalue is inflated by noise."""
    half = len(y) // 2
    return float(np.prod([np.var(a[half:] @ widest_direction(a[:half])) for a in (y, g)]))
