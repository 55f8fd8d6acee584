"""A change of variables, and what it does to a potential.

The sampler's y becomes the user's x by a chain of maps: the preconditioner, the coupling map if
there is one, and then the bounds.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jax_plmc._types import Numbers, Same, Scalar


class Map(Protocol):
    """A bijection on the last axis of NumPy's or JAX's arrays, towards the user's variables."""

    def forward(self, y: Same, /) -> Same: ...

    def backward(self, x: Same, /) -> Same: ...

    def log_jacobian(self, y: Numbers, /) -> Scalar:
        """Return the logarithm of the volume that `forward` gives to a unit of volume at y."""


class _Composed(NamedTuple):
    inner: Map
    outer: Map

    def forward(self, y: Same) -> Same:
        return self.outer.forward(self.inner.forward(y))

    def backward(self, x: Same) -> Same:
        return self.inner.backward(self.outer.backward(x))

    def log_jacobian(self, y: Numbers) -> Scalar:
        return self.inner.log_jacobian(y) + self.outer.log_jacobian(self.inner.forward(y))


def composed(inner: Map, outer: Map | None) -> Map:
    """Return one map after the other."""
    return inner if outer is None else _Composed(inner, outer)


def pulled_back(
    potential: Callable[[Numbers], Scalar], link: Map | None
) -> Callable[[Numbers], Scalar]:
    """Return the potential of y, from that of x."""
    return (
        potential if link is None else lambda y: potential(link.forward(y)) - link.log_jacobian(y)
    )


def pushed_forward(
    potential: Callable[[Numbers], Scalar], link: Map | None
) -> Callable[[Numbers], Scalar]:
    """Undo `pulled_back`."""
    if link is None:
        return potential
    return lambda x: potential(y := link.backward(x)) + link.log_jacobian(y)
