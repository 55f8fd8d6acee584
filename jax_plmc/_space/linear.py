"""The centre c and preconditioner L: every scheme runs unchanged on y ↦ U(c + L y)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_plmc._arrays import array_module
from jax_plmc._checks import is_traced
from jax_plmc._space.layout import Layout, ravel
from jax_plmc._space.operator import FlatOperator, Operator, on_rows
from jax_plmc._types import Numbers, Position, PyTree, Same, Scalar, Unchecked


class LowRank(NamedTuple):
    """The preconditioner L = diag(scale) (I + Σₖ (stretchesₖ − 1) axesₖ axesₖᵀ).

    The rows of `axes` are orthonormal, or zero. A product with L costs O(d) for each.
    """

    scale: PyTree
    axes: Numbers
    stretches: Numbers


class Geometry(NamedTuple):
    """The map x = c + L y on the last axis of NumPy's or JAX's arrays.

    Attributes:
        centre: c, or None for the origin.
        scale: L as a matrix, its diagonal, an operator, or None for the identity.
        inverse: L⁻¹, if L is a matrix.
        axes, stretches: The rest of a `LowRank` L.
    """

    centre: Position = None
    scale: PyTree = None
    inverse: PyTree = None
    axes: PyTree = None
    stretches: PyTree = None

    @classmethod
    def checked(cls, centre: Position, preconditioner: Unchecked) -> "Geometry":
        """Check a user's centre and preconditioner. They stay pytrees until `flattened`."""
        if isinstance(preconditioner, LowRank):
            diagonal = cls.checked(centre, preconditioner.scale)
            return diagonal._replace(axes=preconditioner.axes, stretches=preconditioner.stretches)
        if isinstance(preconditioner, Operator):
            if not all(map(callable, preconditioner)):
                raise TypeError(f"An Operator takes two functions; got {preconditioner!r}.")
            return cls.checked(centre, None)._replace(scale=preconditioner)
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
        except ValueError:  # NumPy's LinAlgError is one.
            if known and (ravel(preconditioner, float) <= 0).any():
                raise _not_invertible(preconditioner) from None
            return cls(centre, preconditioner)  # The position may yet show it to be scales.

    @classmethod
    def of_matrix(cls, centre: Position, matrix: Numbers) -> "Geometry":
        """Return the geometry with this dense L."""
        if is_traced(matrix):
            sizes = jnp.abs(matrix).max(axis=1)  # Rows of unlike scale would mislead the pivoting.
            return cls(centre, matrix, jnp.linalg.inv(matrix / sizes[:, None]) / sizes[None])
        dtype = np.float32 if matrix.dtype == np.float32 else float
        return cls(centre, matrix, np.linalg.inv(np.asarray(matrix, float)).astype(dtype))

    def flattened(self, layout: Layout) -> "Geometry":
        """Return flat arrays in the position's float type, or refuse parts that do not fit it."""
        centre = _vector("centre", self.centre, layout)
        if isinstance(self.scale, Operator):
            return Geometry(centre, FlatOperator.of(self.scale, layout))
        if self.is_operator:
            return Geometry(centre, self.scale)
        shape = getattr(self.scale, "shape", ())
        matrix = layout.dim, layout.dim
        if len(shape) == 2 and layout.shapes == (shape,) and shape != matrix:  # As for an image.
            scales = Geometry.checked(None, self.scale.ravel()).scale
            return self._replace(scale=scales, inverse=None).flattened(layout)
        if len(shape) != 2:
            rest = jax.tree.map(lambda a: a.astype(layout.dtype), (self.axes, self.stretches))
            return Geometry(centre, _vector("preconditioner", self.scale, layout), None, *rest)
        if shape != matrix:
            raise ValueError(
                f"preconditioner has shape {shape}, but the position has {layout.dim} entries. "
                f"Pass a {matrix} matrix, or scales shaped like the position."
            )
        if not self.dense:
            raise _not_invertible(self.scale)
        return Geometry(centre, self.scale.astype(layout.dtype), self.inverse.astype(layout.dtype))

    def astype(self, dtype: np.dtype) -> "Geometry":
        """Return a flat geometry in another float type. An operator keeps its own."""

        def typed(part: PyTree) -> PyTree:
            return part.astype(dtype) if hasattr(part, "astype") else part

        return Geometry(*map(typed, self))

    @property
    def is_operator(self) -> bool:
        """Whether L is known only by its action."""
        return isinstance(self.scale, Operator | FlatOperator)

    @property
    def diagonal(self) -> bool:
        """Whether each entry of x follows its own entry of y alone."""
        return not (self.dense or self.is_operator or self.axes is not None)

    @property
    def trivial(self) -> bool:
        """Whether x = y."""
        return self.centre is None and self.scale is None

    @property
    def dense(self) -> bool:
        """Whether L is a matrix."""
        return self.inverse is not None

    @property
    def preconditioner(self) -> PyTree:
        """L, in the form that a kernel takes."""
        return self.scale if self.axes is None else LowRank(self.scale, self.axes, self.stretches)

    @property
    def widths(self) -> Numbers:
        """The standard deviation of each entry of x when y is standard normal."""
        if self.is_operator:
            return self.scale.widths
        if self.axes is not None:
            return self.scale * (1 + (self.stretches**2 - 1) @ self.axes**2) ** 0.5
        return (self.scale**2).sum(axis=1) ** 0.5 if self.dense else self.scale

    def log_jacobian(self, y: Numbers | None = None) -> Scalar:
        """Return ln det L, which is the same everywhere."""
        xp = array_module(self)
        if self.dense or self.is_operator:
            return xp.linalg.slogdet(self.as_dense().scale)[1]
        return sum(xp.log(a).sum() for a in (self.scale, self.stretches) if a is not None)

    def as_dense(self) -> "Geometry":
        """Return the same map, with L as a matrix."""
        if self.dense:
            return self
        unit = np.eye(len(self.widths))
        return Geometry(
            self.centre, self.stretch(unit).T, self._replace(centre=None).backward(unit).T
        )

    def turned(self, rotation: Numbers, factors: Numbers) -> "Geometry":
        """Return a dense map whose y is stretched by `factors` along the columns of `rotation`."""
        inverse = rotation.T @ self.inverse / factors[:, None]
        return Geometry(self.centre, self.scale @ rotation * factors, inverse)

    def stretch(self, y: Same) -> Same:
        """Return L y."""
        if self.is_operator:
            return on_rows(self.scale.apply, y)
        if self.dense:
            return times(y, self.scale.T)
        return y if self.scale is None else self._along_axes(y, 1) * self.scale

    def forward(self, y: Same) -> Same:
        """Return x = c + L y."""
        return self.stretch(y) if self.centre is None else self.stretch(y) + self.centre

    def backward(self, x: Same) -> Same:
        """Return y = L⁻¹ (x − c)."""
        x = x if self.centre is None else x - self.centre
        return self.shrink(x)

    def shrink(self, x: Same) -> Same:
        """Return L⁻¹ x."""
        if self.is_operator:
            return on_rows(self.scale.solve, x)
        if self.dense:
            return times(x, self.inverse.T)
        return x if self.scale is None else self._along_axes(x / self.scale, -1)

    def pull(self, gradient: Same) -> Same:
        """Turn a gradient in x into one in y."""
        if self.is_operator:
            return on_rows(self.scale.transpose, gradient)
        if self.dense:
            return times(gradient, self.scale)
        return gradient if self.scale is None else self._along_axes(gradient * self.scale, 1)

    def _along_axes(self, y: Same, power: int) -> Same:
        if self.axes is None:
            return y
        return y + times(times(y, self.axes.T) * (self.stretches**power - 1), self.axes)


