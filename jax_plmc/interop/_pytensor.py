"""PyTensor's graphs as JAX functions."""

import contextlib
import importlib
import warnings
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._checks import setting
from jax_plmc._types import Foreign, Position
from jax_plmc.interop._pytensor_ops import converter, rewrite_for_xla
from jax_plmc.interop._pytensor_special import with_central_differences

_Named: TypeAlias = dict[str, Foreign]
_VALUE = "the log density"
# JAX's errors of tracing, and those of a tensorflow-probability that is older than JAX.
_CANNOT_RUN = NotImplementedError, TypeError, IndexError, AttributeError, ImportError
_REMEDY = (
    "Write it with other operations, whose shapes do not depend on a parameter's value, or wrap "
    "JAX code in pytensor.wrap_jax."
)


class Graph:
    """Named outputs, as a function of a dict of inputs that is shaped like `start`."""

    def __init__(self, inputs: _Named, outputs: _Named, start: Position) -> None:
        from pytensor.compile import get_mode
        from pytensor.graph import FunctionGraph

        _refuse_draws(outputs)
        self._names = list(inputs), list(outputs)
        shaped, plain = _with_static_shapes(inputs, snapshot(list(outputs.values())), start)
        self._graph = FunctionGraph(shaped, plain, clone=True)
        self._functions: dict[bool, Callable[..., Foreign]] = {}
        converter()
        for node in self._graph.toposort():
            # A zero sum is checked to 1e-9, which float32 cannot meet. Its transform ensures it.
            if getattr(node.op, "msg", "").startswith("mean(value"):
                self._graph.replace(node.outputs[0], node.inputs[0])
        # PyMC's own samplers for JAX drop the checks of parameters. These give −inf.
        checked = get_mode("JAX").including("local_check_parameter_to_ninf_switch")
        checked.excluding("fusion").optimizer.rewrite(self._graph)
        rewrite_for_xla(self._graph)
        try:
            jax.eval_shape(self, start)
        except _CANNOT_RUN:
            jax.eval_shape(self._refuse_operation, start)
            raise

    def __call__(self, position: Position) -> dict[str, Array]:
        with _as_pytensor_means_it():  # With no output, PyTensor's function returns None.
            values = self._converted()(*(position[name] for name in self._names[0])) or ()
        return {name: jnp.asarray(v) for name, v in zip(self._names[1], values, strict=True)}

    def __getstate__(self) -> tuple[Foreign, ...]:
        return self._names, self._graph.inputs, self._graph.outputs

    def __setstate__(self, state: tuple[Foreign, ...]) -> None:
        from pytensor.graph import FunctionGraph

        self._names, self._graph = state[0], FunctionGraph(*state[1:])
        self._functions = {}

    def _converted(self) -> Callable[..., Foreign]:
        """Return the function for JAX's precision of the moment, in which it holds its data."""
        if (wide := setting("jax_enable_x64")) not in self._functions:
            with jax.ensure_compile_time_eval():
                self._functions[wide] = converter()(self._graph)
        return self._functions[wide]

    def _refuse_operation(self, position: Position) -> None:
        """Run the operations one at a time. Name the first that fails, and what needs it."""
        from pytensor.graph.traversal import ancestors
        from pytensor.link.jax.dispatch import jax_typify

        known = dict(zip(self._graph.inputs, map(position.get, self._names[0]), strict=True))
        for node in self._graph.toposort():
            given = [known[v] if v in known else jax_typify(v.data) for v in node.inputs]
            try:
                with _as_pytensor_means_it():
                    values = converter()(node.op, node=node)(*given)
            except _CANNOT_RUN as error:
                outputs = zip(self._names[1], self._graph.outputs, strict=True)
                name = next(n for n, v in outputs if set(node.outputs) & set(ancestors([v])))
                cause = _first_line(error)
                cause = "" if str(node.op) in cause else f" ({cause})"
                raise NotImplementedError(
                    f"JAX cannot run the operation {node.op}, which {name} needs{cause}. {_REMEDY}"
                ) from error
            known.update(zip(node.outputs, values if node.nout > 1 else [values], strict=True))


