"""A user's function as it is at this moment: its operations, and the values that it read.

The values are leaves, and the operations compare by structure. So a function can be traced anew for
each call, which no change of its data escapes, and still find the program compiled for it before.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from jax_plmc._checks import full_precision
from jax_plmc._jaxprs import bodies
from jax_plmc._types import Foreign, Numbers, PyTree

_OCCASION = jax.make_user_context()
"""Part of the key of JAX's own caches. A new value has every `jit` and loop body traced anew."""

_LARGE = 2**10  # Entries. Smaller arrays are never merged, so equal ones change no program.


@dataclasses.dataclass(frozen=True)
class Code:
    """The operations of a traced function, which take its data first and its argument last."""

    jaxpr: Foreign = dataclasses.field(compare=False, repr=False)
    structure: str
    output: Foreign


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of one array."""

    data: list[Numbers]
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Numbers) -> PyTree:
        values = jaxpr_as_fun(ClosedJaxpr(self.code.jaxpr, []))(*self.data, x)
        return jax.tree.unflatten(self.code.output, values)

    @functools.cached_property
    def calls_back(self) -> bool:
        """Whether it calls Python as it runs, and so may raise."""
        return "callback" in self.code.structure


def trace(
    function: Callable[..., PyTree],
    x: Numbers | jax.ShapeDtypeStruct,
    inputs: PyTree = (),
    numbers: bool = True,
) -> Traced:
    """Trace `function(x, inputs)`. With `numbers`, the floats written in it become data as well."""
    with full_precision(), _OCCASION(object()):
        closed, shapes = jax.make_jaxpr(lambda a, x: function(x, a), return_shape=True)(inputs, x)
    data = dict(zip(closed.jaxpr.invars[:-1], jax.tree.leaves(inputs), strict=True))
    equations: list[Foreign] = []

    def lift(value: Foreign, aval: Foreign) -> Var:
        variable = Var(aval)
        plain = isinstance(value, jax.Array | jax.core.Tracer)
        data[variable] = value if plain else np.asarray(value, aval.dtype)
        return variable

    def copy(closed: Foreign, arguments: list[Foreign], numbers: bool) -> list[Foreign]:
        jaxpr = closed.jaxpr
        names = {v: lift(c, v.aval) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
        names.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Foreign, numbers: bool) -> Foreign:
            if not isinstance(atom, Literal):
                return names[atom]
            aval: Foreign = atom.aval
            is_data = aval.shape or (numbers and jnp.issubdtype(aval.dtype, jnp.floating))
            return lift(atom.val, aval) if is_data else atom

        for equation in jaxpr.eqns:
            name = equation.primitive.name
            # XLA makes a known power far cheaper than an unknown one.
            operands = [read(atom, numbers and name != "pow") for atom in equation.invars]
            if name == "jit" and _holds_data(equation.params["jaxpr"]):
                results = copy(equation.params["jaxpr"], operands, False)
            else:
                results = [Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return [read(atom, numbers) for atom in jaxpr.outvars]

    outputs = copy(closed, list(closed.jaxpr.invars), numbers)
    variables = [*data, closed.jaxpr.invars[-1]]
    info = closed.jaxpr.debug_info._replace(arg_names=("",) * len(variables))
    jaxpr = Jaxpr([], variables, outputs, equations, closed.effects, info)
    code = Code(jaxpr, repr(_structure(jaxpr)), jax.tree.structure(shapes))
    return Traced(list(data.values()), code)


def with_kept_traces() -> contextlib.AbstractContextManager[None]:
    """Return a context for the package's own jitted functions, which need no new trace."""
    return _OCCASION(None)


def first_places(data: list[Numbers]) -> list[int]:
    """Return where in the list each large array first occurs, and any other item's own place.

    NumPy's arrays are compared bit for bit, since JAX converts a float64 constant at each use.
    """
    seen: dict[Hashable, list[int]] = {}
    places = []
    for place, array in enumerate(data):
        alike = seen.setdefault(_fingerprint(array), []) if np.size(array) >= _LARGE else []
        alike.append(place)
        places.append(next(i for i in alike if _same_bits(data[i], array)))
    return places


def _fingerprint(array: Numbers) -> Hashable:
    if not isinstance(array, np.ndarray) or array.itemsize > 8:  # `_same_bits` needs an integer.
        return id(array)
    some = array.flat[np.linspace(0, array.size - 1, 64).astype(int)]
    return array.shape, array.dtype, some.tobytes()


