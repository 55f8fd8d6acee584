"""The centre c and preconditioner L: every scheme runs unchanged on y ↦ U(c + L y)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_plmc._checks import is_traced
from jax_plmc._positions import Layout, array_module, ravel


class Geometry(NamedTuple):
    """The map x = c + L y on the last axis of NumPy's or JAX's arrays.

    Attributes:
        centre: c, or None for the origin.
        scale: L as a matrix, its diagonal, or None for the identity.
        inverse: L⁻¹, if L is a matrix.
    """

    centre: Any = None
    scale: Any = None
    inverse: Any = None

    @classmethod
    def checked(cls, centre: Any, preconditioner: Any) -> "Geometry":
        """Check a user's centre and preconditioner. They stay pytrees until `flattened`."""
        for name, tree in (("centre", centre), ("preconditioner", preconditioner)):
            known = tree is not None and not is_traced(tree)
            if known and not np.isfinite(ravel(tree, float)).all():
                raise ValueError(f"{name} must be finite; got {name}={tree!r}.")
        if getattr(preconditioner, "ndim", None) != 2:
            if known and (ravel(preconditioner, float) <= 0).any():
                raise ValueError(f"preconditioner must hold positive scales; got {tree!r}.")
            return cls(centre, preconditioner)
        try:
            return cls.of_matrix(centre, preconditioner)
        except ValueError as error:  # NumPy's LinAlgError is one.
            raise ValueError(
                f"A matrix preconditioner must be square and invertible ({error}); got one of shape"
                f" {preconditioner.shape}. For one scale per entry, pass a flat vector."
            ) from error

    @classmethod
    def of_matrix(cls, centre: Any, matrix: Any) -> "Geometry":
        """Return the geometry with this dense L."""
        if is_traced(matrix):
            return cls(centre, matrix, jnp.linalg.inv(matrix))
        dtype = np.float32 if matrix.dtype == np.float32 else float
        return cls(centre, matrix, np.linalg.inv(np.asarray(matrix, float)).astype(dtype))

    def flattened(self, layout: Layout) -> "Geometry":
        """Return flat arrays in the position's float type, or refuse parts that do not fit it."""
        centre = _vector("centre", self.centre, layout)
        if not self.dense:
            return Geometry(centre, _vector("preconditioner", self.scale, layout))
        if self.scale.shape != (layout.dim, layout.dim):
            raise ValueError(
                f"preconditioner has shape {self.scale.shape}, but the position has "
                f"{layout.dim} entries. Pass a ({layout.dim}, {layout.dim}) matrix or a vector."
            )
        return Geometry(centre, self.scale.astype(layout.dtype), self.inverse.astype(layout.dtype))

    @property
    def trivial(self) -> bool:
        """Whether x = y."""
        return self.centre is None and self.scale is None

    @property
    def dense(self) -> bool:
        """Whether L is a matrix."""
        return self.inverse is not None

    @property
    def widths(self) -> np.ndarray:
        """The standard deviation of each entry of x when y is standard normal."""
        return np.linalg.norm(self.scale, axis=1) if self.dense else self.scale

    def as_dense(self) -> "Geometry":
        """Return the same map, with L as a matrix."""
        return self if self.dense else self.of_matrix(self.centre, np.diag(self.scale))

    def stretch(self, y: Any) -> Any:
        """Return L y."""
        if self.dense:
            return _times(y, self.scale.T)
        return y if self.scale is None else y * self.scale

    def colour(self, y: Any) -> Any:
        """Return x = c + L y."""
        return self.stretch(y) if self.centre is None else self.stretch(y) + self.centre

    def whiten(self, x: Any) -> Any:
        """Return y = L⁻¹ (x − c)."""
        x = x if self.centre is None else x - self.centre
        if self.dense:
            return _times(x, self.inverse.T)
        return x if self.scale is None else x / self.scale

    def pull(self, gradient: Any) -> Any:
        """Turn a gradient in x into one in y."""
        return _times(gradient, self.scale) if self.dense else self.stretch(gradient)


def _times(rows: Any, matrix: Any) -> Any:
    if array_module((rows, matrix)) is np:
        return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], -1)
    # GPUs default to ten bits of mantissa. With the vector first, chains stay the leading axis.
    return jnp.matmul(rows, matrix, precision=lax.Precision.HIGHEST)


def _vector(name: str, tree: Any, layout: Layout) -> Any:
    if tree is None:
        return None
    vector, structure = layout.ravel(tree), jax.tree.structure(tree)
    other_keys = isinstance(tree, dict) and structure != layout.structure
    if other_keys or vector.size not in (1, layout.dim):
        raise ValueError(
            f"{name} is a {structure} with {vector.size} entries, but the position is a "
            f"{layout.structure} with {layout.dim}. Shape it like the position."
        )
    return array_module(vector).broadcast_to(vector, (layout.dim,))
