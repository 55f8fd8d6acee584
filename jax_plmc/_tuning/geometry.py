"""The centre and the preconditioner, fitted to a cloud of points and their gradients.

The fit is the Gaussian nearest in Fisher divergence: Σ solves Σ Cov(∇U) Σ = Cov(x). On a Gaussian
target that is the inverse Hessian for any cloud, settled or not. Being made of finite differences
across the cloud, it is positive definite also where the Hessian is singular or indefinite.
"""

from typing import NamedTuple

import numpy as np

MAX_DENSE = 1024
"""Above this dimension the preconditioner is diagonal, so that the cost is linear in d."""

_MIN_PRODUCT = 1 / 16  # Var(x) Var(∇U) is at least 1 once settled, unless walls do the confining.


class Geometry(NamedTuple):
    """The map x = centre + L y on rows of points. `scale` is L, or its diagonal."""

    centre: np.ndarray
    scale: np.ndarray

    @property
    def dense(self) -> bool:
        return self.scale.ndim == 2

    @property
    def widths(self) -> np.ndarray:
        """The standard deviation of each entry of x when y is standard normal."""
        return np.linalg.norm(self.scale, axis=1) if self.dense else self.scale

    def stretch(self, y: np.ndarray) -> np.ndarray:
        """Return L y."""
        return _rows_times(y, self.scale.T) if self.dense else y * self.scale

    def colour(self, y: np.ndarray) -> np.ndarray:
        """Return x."""
        return self.centre + self.stretch(y)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """Return y."""
        if self.dense:
            return _rows_times(x - self.centre, np.linalg.inv(self.scale).T)
        return (x - self.centre) / self.scale

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in x into one in y."""
        return _rows_times(gradient, self.scale) if self.dense else gradient * self.scale

    def as_dense(self) -> "Geometry":
        """Return the same map, with L as a matrix."""
        return self if self.dense else Geometry(self.centre, np.diag(self.scale))


def _rows_times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(rows.shape)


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
    fitted = Geometry(x.mean(axis=0), geometry.as_dense().scale @ update)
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
