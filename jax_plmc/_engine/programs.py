"""The compiled programs of eager runs.

They are compiled ahead of time, because the threads that call them do not see the caller's JAX
contexts, and in the background, so that one compiles while the next is traced.
"""

import collections
import contextlib
import functools
import math
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor

import jax

from jax_plmc._checks import full_precision, nan_allowed
from jax_plmc._engine import memory
from jax_plmc._engine.cost import signature
from jax_plmc._engine.devices import Placement
from jax_plmc._engine.loop import tile_by_tile
from jax_plmc._engine.plan import Option, Plan, quick_options
from jax_plmc._types import Foreign, PyTree

_PROGRAMS: collections.OrderedDict[Hashable, "Program"] = collections.OrderedDict()
_MAX_PROGRAMS = 64
_UNKNOWN_OPTIONS: set[str] = set()  # A refusal costs up to a third of a compilation.
_TURN = threading.Lock()


class Program:
    """A function that is being compiled. A call waits for it; `outputs` has its shapes at once."""

    def __init__(
        self, lowered: jax.stages.Lowered, options: dict[str, Option], placement: Placement
    ) -> None:
        if (actual := placement.devices[0].platform) != placement.platform:  # A rehearsal.
            options = quick_options(actual)
        self.outputs = lowered.out_info
        self.pace: float | None = None  # Its caller's note of how fast it runs.
        self.alone = False  # Whether it waits for other such programs to finish.
        pool = ThreadPoolExecutor(1)
        self.compiled = pool.submit(_compile_to_fit, lowered, options, placement.platform)
        pool.shutdown(wait=False)

    def __call__(self, shared: PyTree, batch: PyTree) -> PyTree:
        with nan_allowed(), _TURN if self.alone else contextlib.nullcontext():
            return jax.block_until_ready(self.compiled.result()(shared, batch))

    @property
    def failed(self) -> bool:
        return self.compiled.done() and self.compiled.exception() is not None


def program(
    function: Callable[..., PyTree],
    plan: Plan,
    placement: Placement,
    shared: PyTree,
    batch: PyTree,
    then: Callable[[Plan, PyTree], PyTree] | None = None,
) -> Program:
    """Return `function(plan, shared, batch)` as a program, which is compiled once.

    `then` acts on the output of all tiles and devices together.
    """
    over_tiles = placement.spread(functools.partial(tile_by_tile, function, plan))

    def whole(shared: PyTree, batch: PyTree) -> PyTree:
        output = over_tiles(shared, batch)
        return then(plan, output) if then else output

    whole.__name__ = function.__name__  # As logs and profiles show it.
    options = dict(plan.compiler_options)
    found = compile_once((function, plan), whole, options, placement, shared, batch)
    found.alone = plan.alone
    return found


def compile_once(
    name: Hashable,
    function: Callable[..., PyTree],
    options: dict[str, Option],
    placement: Placement,
    shared: PyTree,
    batch: PyTree,
) -> Program:
    """Return the program kept under `name` for such arguments, or start to compile it."""
    key = name, placement.devices, signature((shared, batch))
    found = _PROGRAMS.pop(key, None)
    if found is None or found.failed:  # The cause, such as a full memory, may have passed.
        found = Program(jax.jit(function).lower(shared, batch), options, placement)
    _PROGRAMS[key] = found
    if len(_PROGRAMS) > _MAX_PROGRAMS:
        _PROGRAMS.popitem(last=False)
    return found


def quickly(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """Call a function that is needed once, compiled as quickly as can be."""
    with nan_allowed(), full_precision():
        lowered = jax.jit(function).lower(argument)
        return _compile(lowered, quick_options(Placement(None).platform))(argument)


def _compile_to_fit(lowered: Foreign, options: dict[str, Option], platform: str) -> Foreign:
    """Compile, and refuse a program that its device cannot hold."""
    try:
        compiled = _compile(lowered, options)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error):  # A GPU tries out its kernels as it compiles.
            raise memory.too_large(platform) from error
        raise
    if (needed := memory.needed_by(compiled)) > (memory.limit_of(platform) or math.inf):
        raise memory.too_large(platform, needed)
    return compiled


def _compile(lowered: Foreign, options: dict[str, Option]) -> jax.stages.Compiled:
    """Compile, leaving out any option that this version of XLA does not know."""
    options = {name: value for name, value in options.items() if name not in _UNKNOWN_OPTIONS}
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        if not (unknown := [name for name in options if name in str(error)]):
            raise
        _UNKNOWN_OPTIONS.update(unknown)
        return _compile(lowered, options)
