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

import jax
import jax.numpy as jnp
from jax import Array

from jax_plmc._checks import setting
from jax_plmc._types import Foreign, Position

_VALUE = "the log density"
_REMEDY = (
    "Write it with operations that PyTensor can convert, or wrap JAX code in pytensor.wrap_jax."
)


class Graph:
    """Named outputs, as a function of a dict of inputs."""

    def __init__(self, inputs: dict[str, Foreign], outputs: dict[str, Foreign]) -> None:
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
        self._function = self._converted()

    def __call__(self, position: Position) -> dict[str, Array]:
        with _as_pytensor_means_it():
            values = self._function(*(position[name] for name in self._names[0]))
        return {name: jnp.asarray(v) for name, v in zip(self._names[1], values, strict=True)}

    def __getstate__(self) -> tuple[Foreign, ...]:
        return self._names, self._graph.inputs, self._graph.outputs

    def __setstate__(self, state: tuple[Foreign, ...]) -> None:
        from pytensor.graph import FunctionGraph

        self._names, self._graph = state[0], FunctionGraph(*state[1:])
        self._function = self._converted()

    def _converted(self) -> Callable[..., Foreign]:
        try:
            with _as_pytensor_means_it():
                return _converter()(self._graph)
        except NotImplementedError as error:
            raise NotImplementedError(f"{self._culprit()} ({error}). {_REMEDY}") from error

    def _culprit(self) -> str:
        """Name the first operation that cannot be converted, and an output that needs it."""
        from pytensor.graph.traversal import ancestors

        for name, output in zip(self._names[1], self._graph.outputs, strict=True):
            for node in dict.fromkeys(v.owner for v in ancestors([output]) if v.owner):
                try:
                    with _as_pytensor_means_it():
                        _converter()(node.op, node=node)
                except NotImplementedError:
                    return f"JAX lacks the operation {node.op}, which {name} needs"
        return "JAX lacks an operation of the model"


class Density:
    """A log density with PyTensor's own gradient, if JAX can run that.

    JAX's gradient is NaN wherever the unused side of a switch overflows, as in the tail of a
    censored law. PyTensor's is not.
    """

    def __init__(self, inputs: dict[str, Foreign], log_density: Foreign) -> None:
        from pymc.pytensorf import rewrite_pregrad
        from pytensor.gradient import NullTypeGradError, grad

        self._value = Graph(inputs, {_VALUE: log_density})
        self._both: Foreign = None
        with contextlib.suppress(NotImplementedError, NullTypeGradError):
            value = rewrite_pregrad(snapshot([log_density])[0])
            slopes = grad(value, list(inputs.values()), disconnected_inputs="ignore")
            self._both = Graph(inputs, {_VALUE: value, **dict(zip(inputs, slopes, strict=True))})

    def __call__(self, position: Position) -> Array:
        def value(position: Position) -> Array:
            return self._value(position)[_VALUE]

        def with_change(at: tuple[Position], along: tuple[Position]) -> tuple[Array, Array]:
            found = both(at[0])
            change = sum(jnp.sum(found[name] * step) for name, step in along[0].items())
            return found[_VALUE], jnp.asarray(change, found[_VALUE].dtype)

        if (both := self._both) is None:
            return value(position)
        differentiable = jax.custom_jvp(value)
        differentiable.defjvp(with_change)
        return differentiable(position)


def _refuse_draws(outputs: dict[str, Foreign]) -> None:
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
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.traversal import graph_inputs
    from pytensor.tensor import constant
    from pytensor.tensor.sharedvar import TensorSharedVariable

    data = [v for v in graph_inputs(outputs) if isinstance(v, TensorSharedVariable)]
    return clone_replace(outputs, {v: constant(v.get_value(), dtype=v.dtype) for v in data})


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
        warnings.filterwarnings("ignore", "Explicitly requested dtype|Skipping .* Op")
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
