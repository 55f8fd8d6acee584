"""The user's potential with its data, and the user's observables."""

import contextlib
import dataclasses
import functools
import traceback
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._checks import is_traced
from jax_plmc._space import Layout, pulled_back
from jax_plmc._tracing import Code, Traced, first_places, freeze, thaw, trace
from jax_plmc._types import Foreign, Numbers, Position, PyTree, Scalar, Unchecked

Function: TypeAlias = Callable[..., PyTree]
Observables: TypeAlias = Mapping[str, Callable[[Position], PyTree]]

_FOR_FLOAT64 = "_written_for_float64"


def written_for_float64(function: Function) -> Function:
    """Mark a potential, so that any run of it in float32 is compared with float64."""
    setattr(function, _FOR_FLOAT64, True)
    return function


class _Reader(NamedTuple):
    """A traced function, less its data."""

    code: Code
    places: tuple[int, ...]  # Of its data among the energy's.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Energy:
    """A potential at one moment, as two functions of a flat position that share their data.

    A large array is one leaf however often they read it, so that a device holds it once.
    """

    data: list[Numbers]
    readers: tuple[_Reader, _Reader] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, value: Traced, value_and_gradient: Traced) -> "Energy":
        """Join two traces."""
        read = [*value.data, *value_and_gradient.data]
        kept, places = np.unique(np.array(first_places(read), int), return_inverse=True)
        first, second = (tuple(part.tolist()) for part in np.split(places, [len(value.data)]))
        readers = _Reader(value.code, first), _Reader(value_and_gradient.code, second)
        return cls([read[i] for i in kept], readers)

    @functools.cached_property
    def value(self) -> Traced:
        return self._with_data(self.readers[0])

    @functools.cached_property
    def value_and_gradient(self) -> Traced:
        return self._with_data(self.readers[1])

    def replacing(self, old: list[Numbers], new: list[Numbers]) -> "Energy":
        """Return the energy with each large array that is in `old` taken from `new`."""
        choices = [*new, *self.data]
        places = first_places([*old, *self.data])[len(old) :]
        return dataclasses.replace(self, data=[choices[i] for i in places])

    def _with_data(self, reader: _Reader) -> Traced:
        return Traced([self.data[i] for i in reader.places], reader.code)


@jax.tree_util.register_pytree_node_class
class Potential:
    """`function(position, *args)`. It copies nothing, so each call sees its data as it then is."""

    def __init__(self, function: Function, args: PyTree = ()) -> None:
        if not callable(function):
            raise TypeError(f"potential must be a function of the position; got {function!r}.")
        if type(args) not in (tuple, list):
            raise TypeError(f"args must be a tuple; got {type(args).__name__}. Write args=(data,).")
        self._given: PyTree = function, tuple(args)
        self._frozen: PyTree = None  # Takes its place once JAX has had the leaves.

    def _parts(self) -> PyTree:
        return freeze(self._given) if self._given else self._frozen

    @property
    def written_for_float64(self) -> bool:
        """Whether its formulas take no care of float32's range."""
        return hasattr(thaw(self._parts())[0], _FOR_FLOAT64)

    def trace(self, layout: Layout) -> Energy:
        """Trace U, and then its gradient."""

        def function(x: Array, parts: PyTree) -> Scalar:
            function, args = thaw(parts)

            def in_own_variables(flat: Numbers) -> Array:
                return _checked_scalar(function(layout.within(None).unravel(flat), *args))

            return pulled_back(in_own_variables, layout.bounds)(x)

        value, parts = self._trace_value(function, layout)
        with contextlib.suppress(jax.errors.UnexpectedTracerError):
            both = _differentiated(lambda x, u: u(x), layout, value, numbers=False)
            if not _has_new_tracer(both, value):
                return Energy.of(value, both)
        # A custom derivative closes over values of the first trace, so it needs a trace of its own.
        return Energy.of(value, _differentiated(function, layout, parts, numbers=True))

    def _trace_value(self, value: Function, layout: Layout) -> tuple[Traced, PyTree]:
        """Pass tables and their columns as they are or, if that fails, as arrays."""
        try:
            return trace(value, layout.flat, self._parts()), self._parts()
        except Exception as error:
            function, args = thaw(self._parts())
            for convert in (_columns, _array) if any(map(_is_table, jax.tree.leaves(args))) else ():
                try:
                    plain = jax.tree.map(lambda a, f=convert: f(a) if _is_table(a) else a, args)
                    parts = freeze((function, plain))
                    return trace(value, layout.flat, parts), parts
                except Exception:  # The first error is the one in the user's own terms.
                    continue
            frames = traceback.extract_tb(error.__traceback__)
            if "pandas" in str(error) + "".join(frame.filename for frame in frames):
                error.add_note("JAX cannot compute with a pandas object. Call .to_numpy() on it.")
            raise

    def tree_flatten(self) -> tuple[tuple[PyTree], None]:
        """Give JAX the numbers and arrays in `args`."""
        return (self._parts(),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[PyTree]) -> "Potential":
        """Rebuild without checks, since JAX passes placeholders."""
        potential = object.__new__(cls)
        potential._given, potential._frozen = None, children[0]
        return potential


def _differentiated(function: Function, layout: Layout, inputs: PyTree, numbers: bool) -> Traced:
    """Trace a value and its gradient: in reverse mode or, where that fails, in forward mode."""
    try:
        return trace(jax.value_and_grad(function), layout.flat, inputs, numbers)
    except (ValueError, NotImplementedError):  # As for a while loop.
        both = function, jax.jacfwd(function)
        return trace(lambda *at: tuple(f(*at) for f in both), layout.flat, inputs, numbers)


def _has_new_tracer(gradient: Traced, value: Traced) -> bool:
    known = set(map(id, value.data))
    return is_traced([leaf for leaf in gradient.data if id(leaf) not in known])


def trace_observables(observables: Observables | None, layout: Layout) -> Traced:
    """Return one function from a flat position to all the observables, as floats."""
    functions = {} if observables is None else observables
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise TypeError(f"observables must map names to functions; got {observables!r}.")

    def observe(x: Array, _: PyTree) -> PyTree:
        values = {name: function(layout.unravel(x)) for name, function in functions.items()}
        with jax.numpy_dtype_promotion("standard"):
            return jax.tree.map(lambda v: jnp.asarray(v, jnp.result_type(v, layout.dtype)), values)

    return trace(observe, layout.flat)


def _checked_scalar(value: Unchecked) -> Array:
    if not isinstance(value, jax.Array | float) or jnp.shape(value) != ():
        got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(
            f"The potential must return a scalar, but it returned {got}. "
            "Sum its terms, as in jnp.sum(x**4) / 4."
        )
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(f"The potential must return a real float; got {jnp.result_type(value)}.")
    return jnp.asarray(value)


def _is_table(value: object) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, np.ndarray | np.generic | Array)


def _array(table: Foreign) -> np.ndarray:
    return np.asarray(table)


class _Columns(dict[str, np.ndarray]):
    """A data frame's columns as arrays, by key or by attribute."""

    def __getattr__(self, name: str) -> np.ndarray:
        return self[name] if name in self else super().__getattribute__(name)


def _columns(table: Foreign) -> PyTree:
    if not hasattr(table, "columns"):
        return _array(table)
    return _Columns({name: _array(table[name]) for name in table.columns})
