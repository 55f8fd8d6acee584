"""Rewrites of the special functions in a density, for their digits and for their derivatives."""

import collections
import itertools
from typing import TypeAlias

from jax_plmc._types import Foreign

_Sum: TypeAlias = dict[Foreign, float]
"""Terms with their factors. The constant is the factor of None."""

_LARGE = 1e3  # From here on, two terms of Stirling's series are enough.
_SHAPES = {"GammaInc": 1, "GammaIncC": 1, "BetaInc": 2}  # The leading inputs of each that are.
_STEP = 1e-3  # Of the distance over which such a function changes. It suits float32 too.


def with_stable_gammas(outputs: list[Foreign]) -> list[Foreign]:
    """Return the same graphs, with each ln Γ(v + k) − ln Γ(v) in a form that keeps its digits.

    PyMC writes the beta-binomial, negative binomial and Student laws with such differences. From
    v = 10¹⁵ on they are nothing but rounding even in float64, which makes false modes.
    """
    from pytensor.graph import FunctionGraph

    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    for node in reversed(graph.toposort()):
        if node in graph.apply_nodes and _name(node.outputs[0]) in ("Add", "Sub"):
            old = node.outputs[0]
            new = _joined(_terms(old))
            if new is not None and new.type.broadcastable == old.type.broadcastable:
                graph.replace(old, old.type.filter_variable(new.astype(old.dtype)))
    return list(graph.outputs)


def with_central_differences(output: Foreign) -> Foreign:
    """Return the same graph, in which incomplete gamma and beta functions have a quick gradient.

    In their shape parameters PyTensor's own is a long loop, and JAX has none for the beta function.
    """
    from pytensor import tensor
    from pytensor.gradient import zero_grad
    from pytensor.graph import FunctionGraph

    graph = FunctionGraph(outputs=[output], clone=True, copy_inputs=False)
    for node in graph.toposort():
        shapes = node.inputs[: _SHAPES.get(_name(node.outputs[0]), 0)]
        if not any(map(_varies, shapes)):
            continue
        held = [*map(zero_grad, shapes), *node.inputs[len(shapes) :]]
        new = node.op(*held)
        for i, shape in enumerate(shapes):
            step = _STEP * tensor.minimum(shape, tensor.sqrt(shape))
            above, below = (node.op(*held[:i], shape + s, *held[i + 1 :]) for s in (step, -step))
            if _varies(shape):
                new += (shape - held[i]) * zero_grad((above - below) / (2 * step))
        graph.replace(node.outputs[0], new.astype(node.outputs[0].dtype))
    return graph.outputs[0]


def _varies(variable: Foreign) -> bool:
    """Whether it depends on a parameter."""
    from pytensor.graph.basic import Constant
    from pytensor.graph.traversal import graph_inputs

    return not all(isinstance(source, Constant) for source in graph_inputs([variable]))


def _joined(terms: _Sum) -> Foreign:
    """Return the sum with its pairs joined, or None if it has none."""
    gammas = [term for term in terms if _name(term) == "GammaLn"]
    joined: _Sum = {}
    for upper, lower in itertools.permutations(gammas, 2):
        if upper not in terms or terms.get(lower) != -terms[upper]:
            continue
        if (step := _step(upper.owner.inputs[0], lower.owner.inputs[0])) is not None:
            joined[_log_ratio(lower.owner.inputs[0], step)] = terms.pop(upper)
            del terms[lower]
    return _total(terms | joined) if joined else None


def _step(upper: Foreign, lower: Foreign) -> Foreign:
    """Return k if `upper` is written as `lower` + k, and `lower` depends on a parameter."""
    if not _varies(lower):
        return None
    above = _terms(upper)
    below = _terms(lower)
    if any(above.get(term) != factor for term, factor in below.items() if term is not None):
        return None
    rest = {term: factor for term, factor in above.items() if term not in below}
    return _total(rest | {None: above.get(None, 0) - below.get(None, 0)})


def _log_ratio(v: Foreign, k: Foreign) -> Foreign:
    """Return ln Γ(v + k) − ln Γ(v)."""
    from pytensor import tensor

    large = (v > _LARGE) & (v + k > _LARGE)
    start = tensor.switch(large, v, _LARGE)
    step = tensor.switch(large, k, 0)
    end = start + step
    stirling = (start - 0.5) * tensor.log1p(step / start) + step * (tensor.log(end) - 1)
    stirling += (1 / end - 1 / start) / 12
    return tensor.switch(large, stirling, tensor.gammaln(v + k) - tensor.gammaln(v))


def _terms(variable: Foreign) -> _Sum:
    """Open a variable's sums, differences and constant factors."""
    if (number := _number(variable)) is not None:
        return {None: number}
    total: _Sum = collections.defaultdict(float)
    parts = _parts(variable)
    for part, outer in parts:
        for term, factor in _terms(part).items():
            total[term] += outer * factor
    return {term: factor for term, factor in total.items() if factor} if parts else {variable: 1}


def _parts(variable: Foreign) -> list[tuple[Foreign, float]]:
    name = _name(variable)
    inputs = variable.owner.inputs if variable.owner else []
    if name == "Add":
        return [(part, 1) for part in inputs]
    if name == "Sub":
        return [(inputs[0], 1), (inputs[1], -1)]
    if name == "Neg":
        return [(inputs[0], -1)]
    if name == "TrueDiv" and (divisor := _number(inputs[1])):
        return [(inputs[0], 1 / divisor)]
    if name == "DimShuffle" and variable.owner.op.is_left_expand_dims:  # Broadcasting redoes it.
        return [(inputs[0], 1)]
    return []


def _number(variable: Foreign) -> float | None:
    while _name(variable) == "DimShuffle":
        variable = variable.owner.inputs[0]
    data: Foreign = getattr(variable, "data", None)
    return float(data) if getattr(data, "shape", None) == () else None


def _total(terms: _Sum) -> Foreign:
    from pytensor import tensor

    def typed(factor: float) -> Foreign:  # An integer term must not make it float32.
        return tensor.constant(factor, dtype="float64")

    return tensor.add(*(typed(f) if t is None else typed(f) * t for t, f in terms.items()))


def _name(variable: Foreign) -> str:
    operation = getattr(getattr(variable, "owner", None), "op", None)
    return type(getattr(operation, "scalar_op", operation)).__name__
