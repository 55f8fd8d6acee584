"""Single operations of a traced function, replaced at any depth."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jax.extend.core import Jaxpr

from jax_plmc._jaxprs import bodies, equations_in
from jax_plmc._tracing import Traced
from jax_plmc._types import Foreign


class Replacement(NamedTuple):
    """A rule that says which operations to replace, and by what function of their operands."""

    name: str
    applies_to: Callable[[Foreign], bool]
    function_for: Callable[[Foreign], Callable[..., Array]]

    def __call__(self, function: Traced) -> Traced:
        """Return the function with the replacements, or the very same if it needs none."""
        code = function.code
        if not self._is_needed(code.jaxpr):
            return function
        jaxpr = self._in_jaxpr(code.jaxpr)
        structure = f"{self.name}: {code.structure}"
        return Traced(function.data, dataclasses.replace(code, jaxpr=jaxpr, structure=structure))

    def _is_needed(self, jaxpr: Foreign) -> bool:
        return any(self.applies_to(equation) for equation, _ in equations_in(jaxpr))

    def _in_jaxpr(self, jaxpr: Foreign) -> Foreign:
        if not isinstance(jaxpr, Jaxpr):  # It is closed, in a JAX that has two classes.
            return jaxpr.replace(jaxpr=self._in_jaxpr(jaxpr.jaxpr))
        return jaxpr.replace(eqns=list(map(self._in_equation, jaxpr.eqns)))

    def _in_equation(self, equation: Foreign) -> Foreign:
        if self.applies_to(equation):
            traced = jax.make_jaxpr(jax.jit(self.function_for(equation)))
            with jax.disable_jit(False):  # The call is what makes it one operation.
                (call,) = traced(*(atom.aval for atom in equation.invars)).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        needy = filter(self._is_needed, bodies(equation))
        inner = {id(body): self._in_jaxpr(body) for body in needy}
        if not inner:
            return equation
        params = jax.tree.map(lambda value: inner.get(id(value), value), equation.params)
        return equation.replace(params=params)
