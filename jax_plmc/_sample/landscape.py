"""The potential and its gradient at any number of points, as NumPy arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_plmc._checks import nan_allowed
from jax_plmc._engine import QUICK_OPTIONS, Placement, compile_once, cost_of
from jax_plmc._geometry import Geometry
from jax_plmc._positions import Layout
from jax_plmc._potential import Energy
from jax_plmc.kernels import PLMC, Probe, Stepper

_BATCH = 32


def _evaluate(function: Any, x: jax.Array) -> jax.Array:
    value, gradient = jax.vmap(function)(x)
    gradient = gradient.astype(jnp.promote_types(value.dtype, x.dtype))
    return jnp.concatenate([value[:, None], gradient], axis=1)


class Landscape:
    """Evaluates in batches of one size, so that one compilation serves all of the warm-up.

    `gradients` counts them, here and in the chains.
    """

    def __init__(self, energy: Energy, layout: Layout) -> None:
        self.energy, self.layout, self.gradients = jax.device_put(energy), layout, 0
        self.cost = cost_of(Stepper(PLMC, energy, Geometry(), 1.0))
        self.epsilon = float(np.finfo(layout.dtype).eps)
        self._batch = int(np.clip(2**17 // self.cost.width, 4, _BATCH))
        here = Placement(None)
        options = QUICK_OPTIONS if here.platform == "cpu" else {}
        self._function = here.put(energy.value_and_gradient, split=False)
        points = np.zeros((self._batch, layout.dim), layout.dtype)
        name = _evaluate, here.devices
        self._program = compile_once(name, _evaluate, options, self._function, points)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return U and ∇U, in float64, at points shaped (..., d)."""
        points = x.reshape(-1, self.layout.dim).astype(self.layout.dtype)
        padded = np.concatenate([points, points[:1].repeat(-len(points) % self._batch, axis=0)])
        batches = padded.reshape(-1, self._batch, self.layout.dim)
        self.gradients += len(padded)
        program = self._program.compiled.result()
        with nan_allowed():
            outputs = [program(self._function, batch) for batch in batches]
        both = np.concatenate([np.empty((0, x.shape[-1] + 1)), *map(np.asarray, outputs)])
        value, gradient = both[: len(points), 0], both[: len(points), 1:]
        return value.reshape(x.shape[:-1]), gradient.reshape(x.shape)

    def probe(self, x: np.ndarray) -> Probe:
        """Stand in for the engine's probe. The warm-up has seen to the step's stability."""
        value, gradient = self(x)
        return Probe(value.astype(x.dtype), np.isfinite(gradient).all(axis=1), np.zeros(len(x)))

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
