"""A function of many leaves, rewritten so that like operations on them become one.

Tracing and compilation take a time in proportion to the operations, and a loop over the leaves
repeats each for every leaf. Operations of the same kind at the same depth do not depend on each
other, so `vmap` can apply them to their stacked operands at once.
"""

import collections
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jax_plmc._checks import is_traced
from jax_plmc._jaxprs import as_function, bodies, equations_in
from jax_plmc._tracing import Traced, trace
from jax_plmc._types import Foreign, Numbers, PyTree

_MANY = 8  # Like operations, or terms of a sum.
_WORTHWHILE = 3  # Times fewer operations. The gathers make each step a little slower.
_SIGNS = {"add": (1, 1), "sub": (1, -1)}
_BRANCHES = "cond", "while"  # `vmap` would take the branch that the data rule out.


class _Row(NamedTuple):
    """A value that is held in a stack."""

    stack: Numbers
    number: int


class _Sum(NamedTuple):
    """A long chain of additions, whose terms would otherwise each have another depth."""

    invars: list[Foreign]
    signs: list[int]
    outvars: list[Foreign]


def stacked(function: Traced) -> Traced | None:
    """Return the same function, up to rounding, if far fewer operations can compute it."""
    jaxpr = function.code.jaxpr
    if jaxpr.effects or function.calls_back:
        return None

    def evaluate(x: Numbers, _: PyTree) -> PyTree:
        values = _Values(jaxpr, [*function.data, x])
        for group in _groups(_with_sums(jaxpr)):
            values.compute(group)
        return jax.tree.unflatten(function.code.output, map(values.whole, jaxpr.outvars))

    x = jaxpr.invars[-1].aval
    short = trace(evaluate, jax.ShapeDtypeStruct(x.shape, x.dtype))
    return short if _WORTHWHILE * len(short.code.jaxpr.eqns) < len(jaxpr.eqns) else None


def _with_sums(jaxpr: Foreign) -> list[Foreign]:
    """Return the operations, with a `_Sum` for each long chain of additions."""
    reads = [atom for equation in jaxpr.eqns for atom in equation.invars]
    uses = collections.Counter(map(id, [*reads, *jaxpr.outvars]))
    additions = {id(e.outvars[0]): e for e in jaxpr.eqns if _is_addition(e)}
    inner = {key: equation for key, equation in additions.items() if uses[key] == 1}

    steps = []
    absorbed = set[int]()
    for equation in reversed(jaxpr.eqns):
        if id(equation) in absorbed:
            continue
        if _is_addition(equation):
            whole, parts = _sum_ending_in(equation, inner)
            if len(whole.invars) >= _MANY:
                absorbed.update(map(id, parts))
                steps.append(whole)
                continue
        steps.append(equation)
    return steps[::-1]


def _is_addition(equation: Foreign) -> bool:
    if equation.primitive.name not in _SIGNS:
        return False
    result = equation.outvars[0].aval
    alike = all(atom.aval.shape == result.shape for atom in equation.invars)
    return alike and jnp.issubdtype(result.dtype, jnp.floating)


def _sum_ending_in(last: Foreign, inner: dict[int, Foreign]) -> tuple[_Sum, list[Foreign]]:
    """Follow the additions that nothing else reads. Return their sum, and the additions."""
    whole = _Sum([], [], last.outvars)
    parts = [(last, 1)]
    for equation, sign in parts:  # It grows on the way.
        for atom, own in zip(equation.invars, _SIGNS[equation.primitive.name], strict=True):
            if id(atom) in inner:
                parts.append((inner[id(atom)], sign * own))
            else:
                whole.invars.append(atom)
                whole.signs.append(sign * own)
    return whole, [equation for equation, _ in parts]


def _groups(steps: list[Foreign]) -> Iterator[list[Foreign]]:
    """Yield the steps in an order that computes each operand first, with like ones together."""
    depths = dict[int, int]()
    groups = collections.defaultdict(list)
    for step in steps:
        depth = 1 + max((depths.get(id(atom), 0) for atom in step.invars), default=0)
        depths.update(dict.fromkeys(map(id, step.outvars), depth))
        groups[depth, _kind(step)].append(step)
    for key in sorted(groups, key=lambda key: key[0]):
        group = groups[key]
        yield from [group] if len(group) >= _MANY else ([step] for step in group)


def _kind(step: Foreign) -> Hashable:
    """Return what like steps share. Inner functions must be the very same objects."""
    if isinstance(step, _Sum):
        return len(step.invars), tuple(step.signs), step.outvars[0].aval
    inner = (e for body in bodies(step) for e, _ in equations_in(body))
    if any(e.primitive.name in _BRANCHES for e in (step, *inner)):
        return id(step)
    return step.primitive, tuple(step.params.items()), tuple(atom.aval for atom in step.invars)


