"""Targets with no exact, fixed U: arguments that change at each step, and a gradient alone."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._checks import flag
from jax_plmc._jaxprs import reaches_an_output
from jax_plmc._noise import Stream, threefry
from jax_plmc._types import Count, Foreign, Numbers, Position, PyTree

_OWN, _SHARED = np.uint32(1), np.uint32(2)  # Added to the seed's second word, as no noise's key is.


class Context(NamedTuple):
    """All that a step's `PerStep` arguments follow from. Each key is two uint32 words."""

    own_key: Numbers = np.zeros(2, np.uint32)
    shared_key: Numbers = np.ones(2, np.uint32)
    step: Count = np.zeros((), np.int32)

    @classmethod
    def of(cls, stream: Stream) -> "Context":
        """Derive the keys from (seed, step, chain), as the noise is."""
        first, second = stream.seed
        step = jnp.asarray(stream.step).astype(jnp.uint32)
        chain = jnp.asarray(stream.chain).astype(jnp.uint32)
        return cls(
            own_key=jnp.stack(threefry((first, second + _OWN), (chain, step))),
            shared_key=jnp.stack(threefry((first, second + _SHARED), (np.uint32(0), step))),
            step=step.astype(jnp.int32),
        )

    def unshared(self) -> "Context":
        """Give a chain keys of its own alone. Its law stays, and it is independent of the rest."""
        return self._replace(shared_key=~self.own_key)


class Varies(enum.Flag):
    """The ways in which a target changes from step to step."""

    PER_STEP = enum.auto()  # It has such an argument, which may follow:
    WITH_OWN_KEY = enum.auto()
    WITH_SHARED_KEY = enum.auto()
    WITH_STEP = enum.auto()
    AT_RANDOM = WITH_OWN_KEY | WITH_SHARED_KEY


FIXED = Varies(0)


@jax.tree_util.register_pytree_node_class
class PerStep:
    """In a kernel's `args`: an argument that is `function(key, step)` at each step.

    Args:
        function: Takes a JAX key and the number of steps before this one, and returns any pytree.
            The step count goes on when a run is continued or resumed.
        shared: Whether all chains of a run get the same key. By default each has its own. Two
            such arguments never have the same key.

    >>> import jax_plmc
    >>> centre = PerStep(lambda key, step: 10.0 * step)
    >>> kernel = jax_plmc.ula(lambda x, centre: (x - centre) ** 2 / 2, 0.5, args=(centre,))
    >>> state, _ = kernel.move(kernel.init(0.0), noise=0.0)
    >>> float(kernel.move(state, noise=0.0)[0].position)  # Half of the way to 10.
    5.0
    """

    def __init__(self, function: Callable[[Array, Array], PyTree], shared: bool = False) -> None:
        if not callable(function):
            raise TypeError(f"PerStep takes a function of (key, step); got {function!r}.")
        self.function = function
        self.shared = flag("shared", shared)

    def tree_flatten(self) -> tuple[tuple[PyTree], bool]:
        """Give JAX any arrays that the function holds as a pytree."""
        return (self.function,), self.shared

    @classmethod
    def tree_unflatten(cls, shared: bool, children: tuple[PyTree]) -> "PerStep":
        """Rebuild without checks, since JAX passes placeholders."""
        argument = object.__new__(cls)
        argument.function = children[0]
        argument.shared = shared
        return argument

    def __repr__(self) -> str:
        return f"PerStep({self.function!r}, shared={self.shared})"


def per_step_in(args: PyTree) -> list[PerStep]:
    """Return the `PerStep` arguments, at any depth."""
    return list(filter(_is_per_step, jax.tree.leaves(args, is_leaf=_is_per_step)))


def _is_per_step(node: PyTree) -> bool:
    return isinstance(node, PerStep)


def in_context(args: PyTree, context: Context) -> PyTree:
    """Return the arguments with the value of each `PerStep` in its place."""
    nodes, structure = jax.tree.flatten(args, is_leaf=_is_per_step)
    places = [place for place, node in enumerate(nodes) if _is_per_step(node)]
    for number, place in enumerate(places):
        argument = nodes[place]
        words = context.shared_key if argument.shared else context.own_key
        if number:  # The counter is one that neither `jax.random` nor `integers` reaches.
            words = jnp.stack(threefry(words, (~np.uint32(0), np.uint32(number))))
        key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
        nodes[place] = argument.function(key, context.step)
    return jax.tree.unflatten(structure, nodes)


def variation_of(jaxpr: Foreign) -> Varies:
    """Say which parts of the context a function follows, whose first arguments they are."""
    ways = Varies.WITH_OWN_KEY, Varies.WITH_SHARED_KEY, Varies.WITH_STEP
    varies = Varies.PER_STEP
    for way, part in zip(ways, jaxpr.invars, strict=False):
        if reaches_an_output(jaxpr, part):
            varies |= way
    return varies


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FromGradient:
    """A potential that is known only by its gradient."""

    gradient: Callable[..., Position]

    def __call__(self, *_: PyTree) -> NoReturn:
        raise TypeError(
            "A potential from from_gradient has no value, so it cannot be called or added to "
            "another. Add the other terms' gradient, by jax.grad, inside its own function."
        )


def from_gradient(gradient: Callable[..., Position]) -> FromGradient:
    """Stand for a potential U that is known only by ∇U, in any kernel with no Metropolis test.

    Args:
        gradient: `gradient(position, *args)`, a pytree like the position. A score, which is the
            gradient of the log density, needs a minus sign.

    >>> import jax_plmc
    >>> kernel = jax_plmc.ula(from_gradient(lambda x: x**3), step_size=0.125)
    >>> float(kernel.move(kernel.init(2.0), noise=0.0)[0].position)
    1.0
    """
    if not callable(gradient):
        raise TypeError(f"from_gradient takes a function of the position; got {gradient!r}.")
    return FromGradient(gradient)
