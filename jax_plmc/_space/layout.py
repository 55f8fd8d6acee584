"""Positions are pytrees to the user and flat vectors to the schemes. This module converts."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_plmc._arrays import array_module
from jax_plmc._space.bounds import Bounds
from jax_plmc._space.periods import Periods
from jax_plmc._types import Foreign, Numbers, Position, PyTree

_FLAX_STATE = "BatchStat", "RngState", "Cache", "Intermediate", "Perturbation", "OptState"

Labels: TypeAlias = Mapping[str, Sequence[Sequence[object]]]
"""For some of a model's variables, the labels along each axis. An axis with none has ()."""


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The structure and leaf shapes of a position, and the float type to compute it in.

    `carried` holds, by their place among the leaves, the ones that are not sampled. With `bounds`,
    a position is inside them and its flat vector is unbounded. With `periods`, a position's angles
    lie within half a period of 0, and those of its flat vector anywhere.
    """

    structure: Foreign
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    carried: dict[int, PyTree]
    bounds: Bounds | None = None
    periods: Periods | None = None

    @classmethod
    def of(cls, position: Position, name: str = "position", batch_axes: int = 0) -> "Layout":
        """Describe `position`, leaving out its leading `batch_axes`. Errors call it `name`."""
        every, structure = jax.tree.flatten(position)
        carried = {i: every[i] for i, sampled in enumerate(_sampled(position)) if not sampled}
        leaves = [leaf for i, leaf in enumerate(every) if i not in carried]
        if any(map(np.iscomplexobj, carried.values())) or (carried and not leaves):
            raise TypeError(f"{name} must hold real numbers; got {position!r}.")
        if not any(_size(leaf, batch_axes) for leaf in leaves):
            raise ValueError(f"{name} is empty: it needs at least one entry; got {position!r}.")
        # Half precision would round small steps to nothing, so float32 is the least.
        dtype = np.dtype(jnp.result_type(float, *leaves))
        shapes = tuple(np.shape(leaf)[batch_axes:] for leaf in leaves)
        dtype = dtype if dtype == np.float64 else np.dtype(np.float32)
        return cls(structure, shapes, dtype, carried)

    @property
    def flat(self) -> jax.ShapeDtypeStruct:
        """The shape and type of a flat position."""
        return jax.ShapeDtypeStruct((self.dim,), self.dtype)

    @property
    def dim(self) -> int:
        """The number of entries in all leaves."""
        return sum(map(math.prod, self.shapes))

    @property
    def plain(self) -> "Layout":
        """This layout with no bounds or periods, as for a gradient or a scale."""
        return dataclasses.replace(self, bounds=None, periods=None)

    @property
    def angles(self) -> np.ndarray:
        """Marks the entries that have a period."""
        return self.periods.angles if self.periods else np.zeros(self.dim, bool)

    def within(self, bounds: Bounds | None) -> "Layout":
        """Return this layout with other bounds, or with none."""
        return dataclasses.replace(self, bounds=bounds)

    def ravel(self, position: Position, batch_axes: int = 0) -> Numbers:
        """Join the leaves into an array of shape `(*batch, dim)`."""
        flat = ravel(position, self.dtype, batch_axes)
        flat = self.periods.wrap(flat) if self.periods else flat
        return self.bounds.backward(flat) if self.bounds else flat

    def unravel(self, flat: Numbers) -> Position:
        """Split an array of shape `(*batch, dim)` into the position's leaves."""
        flat = self.bounds.forward(flat) if self.bounds else flat
        flat = self.periods.wrap(flat) if self.periods else flat
        # The gradient of a split is one concatenation. That of slices is a sum of padded copies,
        # which XLA does not vectorise on a CPU.
        ends = list(itertools.accumulate(map(math.prod, self.shapes[:-1])))
        parts = array_module(flat).split(flat, ends, axis=-1) if ends else [flat]
        leaves = [a.reshape(flat.shape[:-1] + s) for a, s in zip(parts, self.shapes, strict=True)]
        for place, leaf in self.carried.items():
            leaves.insert(place, leaf)
        return jax.tree.unflatten(self.structure, leaves)

    def leaf_names(self, of_model: bool = False) -> list[str]:
        """Name each leaf by its path: `"x"` for a bare array, `"layer.w"` in nested dicts.

        A list's leaves are `"x.0"` and so on, but a model's variables keep their own names.
        """
        tree = jax.tree.unflatten(self.structure, range(self.structure.num_leaves))
        names: list[str] = []
        for path, index in jax.tree.leaves_with_path(tree):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            if not name or (name[0].isdigit() and not of_model):
                name = f"x.{name}".rstrip(".")
            if index not in self.carried:
                names.append(f"{name}_{index}" if name in names else name)
        return names

    def entry_names(self, labels: Labels | None = None) -> list[str]:
        """Name each of the `dim` entries, as in `"w[0, 1]"`. A model passes its `labels`."""
        names = []
        for name, shape in zip(self.leaf_names(labels is not None), self.shapes, strict=True):
            given = (labels or {}).get(name, ())
            axes = [[*map(str, range(size))] for size in shape]
            for axis, own in zip(axes, given, strict=False):
                if len(own) == len(axis):  # An unconstrained simplex is shorter.
                    axis[:] = map(str, own)
            indices = itertools.product(*axes)
            names += [f"{name}[{', '.join(index)}]" if index else name for index in indices]
        return names


