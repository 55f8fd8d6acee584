"""A preconditioner that is known by its action, such as a filter in Fourier space."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._checks import is_traced
from jax_plmc._space.layout import Layout, ravel, sampled_leaves
from jax_plmc._tracing import Traced, freeze, thaw, trace
from jax_plmc._types import Numbers, Position, PyTree, Same

_BATCH = 8  # Rows that the host has mapped at a time.
_PROBES = 64
_MOST_ERROR = 0.05  # Of an identity that L must obey. Rounding grows with its condition number.


class Operator(NamedTuple):
    """A preconditioner L that is never formed as a matrix. L Lᵀ should be the target's covariance.

    Attributes:
        apply: v ↦ L v, a linear function from a pytree like the position to another.
        solve: v ↦ L⁻¹ v.
    """

    apply: Callable[[Position], Position]
    solve: Callable[[Position], Position]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatOperator:
    """L, L⁻¹ and Lᵀ as functions of a flat vector, traced as they are now."""

    apply: Traced
    solve: Traced
    transpose: Traced

    @classmethod
    def of(cls, operator: Operator, layout: Layout) -> "FlatOperator":
        """Trace an operator and, if its numbers are known, check it."""

        def flat(name: str) -> Callable[[Array, PyTree], Numbers]:
            def function(v: Array, frozen: PyTree) -> Numbers:
                return _checked(name, getattr(thaw(frozen), name)(layout.plain.unravel(v)), layout)

            return function

        def transpose(v: Array, frozen: PyTree) -> Array:
            return jax.vjp(lambda y: flat("apply")(y, frozen), jnp.zeros_like(v))[1](v)[0]

        functions = flat("apply"), flat("solve"), transpose
        found = cls(*(trace(function, layout.flat, freeze(operator)) for function in functions))
        if not is_traced((found, jax.device_put(0))):
            found._check()
        return found

    @property
    def _flat(self) -> PyTree:
        return self.apply.code.jaxpr.invars[-1].aval

    def _noise(self, rows: int) -> np.ndarray:
        return np.random.default_rng(0).standard_normal((rows, self._flat.size), self._flat.dtype)

    @np.errstate(all="ignore")
    def _check(self) -> None:
        v = self._noise(1)[0]
        nonlinear, not_inverse = np.asarray(_errors(self, v))
        if not nonlinear < _MOST_ERROR:
            raise ValueError(
                "The Operator's apply must be linear and finite, but apply(−2v) is not −2 apply(v)."
                " An offset belongs in centre."
            )
        if not not_inverse < _MOST_ERROR:
            raise ValueError(
                "The Operator's solve must undo its apply, but solve(apply(v)) differs from v by "
                f"{not_inverse:.0%}. Pass L and L⁻¹, where L Lᵀ is about the target's covariance."
            )

    @property
    def widths(self) -> Numbers:
        """The length of each row of L: exact in few dimensions, and else to about a tenth."""
        return self._measured_widths() if is_traced(jax.device_put(0)) else self._known_widths

    @functools.cached_property
    def _known_widths(self) -> Numbers:
        return self._measured_widths()

    def _measured_widths(self) -> Numbers:
        dim = self._flat.size
        probes = np.eye(dim) if dim <= _PROBES else self._noise(_PROBES) / _PROBES**0.5
        return (on_rows(self.apply, probes) ** 2).sum(axis=0) ** 0.5


def on_rows(function: Traced, rows: Same) -> Same:
    """Apply a function of a flat vector to the last axis. NumPy's arrays come back as such."""
    flat = function.code.jaxpr.invars[-1].aval
    matrix = rows.reshape(-1, flat.size)
    result: PyTree
    if is_traced((function, rows, jax.device_put(0))):
        typed = jnp.asarray(rows, flat.dtype)
        if rows.ndim == 1:
            return function(typed)
        result = jax.vmap(function)(typed.reshape(matrix.shape))
    else:  # Batches of one size need one compilation.
        result = np.empty(matrix.shape, np.promote_types(rows.dtype, flat.dtype))
        for first in range(0, len(matrix), _BATCH):
            some = matrix[first : first + _BATCH]
            batch = np.resize(some, (_BATCH, flat.size)).astype(flat.dtype)
            result[first : first + _BATCH] = np.asarray(_on_batch(function, batch))[: len(some)]
    return result.reshape(rows.shape)


@jax.jit
def _on_batch(function: Traced, batch: Array) -> Array:
    return jax.vmap(function)(batch)


@jax.jit
def _errors(operator: FlatOperator, v: Array) -> Array:
    image = operator.apply(v)
    pairs = (operator.apply(-2 * v), -2 * image), (operator.solve(image), v)
    return jnp.stack([jnp.abs(a - b).sum() / jnp.abs(b).sum() for a, b in pairs])


def _checked(name: str, image: PyTree, layout: Layout) -> Numbers:
    shapes = tuple(map(np.shape, sampled_leaves(image)))
    if jax.tree.structure(image) != layout.structure or shapes != layout.shapes:
        like = jax.tree.map(np.shape, layout.plain.unravel(np.zeros(layout.dim)))
        raise ValueError(
            f"The Operator's {name} must return real arrays shaped like the position, {like}, but "
            f"it returned {jax.tree.map(jax.typeof, image)}. After an inverse FFT, take .real."
        )
    return ravel(image, layout.dtype)