class Density:
    """The sum of a log density's terms, with PyTensor's own gradient, if JAX can run that.

    JAX's gradient is NaN wherever the unused side of a switch overflows, as in the tail of a
    censored law. PyTensor's is not.
    """

    def __init__(self, inputs: _Named, terms: _Named, start: Position) -> None:
        from pymc.pytensorf import rewrite_pregrad
        from pytensor.gradient import NullTypeGradError, grad

        # A term of `pymc.dims` has named axes, and its plain tensor in `values`.
        terms = {n: (t.values if hasattr(t, "dims") else t).sum() for n, t in terms.items()}
        self._terms = Graph(inputs, terms, start)
        self._both: Foreign = None
        with contextlib.suppress(NotImplementedError, NullTypeGradError):
            value = rewrite_pregrad(snapshot([sum(terms.values())])[0])
            held = with_central_differences(value)
            slopes = grad(held, list(inputs.values()), disconnected_inputs="ignore")
            outputs = {_VALUE: value, **dict(zip(inputs, slopes, strict=True))}
            self._both = Graph(inputs, outputs, start)
        if self._both is None:
            self._check_gradient(start)

    def _check_gradient(self, start: Position) -> None:
        """Name a term that JAX cannot differentiate either."""
        for name in jax.eval_shape(self._terms, start):
            try:
                jax.eval_shape(jax.jacfwd(lambda at, name=name: self._terms(at)[name]), start)
            except (ValueError, NotImplementedError) as error:
                raise NotImplementedError(
                    f"Neither PyTensor nor JAX can differentiate {name} ({_first_line(error)}). "
                    "Fix the parameter in question at a value, or use another distribution."
                ) from error

    def terms(self, position: Position) -> dict[str, Array]:
        return self._terms(position)

    def __call__(self, position: Position) -> Array:
        def value(position: Position) -> Array:
            return jnp.asarray(sum(self._terms(position).values()))

        def with_change(at: tuple[Position], along: tuple[Position]) -> tuple[Array, Array]:
            found = both(at[0])
            change = sum(jnp.sum(found[name] * step) for name, step in along[0].items())
            return found[_VALUE], jnp.asarray(change, found[_VALUE].dtype)

        if (both := self._both) is None:
            return value(position)
        differentiable = jax.custom_jvp(value)
        differentiable.defjvp(with_change)
        return differentiable(position)


def check_indices(inputs: _Named, outputs: _Named, start: Position) -> None:
    """Have NumPy take each index once, since JAX would clamp one that is out of range."""
    from pytensor import function
    from pytensor.compile import Mode
    from pytensor.graph.traversal import ancestors

    unoptimised = Mode(linker="py", optimizer=None)
    for name, output in outputs.items():
        nodes = {variable.owner for variable in ancestors([output])} - {None}
        indexed = [n.outputs[0] for n in nodes if "Subtensor" in type(n.op).__name__]
        if not indexed:
            continue
        try:
            with np.errstate(all="ignore"):
                given = list(inputs.values())
                take = function(given, indexed, unoptimised, on_unused_input="ignore")
                take(*(np.asarray(start[n], variable.dtype) for n, variable in inputs.items()))
        except IndexError as error:
            raise IndexError(
                f"In {name}, {_first_line(error)}. Indices start at 0, and must be below the size."
            ) from error
        except Exception:  # An operation that only JAX can run, or a start with no density.
            continue


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".")


def _with_static_shapes(
    inputs: _Named, outputs: list[Foreign], start: Position
) -> tuple[list[Foreign], list[Foreign]]:
    """Return the graph on inputs that have the start's shapes. PyMC leaves some of them open."""
    from pytensor.graph.replace import clone_replace

    shaped = {
        variable: variable.type.clone(shape=start[name].shape)(variable.name)
        for name, variable in inputs.items()
        if None in variable.type.shape
    }
    return [shaped.get(v, v) for v in inputs.values()], clone_replace(outputs, shaped)


def _refuse_draws(outputs: _Named) -> None:
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.random.type import RandomType

    for name, output in outputs.items():
        if any(isinstance(v.type, RandomType) for v in ancestors([output])):
            raise ValueError(
                f"There is a random draw in {name}, as from a .dist(), a Simulator or a Minibatch. "
                "Make it a variable of the model, and use all the data."
            )


def snapshot(outputs: list[Foreign]) -> list[Foreign]:
    """Return graphs with copies of their data as constants. JAX needs the shapes to be fixed."""
    from pytensor.compile import SharedVariable
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.traversal import graph_inputs

    shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
    data = {v: v.get_value() for v in shared if hasattr(v.type, "shape")}  # Not the generators.
    fixed = {v: v.type.clone(shape=a.shape).make_constant(a) for v, a in data.items()}
    return clone_replace(outputs, fixed)


def interpreted() -> contextlib.AbstractContextManager[None]:
    """Return a context in which PyTensor compiles no C, which takes seconds for each operation."""
    return importlib.import_module("pytensor").config.change_flags(cxx="")


@contextlib.contextmanager
def _as_pytensor_means_it() -> Iterator[None]:
    """Let PyTensor's float64 be JAX's own float type, and broadcast and promote as NumPy does."""
    with (
        warnings.catch_warnings(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        warnings.filterwarnings("ignore", "Explicitly requested dtype|Skipping .* Op|Split node")
        yield
