"""The centre c and preconditioner L: every scheme runs unchanged on y ↦ U(c + L y)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_plmc._checks import is_traced
from jax_plmc._positions import Layout, ravel


def checked_frame(centre: Any, preconditioner: Any) -> tuple[Any, Any, Any]:
    """Return the centre, the preconditioner and, if that is a matrix, its inverse."""
    for name, tree in (("centre", centre), ("preconditioner", preconditioner)):
        if tree is not None and not is_traced(tree) and not np.isfinite(ravel(tree, float)).all():
            raise ValueError(f"{name} must be finite; got {name}={tree!r}.")
    if getattr(preconditioner, "ndim", None) != 2:
        concrete = preconditioner is not None and not is_traced(preconditioner)
        if concrete and (ravel(preconditioner, float) <= 0).any():
            raise ValueError(f"preconditioner must hold positive scales; got {preconditioner!r}.")
        return centre, preconditioner, None
    try:
        return centre, preconditioner, _inverse(preconditioner)
    except ValueError as error:  # NumPy's LinAlgError is one.
        raise ValueError(
            f"A matrix preconditioner must be square and invertible ({error}); got one of shape "
            f"{preconditioner.shape}. For one scale per entry, pass a flat vector."
        ) from error


def _inverse(matrix: Any) -> Any:
    if is_traced(matrix):
        return jnp.linalg.inv(matrix)
    dtype = np.float32 if matrix.dtype == np.float32 else float
    return np.linalg.inv(np.asarray(matrix, float)).astype(dtype)


class Frame(NamedTuple):
    """The map x = c + L y between flat vectors. A part that is None is left out."""

    centre: Any
    scale: Any
    inverse: Any

    @classmethod
    def of(cls, layout: Layout, centre: Any, preconditioner: Any, inverse: Any) -> "Frame":
        """Flatten a kernel's centre and preconditioner, and check that they fit the position."""
        centre = _vector("centre", centre, layout)
        if inverse is None:
            return cls(centre, _vector("preconditioner", preconditioner, layout), None)
        if preconditioner.shape != (layout.dim, layout.dim):
            raise ValueError(
                f"preconditioner has shape {preconditioner.shape}, but the position has "
                f"{layout.dim} entries. Pass a ({layout.dim}, {layout.dim}) matrix or a vector."
            )
        return cls(
            centre, *(jnp.asarray(m.astype(layout.dtype)) for m in (preconditioner, inverse))
        )

    @property
    def trivial(self) -> bool:
        """Whether x = y."""
        return self.centre is None and self.scale is None

    def colour(self, y: Array) -> Array:
        """Return x = c + L y."""
        if self.scale is not None:
            y = y * self.scale if self.inverse is None else _times(self.scale, y)
        return y if self.centre is None else y + self.centre

    def whiten(self, x: Array) -> Array:
        """Return y = L⁻¹ (x − c)."""
        x = x if self.centre is None else x - self.centre
        if self.scale is None:
            return x
        return x / self.scale if self.inverse is None else _times(self.inverse, x)


def _times(matrix: Array, vector: Array) -> Array:
    # GPUs default to ten bits of mantissa. With the vector first, chains stay the leading axis.
    return jnp.matmul(vector, matrix.T, precision=lax.Precision.HIGHEST)


def _vector(name: str, tree: Any, layout: Layout) -> Array | None:
    if tree is None:
        return None
    vector, structure = jnp.asarray(layout.ravel(tree)), jax.tree.structure(tree)
    other_keys = isinstance(tree, dict) and structure != layout.structure
    if other_keys or vector.size not in (1, layout.dim):
        raise ValueError(
            f"{name} is a {structure} with {vector.size} entries, but the position is a "
            f"{layout.structure} with {layout.dim}. Shape it like the position."
        )
    return vector
