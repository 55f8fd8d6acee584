"""Let functions and other non-arrays ride in a pytree, as part of its structure."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_static
class Static:
    """A value that a compiled program is specialised to. Unhashable values compare by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = value
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def freeze(tree: Any) -> Any:
    """Keep the numbers and arrays of `tree` as leaves, and hide flags and all else in `Static`."""

    def leaf(value: Any) -> Any:
        if isinstance(value, numbers.Number | jax.Array) and not isinstance(value, bool):
            return value
        return jnp.asarray(value) if isinstance(value, np.ndarray | np.generic) else Static(value)

    return jax.tree.map(leaf, tree)


def thaw(tree: Any) -> Any:
    """Undo `freeze`."""
    return jax.tree.map(
        lambda node: node.value if isinstance(node, Static) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Static),
    )
