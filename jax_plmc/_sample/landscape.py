"""The potential and its gradient at any number of points, as NumPy arrays."""

import jax
import numpy as np

from jax_plmc._checks import nan_allowed
from jax_plmc._engine import cost_of
from jax_plmc._geometry import Geometry
from jax_plmc._positions import Layout
from jax_plmc._potential import Energy
from jax_plmc.kernels import PLMC, Stepper

_evaluate = jax.jit(lambda function, x: jax.vmap(function)(x))


class Landscape:
    """Evaluates in batches of one size, so that one compilation serves all of the warm-up."""

    def __init__(self, energy: Energy, layout: Layout) -> None:
        self.energy, self.layout = jax.device_put(energy), layout
        self.cost = cost_of(Stepper(PLMC, energy, Geometry(), 1.0))
        self.epsilon = float(np.finfo(layout.dtype).eps)
        self._batch = int(np.clip(2**17 // self.cost.width, 4, 128))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return U and ∇U, in float64, at points shaped (..., d)."""
        points = x.reshape(-1, self.layout.dim).astype(self.layout.dtype)
        padded = np.concatenate([points, points[:1].repeat(-len(points) % self._batch, axis=0)])
        batches = padded.reshape(-1, self._batch, self.layout.dim)
        with nan_allowed():
            outputs = [_evaluate(self.energy.value_and_gradient, batch) for batch in batches]
        values, gradients = zip(*outputs, strict=True)
        value = np.concatenate(values, dtype=float)[: len(points)]
        gradient = np.concatenate(gradients, dtype=float)[: len(points)]
        return value.reshape(x.shape[:-1]), gradient.reshape(x.shape)

    def where_valid(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return U and ∇U, with U = inf wherever either is not finite."""
        value, gradient = self(x)
        valid = np.isfinite(value) & np.isfinite(gradient).all(axis=-1)
        return np.where(valid, value, np.inf), gradient


def typical(value: np.ndarray) -> np.ndarray:
    """Mark the values of U that are finite and not far above the rest."""
    finite = np.isfinite(value)
    if not finite.any():
        return finite
    low, middle = np.quantile(value[finite], [0.25, 0.5])
    return value <= middle + 12 * (middle - low) + 15
