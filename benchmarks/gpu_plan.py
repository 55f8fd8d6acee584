"""The GPU's plan, run on a CPU: what it compiles, and what crosses to the host."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax

from jax_plmc._engine import Ensemble, Placement, gpu_plan
from jax_plmc._engine import programs as engine
from jax_plmc._run import under_transformation


def on_gpu_plan(function, *args):
    with gpu_plan():
        return function(*args)


class Traffic(NamedTuple):
    result: Any
    waits: int
    fetched: int  # Bytes.


def traffic(call):
    """Run a call on the GPU's plan, and count how often and how much the engine fetches."""
    sizes = []
    fetch = Placement.fetch

    def counted(self, tree):
        sizes.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
        return fetch(self, tree)

    with gpu_plan(), mock.patch.object(Placement, "fetch", counted):
        return Traffic(call(), len(sizes), sum(sizes))


def jobs_of(call):
    """Run a call on the GPU's plan, and return its result and the jobs of its compiled loops."""
    jobs = []
    init = Ensemble.__init__

    def started(self, job, *rest):
        jobs.append(job)
        init(self, job, *rest)

    with gpu_plan(), mock.patch.object(Ensemble, "__init__", started):
        return call(), jobs


class Program(NamedTuple):
    function: Callable
    arguments: Any  # As shapes.
    options: dict | None = None  # XLA's.


def shapes_of(tree):
    def shape(leaf):
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(shape, tree)


@contextlib.contextmanager
def recording_programs():
    """Yield a list of all that is compiled through `jax.jit` meanwhile."""
    programs = []
    jit = jax.jit
    init = engine.Program.__init__

    class Recorded:
        def __init__(self, function):
            self.function = function
            self.jitted = jit(function)

        def note(self, arguments):
            if under_transformation(arguments):
                return
            if (program := Program(self.function, shapes_of(arguments))) not in programs:
                programs.append(program)

        def __call__(self, *arguments):
            self.note(arguments)
            return self.jitted(*arguments)

        def lower(self, *arguments):
            self.note(arguments)
            return self.jitted.lower(*arguments)

    def recorded(*function, **options):
        return jit(*function, **options) if options else Recorded(*function)

    def with_options(self, lowered, options, placement):
        programs[-1] = programs[-1]._replace(options=options)
        init(self, lowered, options, placement)

    with (
        mock.patch.object(engine.Program, "__init__", with_options),
        mock.patch.object(jax, "jit", recorded),
    ):
        yield programs