def _size(leaf: PyTree, batch_axes: int) -> int:
    """Return the entries of a leaf. Of chains and draws, only the draws may be none."""
    shape = np.shape(leaf)
    return math.prod(shape[:1] + shape[2:] if batch_axes == 2 else shape)


def ravel(tree: PyTree, dtype: DTypeLike, batch_axes: int = 0) -> Numbers:
    """Join the sampled leaves of `tree` on one last axis."""
    xp = array_module(tree)
    leaves = [xp.asarray(leaf, dtype) for leaf in sampled_leaves(tree)]
    flat = [x.reshape(*x.shape[:batch_axes], math.prod(x.shape[batch_axes:])) for x in leaves]
    return flat[0] if len(flat) == 1 else xp.concatenate(flat, axis=-1)


def sampled_leaves(tree: PyTree) -> list[PyTree]:
    """Return the leaves that are sampled, and not just carried along."""
    return list(itertools.compress(jax.tree.leaves(tree), _sampled(tree)))


def _sampled(tree: PyTree) -> list[bool]:
    """Mark the real numbers or, in an Equinox module that holds more, only the float arrays.

    Flax's own kinds of state, such as `BatchStat` and `RngCount`, are not marked.
    """

    def kinds_from(package: str, node: PyTree) -> set[str]:
        return {base.__name__ for base in type(node).__mro__ if base.__module__.startswith(package)}

    def is_module(node: PyTree) -> bool:
        return bool(kinds_from("equinox.", node))

    def is_state(node: PyTree) -> bool:
        kinds = kinds_from("flax.nnx.", node)
        return "Variable" in kinds and not kinds.isdisjoint(_FLAX_STATE)

    def holds(leaf: PyTree, *kinds: type) -> bool:
        dtype = getattr(leaf, "dtype", type(leaf) if isinstance(leaf, int | float) else object)
        return any(jnp.issubdtype(dtype, kind) for kind in kinds)

    marks = []
    for node in jax.tree.leaves(tree, is_leaf=lambda node: is_module(node) or is_state(node)):
        leaves = jax.tree.leaves(node)
        if is_state(node):
            marks += [False] * len(leaves)
        elif is_module(node) and not all(holds(leaf, jnp.floating) for leaf in leaves):
            marks += [hasattr(leaf, "dtype") and holds(leaf, jnp.floating) for leaf in leaves]
        else:
            marks += [holds(leaf, jnp.floating, jnp.integer, bool) for leaf in leaves]
    return marks
