"""The user's `bounds` and `period`, checked and spread over the entries of a position."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._checks import is_traced
from jax_plmc._space.bounds import Bounds
from jax_plmc._space.layout import Layout, sampled_leaves
from jax_plmc._space.periods import Periods
from jax_plmc._types import Foreign, Numbers, Position, Unchecked

_FORM = "bounds is (lower, upper), and not a pair for each entry as in SciPy"


class Period(NamedTuple):
    """The user's `period` as a hashable value, so that equal ones share a compiled program."""

    structure: Foreign
    leaves: tuple[tuple[tuple[int, ...], tuple[float, ...]], ...]  # Shapes and values.

    @classmethod
    def of(cls, period: Unchecked) -> "Period | None":
        """Check it, as far as that needs no position."""
        if is_traced(period):
            raise TypeError(
                "period must be static under jit, vmap and grad. Give it as numbers or as NumPy's "
                "arrays, and not as an argument of the transformed function."
            )
        leaves, structure = jax.tree.flatten(period)
        arrays = list(map(np.asarray, leaves))
        if any(array.dtype.kind not in "fiu" for array in arrays):
            raise TypeError(
                "period must be a number, such as 2 * np.pi, or a pytree like the position with "
                f"None where an entry is no angle; got period={period!r}."
            )
        if not all((array > 0).all() for array in arrays):
            raise ValueError(
                "period must be positive, or None or inf where an entry is no angle; got "
                f"period={period!r}."
            )
        described = tuple((array.shape, tuple(array.ravel().tolist())) for array in arrays)
        return cls(structure, described) if leaves else None

    @property
    def given(self) -> Unchecked:
        """The pytree, as the user wrote it."""
        leaves = [
            np.reshape(values, shape) if shape else values[0] for shape, values in self.leaves
        ]
        return jax.tree.unflatten(self.structure, leaves)


def with_period(layout: Layout, period: Period | None) -> Layout:
    """Return the layout with the period of each entry."""
    if period is None:
        return layout
    lengths = _spread(period.given, layout, np.inf, "period", "Use None for what is no angle")
    angles = np.isfinite(lengths)
    if layout.bounds and not layout.bounds.traced:
        for entry in np.flatnonzero(angles & (layout.bounds.units(layout.dtype) > 0)):
            raise ValueError(
                f"{layout.entry_names()[entry]} has both bounds and a period, but a circle has no "
                "ends. Give it None in one of them."
            )
    periods = Periods(tuple(np.where(angles, lengths, 0).tolist()))
    return dataclasses.replace(layout, periods=periods) if angles.any() else layout


def check_pair(bounds: Unchecked) -> None:
    """Refuse bounds that are no pair."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair; got {bounds!r}. Note that {_FORM}.")


def flat_bounds(bounds: Unchecked, layout: Layout, x: Numbers) -> tuple[Bounds, dict[str, str]]:
    """Return the bounds of each entry and, if they can be read in two ways, the words for that.

    `x` has the flat starts, which must lie inside them.
    """
    check_pair(bounds)
    words = "Each of the bounds", f"Note that {_FORM}"
    lower = _spread(bounds[0], layout, -np.inf, *words)
    upper = _spread(bounds[1], layout, np.inf, *words)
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
    if pairs is None:
        return flat, {}
    list_of_tuples = isinstance(bounds, list) and isinstance(bounds[0], tuple)
    fits = not is_traced(x) and bool(np.all((pairs[0] <= x) & (x <= pairs[1])))
    doubt = {"given": repr(bounds), "taken": _written(np.array([lower, upper])), "hint": hint}
    return flat, doubt if list_of_tuples or fits else {}


def released(x: Numbers, layout: Layout) -> Numbers:
    """Return flat positions as the free variables of a layout's bounds, and in one period."""
    x = layout.periods.wrap(x) if layout.periods else x
    if layout.bounds is None:
        return x
    _check_inside(x, layout, layout.bounds)
    return layout.bounds.backward(x)


def _spread(given: Unchecked, layout: Layout, none: float, name: str, hint: str) -> np.ndarray:
    xp, position = array_module(given), layout.plain.unravel(np.zeros(layout.dim))

    def fill(value: Unchecked, part: Position) -> np.ndarray:
        value = jax.tree.map(lambda v: none if v is None else v, value, is_leaf=lambda v: v is None)
        values = [
            xp.broadcast_to(xp.asarray(value), np.shape(leaf)).ravel()
            for leaf in sampled_leaves(part)
        ]
        return xp.concatenate([np.empty(0), *values], dtype=float)

    try:
        if jax.tree_util.treedef_is_leaf(layout.structure):  # A list is then an array.
            return fill(given, position)
        filled = jax.tree.map(fill, given, position, is_leaf=lambda value: value is None)
        return xp.concatenate(jax.tree.leaves(filled))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be a number, or a pytree shaped like the position, "
            f"{jax.tree.map(np.shape, position)}; got {given!r}. {hint}."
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