def _same_bits(a: Foreign, b: Foreign) -> bool:
    return a is b or np.array_equal(a.view(f"u{a.itemsize}"), b.view(f"u{b.itemsize}"))


def _holds_data(closed: Foreign) -> bool:
    """Whether a jitted function, or one that it calls, closes over an array."""
    calls = (e.params["jaxpr"] for e in closed.jaxpr.eqns if e.primitive.name == "jit")
    return bool(closed.consts) or any(map(_holds_data, calls))


def _structure(value: Foreign) -> Foreign:
    """Describe a jaxpr, or a parameter of an operation, in terms that every trace shares."""
    if isinstance(value, tuple | list):
        return [_structure(item) for item in value]
    if isinstance(value, dict):
        return {name: _structure(item) for name, item in value.items()}
    if _is_array(value):  # Its repr would leave out the middle.
        return hash(_plain(value).tobytes())
    if not hasattr(value, "eqns"):
        # A callback is known by its identity. The cached program keeps it alive, and so unique.
        return (value, id(value)) if callable(value) and not hasattr(value, "dtype") else value
    jaxpr, names = _open(value), dict[Var, int]()

    def name(atom: Foreign) -> Foreign:
        if isinstance(atom, Literal):
            return np.asarray(atom.val).tobytes(), atom.aval
        return names[atom] if atom in names else (names.setdefault(atom, len(names)), atom.aval)

    parts: list[Foreign] = [_structure(getattr(value, "consts", ()))]
    parts += map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        parameters = equation.params
        if "call_jaxpr" in parameters:  # A custom derivative shows in the trace of the gradient.
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        parts += equation.primitive, _structure(parameters)
        parts += map(name, [*equation.invars, *equation.outvars])
    return [*parts, *map(name, jaxpr.outvars)]


def _open(closed: Foreign) -> Foreign:
    return getattr(closed, "jaxpr", closed)


def _is_array(value: object) -> bool:
    """Whether this is an array of any class: JAX has its own for constants."""
    return hasattr(value, "__array__") and hasattr(value, "dtype") and not isinstance(value, type)


def _plain(array: Foreign) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)


def operations_and_constants(traced: Traced) -> tuple[list[Foreign], list[np.ndarray]]:
    """Take a function apart, in terms that any process shares: its wiring, and what it reads."""
    operations, constants = list[Foreign](), list(map(_plain, traced.data))

    def visit(closed: Foreign) -> None:
        jaxpr = _open(closed)
        constants.extend(map(_plain, getattr(closed, "consts", ())))
        names = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def name(atom: Foreign) -> Foreign:
            if isinstance(atom, Literal):
                constants.append(_plain(atom.val))
                return None
            return names.setdefault(atom, len(names)), getattr(atom.aval, "shape", None)

        for equation in jaxpr.eqns:
            atoms = *equation.invars, *equation.outvars
            operations.append((equation.primitive.name, *map(name, atoms)))
            if equation.primitive.name == "integer_pow":
                constants.extend(map(np.asarray, jax.tree.leaves(equation.params)))
            for body in bodies(equation):
                visit(body)
        operations.append(list(map(name, jaxpr.outvars)))

    visit(traced.code.jaxpr)
    return operations, constants


@jax.tree_util.register_static
class Static:
    """A value that rides in a pytree's structure. Unhashable values compare by identity."""

    def __init__(self, value: PyTree) -> None:
        self.value = value
        try:
            hash(value)
            self._key = value
        except TypeError:
            self._key = id(value)

    def __reduce__(self) -> tuple[object, ...]:
        return Static, (self.value,)  # An identity does not survive pickling.

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def freeze(tree: PyTree) -> PyTree:
    """Keep the numbers and arrays of `tree` as leaves, and hide flags and all else in `Static`."""

    def is_data(value: object) -> bool:
        if isinstance(value, np.ndarray | np.generic):
            return jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool
        return isinstance(value, int | float | complex | jax.Array) and not isinstance(value, bool)

    return jax.tree.map(lambda value: value if is_data(value) else Static(value), tree)


def thaw(tree: PyTree) -> PyTree:
    """Undo `freeze`."""
    return jax.tree.map(
        lambda node: node.value if isinstance(node, Static) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Static),
    )
