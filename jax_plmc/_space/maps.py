"""A change of variables, and what it does to a potential.

The sampler's y becomes the user's x by a chain of maps: the preconditioner, any nonlinear ones such
as the coupling map, and then the bounds.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol, TypeAlias

import jax

from jax_plmc._arrays import array_module
from jax_plmc._types import Numbers, PyTree, Same, Scalar

ValueAndGradient: TypeAlias = Callable[[Numbers], tuple[PyTree, PyTree]]


class Map(Protocol):
    """A bijection on the last axis of NumPy's or JAX's arrays, towards the user's variables."""

    def forward(self, y: Same, /) -> Same: ...

    def backward(self, x: Same, /) -> Same: ...

    def log_jacobian(self, y: Numbers, /) -> Scalar:
        """Return the logarithm of the volume that `forward` gives to a unit of volume at y."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Maps:
    """Any number of maps, one after the other. Each is a pytree of float arrays.

    For `differentiated`, each also has `pull(u, gradient)`, which turns ∇U at `forward(u)` into the
    gradient of U − `log_jacobian` in u. Written by hand it runs in NumPy, with no compilation.
    """

    parts: tuple[PyTree, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.parts)

    def forward(self, u: Same) -> Same:
        for part in self.parts:
            u = part.forward(u)
        return u

    def backward(self, x: Same) -> Same:
        for part in reversed(self.parts):
            x = part.backward(x)
        return x

    def log_jacobian(self, u: Numbers) -> Scalar:
        if not self.parts:
            return 0.0
        first, *rest = self.parts
        own = first.log_jacobian(u)
        return own + Maps(tuple(rest)).log_jacobian(first.forward(u)) if rest else own

    def differentiated(self, of_x: ValueAndGradient) -> ValueAndGradient:
        """Return the potential of u with its gradient, from those of x."""
        for part in reversed(self.parts):
            of_x = through(part, of_x)
        return of_x


@functools.singledispatch
def through(part: PyTree, of_x: ValueAndGradient) -> ValueAndGradient:
    """Return U and ∇U in the variables of one map. A kind of map may register a quicker way."""

    def of_u(u: Numbers) -> tuple[PyTree, PyTree]:
        value, gradient = of_x(part.forward(u))
        return array_module(value).subtract(value, part.log_jacobian(u)), part.pull(u, gradient)

    return of_u


def pulled_back(
    potential: Callable[[Numbers], Scalar], link: Map | None
) -> Callable[[Numbers], Scalar]:
    """Return the potential of y, from that of x."""
    if not link:
        return potential
    return lambda y: potential(link.forward(y)) - link.log_jacobian(y)


def pushed_forward(
    potential: Callable[[Numbers], Scalar], link: Map | None
) -> Callable[[Numbers], Scalar]:
    """Undo `pulled_back`."""
    if link is None:
        return potential
    return lambda x: potential(y := link.backward(x)) + link.log_jacobian(y)
