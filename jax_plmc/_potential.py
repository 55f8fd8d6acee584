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
from jax_plmc._context import (
    FIXED,
    Context,
    FromGradient,
    Varies,
    in_context,
    per_step_in,
    variation_of,
)
from jax_plmc._rewrites import in_blocks, needs_blocks, stacked, with_quick_slopes
from jax_plmc._space import Layout, pulled_back, ravel, sampled_leaves
from jax_plmc._tracing import Code, Traced, first_places, freeze, thaw, trace
from jax_plmc._types import Foreign, Numbers, Position, PyTree, Scalar, Unchecked

Function: TypeAlias = Callable[..., PyTree]
Observables: TypeAlias = Mapping[str, Callable[[Position], PyTree]]

_FOR_FLOAT64 = "_written_for_float64"
_MANY_LEAVES = 32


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

    Attributes:
        varies: If it does, each function's first data are a `Context`, which `at` sets.
        has_value: If not, the value is a stand-in that is finite where the gradient is.
    """

    data: list[Numbers]
    readers: tuple[_Reader, ...] = dataclasses.field(metadata={"static": True})
    varies: Varies = dataclasses.field(default=FIXED, metadata={"static": True})
    has_value: bool = dataclasses.field(default=True, metadata={"static": True})

    @classmethod
    def of(
        cls, value: Traced, both: Traced, as_written: Traced | None = None, **kind: PyTree
    ) -> "Energy":
        """Join the value, and the value with its gradient."""
        as_written = as_written or value
        traces = [value, both]
        if needs_blocks(value.code.jaxpr.invars[-1].aval.size):
            traces = list(map(in_blocks, traces))
        if traces[0] is not as_written:
            traces.append(as_written)
        read = [array for function in traces for array in function.data]
        kept, places = np.unique(np.array(first_places(read), int), return_inverse=True)
        parts = np.split(places, np.cumsum([len(function.data) for function in traces])[:-1])
        pairs = zip(traces, parts, strict=True)
        readers = tuple(_Reader(function.code, tuple(part.tolist())) for function, part in pairs)
        return cls([read[i] for i in kept], readers, **kind)

    @functools.cached_property
    def value(self) -> Traced:
        return self._with_data(self.readers[0])

    @functools.cached_property
    def value_and_gradient(self) -> Traced:
        return self._with_data(self.readers[1])

    @property
    def as_written(self) -> Traced:
        """The value before any operations were rewritten, by which a checkpoint knows it."""
        return self._with_data(self.readers[2]) if len(self.readers) > 2 else self.value

    @property
    def exact(self) -> bool:
        """Whether it is one fixed U."""
        return self.has_value and not self.varies

    def at(self, context: Context) -> "Energy":
        """Return the potential as one step of one chain sees it."""
        data: list[PyTree] = list(self.data)
        for reader in self.readers if self.varies else ():
            for place, part in zip(reader.places, context, strict=False):
                data[place] = part
        return dataclasses.replace(self, data=data)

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

    @property
    def has_value(self) -> bool:
        return not isinstance(thaw(self._parts())[0], FromGradient)

    @property
    def per_step(self) -> bool:
        """Whether an argument changes from step to step."""
        return bool(per_step_in(self._parts()[1]))

    def require_exact(self, needer: str) -> None:
        """Refuse, for something that needs one fixed U, a target that has none."""
        if self.has_value and not self.per_step:
            return
        lack = "PerStep or minibatches change it" if self.has_value else "from_gradient has none"
        raise ValueError(
            f"{needer} needs the exact value of one fixed potential, but {lack}. Use run with a "
            "kernel that has no Metropolis test, such as plmc or projected_kinetic, and check its "
            "step with estimate_bias."
        )

    def trace(self, layout: Layout) -> Energy:
        """Trace U, and then its gradient."""
        function = functools.partial(_value if self.has_value else _gradient, layout)
        first, inputs = self._first_trace(function, layout)
        varies = variation_of(first.code.jaxpr) if inputs.context else FIXED
        if not self.has_value:
            value = trace(lambda x, g: _stand_in(g(x)), layout.flat, first, numbers=False)
            both = trace(lambda x, g: (_stand_in(a := g(x)), a), layout.flat, first, numbers=False)
            return Energy.of(value, both, varies=varies, has_value=False)
        with contextlib.suppress(jax.errors.UnexpectedTracerError):
            many = len(layout.shapes) >= _MANY_LEAVES and not varies
            short = stacked(first) if many else None
            quick = with_quick_slopes(short or first)
            both = _differentiated(lambda x, u: u(x), layout, quick, numbers=False)
            if not _has_new_tracer(both, short or first):
                return Energy.of(short or first, both, first, varies=varies)
        # A custom derivative closes over values of the first trace, so it needs a trace of its own.
        both = _differentiated(function, layout, inputs, numbers=True)
        return Energy.of(first, both, varies=varies)

    def _first_trace(self, traced: Function, layout: Layout) -> tuple[Traced, "_Inputs"]:
        """Pass tables and their columns as they are or, if that fails, as arrays."""
        inputs = _Inputs(Context() if self.per_step else None, self._parts())
        try:
            return trace(traced, layout.flat, inputs), inputs
        except Exception as error:
            function, args = thaw(self._parts())
            for convert in (_columns, _array) if any(map(_is_table, jax.tree.leaves(args))) else ():
                try:
                    plain = jax.tree.map(lambda a, f=convert: f(a) if _is_table(a) else a, args)
                    inputs = inputs._replace(parts=freeze((function, plain)))
                    return trace(traced, layout.flat, inputs), inputs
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


class _Inputs(NamedTuple):
    """What a trace of the potential takes besides x. The context comes first in its data."""

    context: Context | None
    parts: PyTree

    def opened(self) -> tuple[Function, PyTree]:
        """Return the user's function and its arguments."""
        function, args = thaw(self.parts)
        return function, in_context(args, self.context) if self.context else args


def _value(layout: Layout, x: Array, inputs: _Inputs) -> Scalar:
    function, args = inputs.opened()

    def in_own_variables(flat: Numbers) -> Array:
        return _checked_scalar(function(layout.plain.unravel(flat), *args))

    return pulled_back(in_own_variables, layout.bounds)(x)


def _gradient(layout: Layout, x: Array, inputs: _Inputs) -> Array:
    """Return the gradient in x of a potential that is known by its gradient alone."""
    function: PyTree
    function, args = inputs.opened()
    position = dataclasses.replace(layout, periods=None).unravel(x)
    own = _checked_gradient(function.gradient(position, *args), position, layout)
    # This linear potential has the same gradient here.
    return jax.grad(pulled_back(lambda flat: jnp.sum(own * flat), layout.bounds))(x)


def _stand_in(gradient: Array) -> Array:
    return jnp.log1p(jnp.max(jnp.abs(gradient)))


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


def _checked_gradient(gradient: Unchecked, position: Position, layout: Layout) -> Numbers:
    """Return it flat. Leaves that are not sampled may be None, as Equinox leaves them."""
    leaves = sampled_leaves(gradient)
    same_form = layout.carried or jax.tree.structure(gradient) == layout.structure
    if not same_form or tuple(map(np.shape, leaves)) != layout.shapes:
        raise ValueError(
            f"The gradient must be a pytree like the position, {jax.tree.map(np.shape, position)}, "
            f"but it returned {jax.tree.map(np.shape, gradient)}. If that is the potential's value,"
            " pass the function without from_gradient."
        )
    return ravel(leaves, layout.dtype)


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