def times(rows: Same, matrix: Numbers) -> Same:
    """Multiply the last axis by a matrix, at full precision."""
    xp = array_module(rows, matrix)
    if xp is np:
        return xp.matmul(rows.reshape(-1, len(matrix)), matrix).reshape(
            *rows.shape[:-1], *matrix.shape[1:]
        )
    # GPUs default to ten bits of mantissa. With the vector first, chains stay the leading axis.
    return xp.matmul(rows, matrix, precision=lax.Precision.HIGHEST)


def _not_invertible(matrix: Numbers) -> ValueError:
    return ValueError(
        f"A matrix preconditioner must be square and invertible; got one of shape {matrix.shape} "
        "that is not. Scales, one for each entry, must be positive and shaped like the position."
    )


def _vector(name: str, tree: PyTree, layout: Layout) -> Numbers | None:
    if tree is None:
        return None
    vector, structure = ravel(tree, layout.dtype), jax.tree.structure(tree)
    other_keys = isinstance(tree, dict) and structure != layout.structure
    if other_keys or vector.size not in (1, layout.dim):
        raise ValueError(
            f"{name} is a {structure} with {vector.size} entries, but the position is a "
            f"{layout.structure} with {layout.dim}. Shape it like the position."
        )
    return array_module(vector).broadcast_to(vector, (layout.dim,))
