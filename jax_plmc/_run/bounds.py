"""The user's `bounds`, checked and spread over the entries of a position."""

import jax
import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._checks import is_traced
from jax_plmc._findings import Findings, finding
from jax_plmc._space import Bounds, Layout, sampled_leaves
from jax_plmc._types import Numbers, Position, Unchecked

_FORM = "bounds is (lower, upper), and not a pair for each entry as in SciPy"


def flat_bounds(bounds: Unchecked, layout: Layout, x: Numbers) -> tuple[Bounds, Findings]:
    """Return the bounds of each entry. `x` has the flat starts, which must lie inside them."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair; got {bounds!r}. Note that {_FORM}.")
    lower, upper = _spread(bounds[0], layout, -np.inf), _spread(bounds[1], layout, np.inf)
    if is_traced((lower, upper)):  # A start outside them is then flagged as not finite.
        return Bounds.of(lower, upper), {}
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
    flat = Bounds.of(lower, upper)
    _check_inside(x, layout, flat, hint)
    list_of_tuples = isinstance(bounds, list) and isinstance(bounds[0], tuple)
    if pairs is None:
        return flat, {}
    fits = not is_traced(x) and bool(np.all((pairs[0] <= x) & (x <= pairs[1])))
    words = {"given": repr(bounds), "taken": _written(np.array([lower, upper])), "hint": hint}
    return flat, {"ambiguous_bounds": finding(list_of_tuples or fits, **words)}


def released(x: Numbers, layout: Layout) -> Numbers:
    """Return flat positions as the free variables of a layout's bounds."""
    if layout.bounds is None:
        return x
    _check_inside(x, layout, layout.bounds)
    return layout.bounds.backward(x)


def _spread(side: Unchecked, layout: Layout, none: float) -> np.ndarray:
    xp, position = array_module(side), layout.unravel(np.zeros(layout.dim))

    def fill(bound: Unchecked, part: Position) -> np.ndarray:
        bound = jax.tree.map(lambda b: none if b is None else b, bound, is_leaf=lambda b: b is None)
        values = [
            xp.broadcast_to(xp.asarray(bound), np.shape(leaf)).ravel()
            for leaf in sampled_leaves(part)
        ]
        return xp.concatenate([np.empty(0), *values], dtype=float)

    try:
        if jax.tree_util.treedef_is_leaf(layout.structure):  # A list is then an array.
            return fill(side, position)
        filled = jax.tree.map(fill, side, position, is_leaf=lambda bound: bound is None)
        return xp.concatenate(jax.tree.leaves(filled))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"Each of the bounds must be a number, or a pytree shaped like the position, "
            f"{jax.tree.map(np.shape, position)}; got {side!r}. Note that {_FORM}."
        ) from error


def _as_pairs(bounds: Unchecked) -> np.ndarray | None:
    """Return (lower, upper) as SciPy would read them, if that gives a box. Arrays are no pairs."""
    if not all(isinstance(p, tuple | list) and np.shape(p) == (2,) for p in bounds):
        return None
    box = np.array(bounds, float).T  # None becomes NaN.
    box = np.where(np.isnan(box), [[-np.inf], [np.inf]], box)
    return box if np.all(box[0] < box[1]) else None


def _written(box: np.ndarray) -> str:
    sides = (", ".join(f"{value:g}".replace("inf", "np.inf") for value in side) for side in box)
    return "bounds=(np.array([{}]), np.array([{}]))".format(*sides)


def _check_inside(x: Numbers, layout: Layout, bounds: Bounds, hint: str = "") -> None:
    if is_traced(x) or bounds.traced:
        return
    with np.errstate(over="ignore"):
        lower, upper = np.array([bounds.lower, bounds.upper], layout.dtype)
    for chain, entry in np.argwhere((x < lower) | (x > upper)):
        raise ValueError(
            f"start is outside the bounds: {layout.entry_names()[entry]}={x[chain, entry]:g} is "
            f"not in [{lower[entry]:g}, {upper[entry]:g}]. Start inside them.{hint}"
        )
