"""PyTensor's graphs as JAX functions, with none of its effects on JAX's settings."""

import contextlib
import functools
import importlib
import importlib.util
import math
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jax_plmc._checks import setting
from jax_plmc._types import Foreign, Position

_Named: TypeAlias = dict[str, Foreign]
_VALUE = "the log density"
_CANNOT_RUN = NotImplementedError, TypeError, IndexError  # JAX's errors of tracing are among these.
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
        self._graph = FunctionGraph(
            list(inputs.values()), snapshot(list(outputs.values())), clone=True
        )
        _converter()
        for node in self._graph.toposort():
            # A zero sum is checked to 1e-9, which float32 cannot meet. Its transform ensures it.
            if getattr(node.op, "msg", "").startswith("mean(value"):
                self._graph.replace(node.outputs[0], node.inputs[0])
        # PyMC's own samplers for JAX drop the checks of parameters. These give −inf.
        checked = get_mode("JAX").including("local_check_parameter_to_ninf_switch")
        checked.excluding("fusion").optimizer.rewrite(self._graph)
        try:
            self._function = self._converted()
            jax.eval_shape(self, start)
        except _CANNOT_RUN:
            jax.eval_shape(self._refuse_operation, start)
            raise

    def __call__(self, position: Position) -> dict[str, Array]:
        with _as_pytensor_means_it():  # With no output, PyTensor's function returns None.
            values = self._function(*(position[name] for name in self._names[0])) or ()
        return {name: jnp.asarray(v) for name, v in zip(self._names[1], values, strict=True)}

    def __getstate__(self) -> tuple[Foreign, ...]:
        return self._names, self._graph.inputs, self._graph.outputs

    def __setstate__(self, state: tuple[Foreign, ...]) -> None:
        from pytensor.graph import FunctionGraph

        self._names, self._graph = state[0], FunctionGraph(*state[1:])
        self._function = self._converted()

    def _converted(self) -> Callable[..., Foreign]:
        with _as_pytensor_means_it():
            return _converter()(self._graph)

    def _refuse_operation(self, position: Position) -> None:
        """Run the operations one at a time. Name the first that fails, and what needs it."""
        from pytensor.graph.traversal import ancestors
        from pytensor.link.jax.dispatch import jax_typify

        known = dict(zip(self._graph.inputs, map(position.get, self._names[0]), strict=True))
        for node in self._graph.toposort():
            given = [known[v] if v in known else jax_typify(v.data) for v in node.inputs]
            try:
                with _as_pytensor_means_it():
                    values = _converter()(node.op, node=node)(*given)
            except _CANNOT_RUN as error:
                outputs = zip(self._names[1], self._graph.outputs, strict=True)
                name = next(n for n, v in outputs if set(node.outputs) & set(ancestors([v])))
                cause = str(error).partition("\n")[0].rstrip(".")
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
            slopes = grad(value, list(inputs.values()), disconnected_inputs="ignore")
            outputs = {_VALUE: value, **dict(zip(inputs, slopes, strict=True))}
            self._both = Graph(inputs, outputs, start)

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


@functools.cache
def _converter() -> Callable[..., Foreign]:
    """Import PyMC's bridge to JAX, and undo what that does to x64 and to the count of devices."""
    jax.devices()  # Once it has started, JAX no longer reads XLA_FLAGS.
    with ThreadPoolExecutor(1) as pool:  # Another thread sees past the caller's contexts.
        x64, flags = pool.submit(setting, "jax_enable_x64").result(), os.environ.get("XLA_FLAGS")
    try:
        importlib.import_module("pymc.sampling.jax")
    finally:
        jax.config.update("jax_enable_x64", x64)
        os.environ.pop("XLA_FLAGS", None)
        os.environ.update({} if flags is None else {"XLA_FLAGS": flags})
    convert = importlib.import_module("pytensor.link.jax.dispatch").jax_funcify
    if not importlib.util.find_spec("tensorflow_probability"):  # PyTensor would take it from there.
        erfcx = importlib.import_module("pytensor.scalar.math").Erfcx
        convert.register(erfcx, lambda *_, **__: _erfcx)
    return convert


def _erfcx(x: Array) -> Array:
    """Return exp(x²) erfc(x), which truncated and censored normal laws need."""
    near, far = jnp.minimum(x, 8.0), jnp.maximum(x, 8.0)
    series = jnp.ones_like(far)
    for k in range(16, 0, -1):  # The asymptotic one, to 1e-16 at x = 8.
        series = 1 - (2 * k - 1) / (2 * far**2) * series
    return jnp.where(x < 8, jnp.exp(near**2) * jax.lax.erfc(near), series / (far * math.pi**0.5))
