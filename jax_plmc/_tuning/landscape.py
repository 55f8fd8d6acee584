"""The potential and its gradient at any number of points, as NumPy arrays."""

import functools
from typing import Any

import jax
import numpy as np

from jax_plmc._checks import nan_allowed
from jax_plmc._driver.survey import survey
from jax_plmc._positions import Layout
from jax_plmc.kernels._kernel import Potential
from jax_plmc.kernels._plmc import ula


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(layout: Layout, kernel: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(jax.value_and_grad(kernel._bind(layout).potential))(x)


class Landscape:
    """Evaluates in batches of one size, so that one compilation serves all of the warm-up."""

    def __init__(self, potential: Potential, args: tuple[Any, ...], layout: Layout) -> None:
        self.layout, self._kernel = layout, ula(potential, 1.0, args=args)
        self.survey = survey(self._kernel, {}, layout)
        self.epsilon = float(np.finfo(layout.dtype).eps)
        self._batch = int(np.clip(2**17 // self.survey.width, 4, 128))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return U and ∇U, in float64, at points shaped (..., d)."""
        points = x.reshape(-1, self.layout.dim).astype(self.layout.dtype)
        padded = np.concatenate([points, points[:1].repeat(-len(points) % self._batch, axis=0)])
        batches = padded.reshape(-1, self._batch, self.layout.dim)
        with nan_allowed():
            outputs = [_evaluate(self.layout, self._kernel, batch) for batch in batches]
        values, gradients = zip(*outputs, strict=True)
        value = np.concatenate(values, dtype=float)[: len(points)]
        gradient = np.concatenate(gradients, dtype=float)[: len(points)]
        return value.reshape(x.shape[:-1]), gradient.reshape(x.shape)

    def where_valid(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return U and ∇U, with U = inf wherever either is not finite."""
        value, gradient = self(x)
        valid = np.isfinite(value) & np.isfinite(gradient).all(axis=-1)
        return np.where(valid, value, np.inf), gradient
