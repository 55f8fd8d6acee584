"""Descents that follow one term of a maximum in U, whether or not that term is winning.

Where U takes a maximum, a minimum or a log-sum-exp of several terms, its values and gradients show
nothing of a term that loses by far. The region in which a narrow one wins can be too small for any
search to hit. The trace of U has them all. These descents only suggest starts, so a maximum that
means something else costs a little time and does no harm.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, Var

from jax_plmc._adapt import descend_each
from jax_plmc._engine import Evaluator, HostEvaluator
from jax_plmc._findings import PROBES
from jax_plmc._jaxprs import as_function
from jax_plmc._potential import Potential
from jax_plmc._space import Geometry, Layout
from jax_plmc._types import Foreign, Numbers

_LOSING = {"max": -1e30, "reduce_max": -1e30, "min": 1e30, "reduce_min": 1e30}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # And where each keeps its body.


@dataclasses.dataclass(frozen=True)
class Branches:
    """U with one term kept in each maximum. Its argument is x, and then the terms' numbers."""

    target: Evaluator
    sizes: list[int]

    @classmethod
    def of(cls, target: Evaluator) -> "Branches | None":
        """Return None if U has no maximum of terms that vary, or cannot be taken apart."""
        value = target.energy.value
        dim = target.layout.dim
        whole = _flattened(value.code.jaxpr)
        forks = _forks(whole)
        if value.calls_back or not 0 < len(forks) <= PROBES:
            return None

        def potential(z: Array, data: list[Numbers]) -> Array:
            return _evaluate(whole, [*data, z[:dim]], dict(zip(forks, z[dim:], strict=True)))

        layout = Layout.of(np.zeros(dim + len(forks), target.layout.dtype))
        try:
            energy = Potential(potential, (value.data,)).trace(layout)
        except (NotImplementedError, TypeError, ValueError):  # It needs its custom derivative.
            return None
        sizes = [sum(math.prod(v.aval.shape) for v in whole.equations[i].invars) for i in forks]
        return cls(HostEvaluator(energy, layout), sizes)

    def ends(self, rng: np.random.Generator, geometry: Geometry, most: int) -> Numbers:
        """Go downhill from a Gaussian's centre, each time with another choice of terms."""
        dim = len(geometry.centre)
        size = min(PROBES * math.prod(self.sizes), most)
        terms = np.unique(rng.integers(self.sizes, size=(size, len(self.sizes))), axis=0)

        def objective(z: Numbers) -> tuple[Numbers, Numbers]:
            y, chosen = np.split(z, [dim], axis=1)
            value, g = self.target.where_valid(np.hstack([geometry.forward(y), chosen]))
            return value, np.hstack([geometry.pull(g[:, :dim]), g[:, dim:]])

        starts = np.hstack([rng.standard_normal((len(terms), dim)), terms])
        ends, _, _ = descend_each(objective, starts, self.target.epsilon)
        return geometry.forward(ends[:, :dim])


class _Flat(NamedTuple):
    """A trace, with the calls that hold a maximum written out."""

    jaxpr: Foreign
    equations: list[Foreign]
    output: Foreign


def _takes_maximum(equation: Foreign) -> bool:
    if body := equation.params.get(_CALLS.get(equation.primitive.name)):
        return not body.consts and any(map(_takes_maximum, body.jaxpr.eqns))
    return equation.primitive.name in _LOSING and not equation.outvars[0].aval.shape


def _flattened(whole: Foreign) -> _Flat:
    equations = []

    def copy(jaxpr: Foreign, arguments: list[Foreign]) -> list[Foreign]:
        names = dict(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: list[Foreign]) -> list[Foreign]:
            return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            operands = read(equation.invars)
            name = equation.primitive.name
            if name in _CALLS and _takes_maximum(equation):
                results = copy(equation.params[_CALLS[name]].jaxpr, operands)
            else:
                results = [Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    return _Flat(whole, equations, copy(whole, whole.invars)[0])


def _variables(equation: Foreign) -> Iterator[Foreign]:
    return (atom for atom in equation.invars if not isinstance(atom, Literal))


def _forks(flat: _Flat) -> list[int]:
    """Return the places of the maxima in which every term depends on x."""
    varying = {flat.jaxpr.invars[-1]}
    forks = []
    for place, equation in enumerate(flat.equations):
        terms = [variable for variable in _variables(equation) if variable in varying]
        if terms:
            varying.update(equation.outvars)
        is_fork = len(terms) == len(equation.invars) and _takes_maximum(equation)
        if is_fork and jnp.issubdtype(terms[0].aval.dtype, jnp.floating):
            forks.append(place)
    return [place for place in forks if not _only_sorts(flat, place, forks)]


def _only_sorts(flat: _Flat, place: int, forks: list[int]) -> bool:
    """Whether the other extreme of the same terms is taken too, as in `betaln`, so none loses."""
    own = flat.equations[place]
    return any(
        other.invars == own.invars and _LOSING[other.primitive.name] != _LOSING[own.primitive.name]
        for other in map(flat.equations.__getitem__, forks)
    )


def _evaluate(flat: _Flat, arguments: list[Numbers], kept: dict[int, Array]) -> Array:
    """Run the trace. A term that is left out stays so, which a log-sum-exp's later steps need."""
    values = dict(zip(flat.jaxpr.invars, arguments, strict=True))
    for place, equation in enumerate(flat.equations):
        inputs = list(dict.fromkeys(_variables(equation)))
        if place in kept:
            losing = _LOSING[equation.primitive.name]
            for first, variable in enumerate(inputs):
                values[variable] = _only(kept[place] - first, values[variable], losing)
        operands = [a.val if isinstance(a, Literal) else values[a] for a in equation.invars]
        results = as_function(equation, flat.jaxpr)(*operands)
        values.update(zip(equation.outvars, results, strict=True))
    return jnp.asarray(values[flat.output])


def _only(number: Array, terms: Numbers, losing: float) -> Array:
    """Make all terms lose but the one with this number."""
    numbers = jnp.arange(terms.size, dtype=number.dtype).reshape(terms.shape)
    return jnp.where(numbers == number, terms, losing)
