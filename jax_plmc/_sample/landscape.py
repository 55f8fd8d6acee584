"""The potential and its gradient at any number of points, as NumPy arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_plmc._checks import nan_allowed
from jax_plmc._engine import QUICK_OPTIONS, Placement, compile_once, cost_of
from jax_plmc._geometry import Geometry
from jax_plmc._positions import Layout
from jax_plmc._potential import Energy
from jax_plmc._sample.raising import errors_unlogged, raised_by_potential
from jax_plmc.kernels import PLMC, Probe, Stepper

_BATCH = 32
_NUDGES, _STRIDE, _NOISE = 9, 0.1, 0.5  # Points on a line, widths between them, and a change of U.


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
        self._lowest: tuple[float, np.ndarray | None] = np.inf, None  # U so far, and where.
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
        with nan_allowed():
            outputs = self._all(batches)
        both = np.concatenate([np.empty((0, x.shape[-1] + 1)), *outputs])
        value, gradient = both[: len(points), 0], both[: len(points), 1:]
        if np.any(lower := value < self._lowest[0]):
            best = np.where(lower, value, np.inf).argmin()
            self._lowest = value[best], points[best]
        return value.reshape(x.shape[:-1]), gradient.reshape(x.shape)

    def _all(self, batches: np.ndarray) -> list[np.ndarray]:
        program = self._program.compiled.result()
        if not self.energy.value_and_gradient.calls_back:
            return list(map(np.asarray, [program(self._function, batch) for batch in batches]))
        with errors_unlogged():
            return [self._as_far_as_it_goes(partial(program, self._function), b) for b in batches]

    def _as_far_as_it_goes(self, evaluate: Callable[..., Any], batch: np.ndarray) -> np.ndarray:
        """Give NaN from the nearest point on at which the potential raises an error of its own.

        One point fails the whole batch, and a failure can be slow, so this bisects by distance.
        """
        home, output = self._lowest[1], np.full((len(batch), batch.shape[1] + 1), np.nan)
        order = np.argsort(np.linalg.norm(batch - (batch[0] if home is None else home), axis=1))
        good, bad, size = 0, len(batch) + 1, len(batch)
        while size > good:
            try:
                values = evaluate(batch[np.resize(order[:size], len(batch))])
                output[order[:size]], good = np.asarray(values)[:size], size
            except (RuntimeError, ValueError) as error:
                if not raised_by_potential(error) or (home is None and size == 1):
                    raise  # At the user's own start.
                bad = size
            size = (good + bad) // 2
        return output

    def probe(self, x: np.ndarray) -> Probe:
        """Stand in for the engine's probe. The warm-up has seen to the step's stability."""
        value, gradient = self(x)
        return Probe(value.astype(x.dtype), np.isfinite(gradient).all(axis=1), np.zeros(len(x)))

    def where_valid(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return U and ∇U, with U = inf wherever either is not finite."""
        value, gradient = self(x)
        valid = np.isfinite(value) & np.isfinite(gradient).all(axis=-1)
        return np.where(valid, value, np.inf), gradient

    def trusted(self, x: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Mark the rows of `x` at which U is more than the rounding of much larger terms.

        A search for low U is drawn to where that rounding is large. Along a line through such a
        point the gradient does not explain the change of U: over a few units in the last place,
        which round each term anew, or over a longer stretch, where a term has been rounded away.
        """
        direction = np.sin(np.arange(1, len(widths) + 1) ** 2)
        short = 16 * self.epsilon * np.maximum(np.abs(x), widths)
        strides = np.stack([short, np.maximum(short, _STRIDE * widths)]) * direction
        line = x + (np.arange(_NUDGES) - _NUDGES // 2)[:, None, None, None] * strides
        line = line.astype(self.layout.dtype).astype(float)
        value, gradient = self.where_valid(line)
        ends = [np.sum(g * np.diff(line, axis=0), axis=-1) for g in (gradient[:-1], gradient[1:])]
        gaps = np.abs(np.diff(value, axis=0) - sum(ends) / 2)
        gaps[:, 1] -= np.abs(ends[1] - ends[0])[:, 1]  # What bends may explain, on the long line.
        # An exponential magnifies the rounding of its argument, about a hundred times at most.
        size = np.clip(np.abs(line * gradient).sum(axis=-1), np.abs(value), 100 * np.abs(value))
        unexplained = np.isfinite(gaps) & (gaps > _NOISE + 16 * self.epsilon * size[1:])
        return (unexplained.sum(axis=0) <= 2).all(axis=0)  # A line may cross a wall or two.


def typical(value: np.ndarray) -> np.ndarray:
    """Mark the values of U that are finite and not far above the rest."""
    finite = np.isfinite(value)
    if not finite.any():
        return finite
    low, middle = np.quantile(value[finite], [0.25, 0.5])
    return value <= middle + 12 * (middle - low) + 15