class _Values:
    """The values of a trace's variables, each by itself or as a row."""

    def __init__(self, jaxpr: Foreign, arguments: list[Numbers]) -> None:
        self._jaxpr = jaxpr
        self._known: dict[Foreign, Foreign] = dict(zip(jaxpr.invars, arguments, strict=True))

    def compute(self, group: list[Foreign]) -> None:
        """Take like steps."""
        first = group[0]
        if len(group) > 1:
            self._compute_together(group)
        elif isinstance(first, _Sum):
            self._known[first.outvars[0]] = self._total(first)
        elif first.primitive.name == "split" and first.invars[0].aval.ndim == 1:
            self._split(first)
        else:
            results = as_function(first, self._jaxpr)(*map(self.whole, first.invars))
            self._known.update(zip(first.outvars, results, strict=True))

    def whole(self, atom: Foreign) -> Numbers:
        """Return a value by itself."""
        value = self._read(atom)
        return value.stack[value.number] if isinstance(value, _Row) else value

    def _read(self, atom: Foreign) -> Foreign:
        aval = atom.aval
        if isinstance(atom, Literal):
            return np.asarray(atom.val, aval.dtype)
        return self._known[atom]

    def _compute_together(self, group: list[Foreign]) -> None:
        first = group[0]
        group = sorted(group, key=self._place)  # Most operands then need no gather.
        columns = list(zip(*(step.invars for step in group), strict=True))
        shared = [all(atom is column[0] for atom in column) for column in columns]
        operands = [
            self.whole(column[0]) if same else self._stack(column)
            for column, same in zip(columns, shared, strict=True)
        ]

        def add(*terms: Numbers) -> list[Foreign]:
            return [sum(t if s > 0 else -t for t, s in zip(terms, first.signs, strict=True))]

        function = add if isinstance(first, _Sum) else as_function(first, self._jaxpr)
        axes = [None if same else 0 for same in shared]
        results = jax.vmap(function, axes, axis_size=len(group))(*operands)
        for number, step in enumerate(group):
            rows = (_Row(stack, number) for stack in results)
            self._known.update(zip(step.outvars, rows, strict=True))

    def _place(self, step: Foreign) -> list[int]:
        return [value.number for value in map(self._read, step.invars) if isinstance(value, _Row)]

    def _stack(self, atoms: Sequence[Foreign]) -> Numbers:
        """Return these values on a leading axis."""
        values = list(map(self._read, atoms))
        if not any(isinstance(value, _Row) for value in values):
            dtype = atoms[0].aval.dtype
            on_host = not is_traced(values) and not jnp.issubdtype(dtype, jax.dtypes.prng_key)
            return np.array(values, dtype) if on_host else jnp.stack(values)

        stacks = list[Numbers]()
        starts = dict[int, int]()
        rows = []
        for value in values:
            stack, number = value if isinstance(value, _Row) else (jnp.asarray(value)[None], 0)
            if id(stack) not in starts:
                starts[id(stack)] = sum(map(len, stacks))
                stacks.append(stack)
            rows.append(starts[id(stack)] + number)
        return _taken(jnp.concatenate(stacks) if len(stacks) > 1 else stacks[0], np.array(rows))

    def _total(self, step: _Sum) -> Numbers:
        alike = collections.defaultdict(list)
        for atom, sign in zip(step.invars, step.signs, strict=True):
            value = self._read(atom)
            source = id(value.stack) if isinstance(value, _Row) else None
            alike[source, sign].append(atom)
        total: Numbers = np.zeros((), step.outvars[0].aval.dtype)
        for (source, sign), atoms in alike.items():
            if source is not None:
                atoms.sort(key=lambda atom: self._read(atom).number)
            part = jnp.sum(self._stack(atoms), axis=0)
            total = jax.lax.add(total, part) if sign > 0 else jax.lax.sub(total, part)
        return total

    def _split(self, equation: Foreign) -> None:
        """Cut a vector into one stack for each size of its parts."""
        sizes = np.array([variable.aval.size for variable in equation.outvars])
        by_size = np.argsort(np.repeat(sizes, sizes), stable=True)
        vector = _taken(jnp.asarray(self.whole(equation.invars[0])), by_size)
        distinct, counts = np.unique(sizes, return_counts=True)
        pieces = jnp.split(vector, np.cumsum(distinct * counts)[:-1].tolist())
        for piece, size, count in zip(pieces, distinct, counts, strict=True):
            stack = piece.reshape(count, size)
            for number, place in enumerate(np.flatnonzero(sizes == size)):
                self._known[equation.outvars[place]] = _Row(stack, number)


def _taken(stack: Numbers, rows: np.ndarray) -> Numbers:
    """Return some rows, as a slice where they are in order."""
    if not len(rows) or np.all(np.diff(rows) == 1):
        return stack if len(rows) == len(stack) else stack[rows[0] : rows[-1] + 1]
    unique = len(np.unique(rows)) == len(rows)
    return jnp.asarray(stack).at[rows].get(mode="promise_in_bounds", unique_indices=unique)
