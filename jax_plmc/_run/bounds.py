"""The user's `bounds`, checked and spread over the entries of a position."""

from typing import Any

import jax
import numpy as np

from jax_plmc._bounds import Bounds
from jax_plmc._checks import is_traced, warn
from jax_plmc._positions import Layout, array_module, sampled_leaves

_FORM = "bounds is (lower, upper), and not a pair for each entry as in SciPy"


def flat_bounds(bounds: Any, layout: Layout, x: np.ndarray) -> Bounds:
    """Return the bounds of each entry. `x` has the flat starts, which must lie inside them."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair; got {bounds!r}. Note that {_FORM}.")
    lower, upper = _spread(bounds[0], layout, -np.inf), _spread(bounds[1], layout, np.inf)
    pairs = _as_pairs(bounds) if layout.dim == 2 else None
    if pairs is not None and np.array_equal(pairs, [lower, upper]):
        pairs = None
    hint = "" if pairs is None else f" Note that {_FORM}: for that box, write {_written(pairs)}."
    for entry in np.flatnonzero(~(lower.astype(layout.dtype) < upper.astype(layout.dtype))):
        raise ValueError(
            f"bounds must be (lower, upper) with lower < upper; got "
            f"({lower[entry]:g}, {upper[entry]:g}) for {layout.entry_names()[entry]}, in "
            f"{layout.dtype}. Use ±inf for no bound.{hint}"
        )
    flat = Bounds(tuple(lower.tolist()), tuple(upper.tolist()))
    _check_inside(x, layout, flat, hint)
    list_of_tuples = isinstance(bounds, list) and isinstance(bounds[0], tuple)
    if pairs is not None and (list_of_tuples or np.all((pairs[0] <= x) & (x <= pairs[1]))):
        warn(
            f"bounds={bounds!r} can be read in two ways, and is taken as "
            f"{_written(np.array([lower, upper]))}; pass that to say so.{hint}"
        )
    return flat


def released(x: Any, layout: Layout) -> Any:
    """Return flat positions as the free variables of a layout's bounds."""
    if layout.bounds is None:
        return x
    _check_inside(x, layout, layout.bounds)
    return layout.bounds.release(x, array_module(x))


def _spread(side: Any, layout: Layout, none: float) -> np.ndarray:
    position = layout.unravel(np.zeros(layout.dim))

    def fill(bound: Any, part: Any) -> np.ndarray:
        bound = jax.tree.map(lambda b: none if b is None else b, bound, is_leaf=lambda b: b is None)
        values = [np.broadcast_to(bound, np.shape(leaf)).ravel() for leaf in sampled_leaves(part)]
        return np.concatenate([[], *values], dtype=float)

    try:
        if jax.tree_util.treedef_is_leaf(layout.structure):  # A list is then an array.
            return fill(side, position)
        filled = jax.tree.map(fill, side, position, is_leaf=lambda bound: bound is None)
        return np.concatenate(jax.tree.leaves(filled))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"Each of the bounds must be a number, or a pytree shaped like the position, "
            f"{jax.tree.map(np.shape, position)}; got {side!r}. Note that {_FORM}."
        ) from error


def _as_pairs(bounds: Any) -> np.ndarray | None:
    """Return (lower, upper) as SciPy would read them, if that gives a box. Arrays are no pairs."""
    if not all(isinstance(p, tuple | list) and np.shape(p) == (2,) for p in bounds):
        return None
    box = np.array(bounds, float).T  # None becomes NaN.
    box = np.where(np.isnan(box), [[-np.inf], [np.inf]], box)
    return box if np.all(box[0] < box[1]) else None


def _written(box: np.ndarray) -> str:
    sides = (", ".join(f"{value:g}".replace("inf", "np.inf") for value in side) for side in box)
    return "bounds=(np.array([{}]), np.array([{}]))".format(*sides)


def _check_inside(x: Any, layout: Layout, bounds: Bounds, hint: str = "") -> None:
    with np.errstate(over="ignore"):
        lower, upper = np.array([bounds.lower, bounds.upper], layout.dtype)
    for chain, entry in () if is_traced(x) else np.argwhere((x < lower) | (x > upper)):
        raise ValueError(
            f"start is outside the bounds: {layout.entry_names()[entry]}={x[chain, entry]:g} is "
            f"not in [{lower[entry]:g}, {upper[entry]:g}]. Start inside them.{hint}"
        )
