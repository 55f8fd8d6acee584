"""The walk through a traced function, with the calls and loops inside it."""

from collections.abc import Callable, Iterator

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun

from jax_plmc._types import Foreign


def bodies(equation: Foreign) -> list[Foreign]:
    """Return the traced functions that an operation calls. The order is part of a checkpoint."""
    return [value for value in jax.tree.leaves(equation.params) if hasattr(value, "eqns")]


def equations_in(jaxpr: Foreign, repeats: int = 1) -> Iterator[tuple[Foreign, int]]:
    """Yield each operation at any depth, and how often the scans around it repeat it."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        for body in bodies(equation):
            yield from equations_in(body, repeats * equation.params.get("length", 1))


def reaches_an_output(jaxpr: Foreign, variable: Foreign) -> bool:
    """Whether an output may depend on a variable. An operation is taken to use all its inputs."""
    reached = {id(variable)}
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return not reached.isdisjoint(map(id, jaxpr.outvars))


def as_function(equation: Foreign, jaxpr: Foreign) -> Callable[..., list[Foreign]]:
    """Return one operation of a traced function, from all its operands to its results."""
    operands = [Var(atom.aval) for atom in equation.invars]
    info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    step = equation.replace(invars=operands)
    alone = Jaxpr([], operands, equation.outvars, [step], equation.effects, info)
    return jaxpr_as_fun(ClosedJaxpr(alone, []))
