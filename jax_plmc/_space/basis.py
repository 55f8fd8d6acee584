"""A linear change of variables, in which a coupling map can take each entry by itself."""

from typing import NamedTuple

from jax_plmc._arrays import array_module
from jax_plmc._space.linear import times
from jax_plmc._types import Numbers, Same


class Basis(NamedTuple):
    """The map x = origin + u V, with |det V| = 1, on the last axis of NumPy's or JAX's arrays.

    Attributes:
        vectors: The rows of V. That of a hub is its own unit vector, and its origin is zero.
        inverse: V⁻¹.
    """

    origin: Numbers
    vectors: Numbers
    inverse: Numbers

    def forward(self, u: Same) -> Same:
        """Return x."""
        return array_module(self, u).add(self.origin, times(u, self.vectors))

    def backward(self, x: Same) -> Same:
        """Return u."""
        return times(array_module(self, x).subtract(x, self.origin), self.inverse)

    def log_jacobian(self, u: Numbers) -> Numbers:
        return array_module(u).zeros_like(u[..., 0])

    def pull(self, u: Numbers, gradient: Same) -> Same:
        """Turn ∇U at `forward(u)` into the gradient in u."""
        return times(gradient, self.vectors.T)
