"""The GPU's plan, run on a CPU: what it launches, and what crosses to the host."""

import contextlib
import sys
from unittest import mock

import jax
import numpy as np

from jax_plmc._engine import Ensemble, HostEvaluator, Placement, plan, programs


@contextlib.contextmanager
def gpu_plan():
    """Make every choice as for a GPU, but run on the CPU."""
    init, compile_with = Placement.__init__, programs._compile

    def as_gpu(self, devices):
        init(self, devices)
        self.platform = "gpu"

    def for_cpu(lowered, _):
        return compile_with(lowered, plan.QUICK_OPTIONS)

    with (
        mock.patch.object(Placement, "__init__", as_gpu),
        mock.patch.object(programs, "_compile", for_cpu),
    ):
        yield


def on_gpu_plan(function, *args):
    with gpu_plan():
        return function(*args)


def traffic(call):
    """Return a call's result, its waits outside the step loop, and all the bytes that it fetched.

    A wait is Python's, for a result. A compiled loop also reads its own condition at each turn.
    """
    waits, fetched, waiting = [], [], []

    def watched(function, fetches):
        def watch(tree, *args, **options):
            arrays = [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array)]
            arrays = [a for a in arrays if not isinstance(a, jax.core.Tracer)]
            if not arrays or waiting:
                return function(tree, *args, **options)
            frame, callers = sys._getframe(), set()
            while frame := frame.f_back:
                callers.add(frame.f_code.co_qualname)
            waits.append("Ensemble.advance" not in callers)
            fetched.append(fetches * sum(a.nbytes for a in arrays))
            waiting.append(True)
            try:
                return function(tree, *args, **options)
            finally:
                waiting.pop()

        return watch

    with contextlib.ExitStack() as stack:
        stack.enter_context(gpu_plan())
        ways = (jax, "device_get"), (np, "asarray"), (np, "array"), (jax, "block_until_ready")
        for module, name in ways:
            watch = watched(getattr(module, name), name != "block_until_ready")
            stack.enter_context(mock.patch.object(module, name, watch))
        return call(), sum(waits), sum(fetched)


def recorded(call):
    """Run a call on the GPU's plan, and return the rules that it launched and its jobs."""
    rules, jobs, launch, init = {}, {}, HostEvaluator.launch, Ensemble.__init__

    def launched(self, rule, *args, **static):
        rules[rule] = args, static
        return launch(self, rule, *args, **static)

    def started(self, job, *rest):
        jobs[job.stepper.scheme.name, job.num_chains] = job
        init(self, job, *rest)

    with (
        gpu_plan(),
        mock.patch.object(HostEvaluator, "launch", launched),
        mock.patch.object(Ensemble, "__init__", started),
    ):
        call()
    return rules, list(jobs.values())
