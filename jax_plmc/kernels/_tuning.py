"""A scheme with all its settings: what the warm-up chooses, and a kernel holds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax

from jax_plmc._arrays import array_module
from jax_plmc._noise import Stream
from jax_plmc._space import Coupling, Fold, Geometry, Layout, Map, Maps, Periods
from jax_plmc._tracing import thaw
from jax_plmc._types import Count, Numbers, PyTree, Same, Scalar
from jax_plmc.kernels._scheme import Scheme

# In the released order.
_LEAVES = "step_size", "gamma", "theta", "geometry", "parameters", "maps", "fold"
_STATIC = "scheme", "periods"


@functools.partial(jax.tree_util.register_dataclass, data_fields=_LEAVES, meta_fields=_STATIC)
@dataclasses.dataclass(frozen=True)
class Tuning:
    """A sampler, less its target. The scheme moves y, and x is `maps` of u = `geometry` of y.

    Attributes:
        step_size: A number or, in a `Stepper`, perhaps a traced schedule.
        theta: None where there is no ball.
        parameters: The scheme's own.
        maps: The warm-up keeps its chains in their variables u.
        periods: Those of the layout. `maps` leave the angles alone.
        fold: The symmetries of the target, in one copy of which the chains stay.
    """

    scheme: Scheme = dataclasses.field(metadata={"static": True})
    geometry: Geometry
    step_size: PyTree
    gamma: Scalar = 1.0
    theta: PyTree = 1.0
    parameters: PyTree = None
    maps: Maps = dataclasses.field(default_factory=Maps)
    periods: Periods | None = dataclasses.field(default=None, metadata={"static": True})
    fold: Fold = Fold()  # noqa: RUF009  It is frozen, and an older pickle needs it on the class.

    @property
    def map(self) -> Map:
        """From y to the position."""
        return Maps((self.geometry, *self.maps.parts)) if self.maps else self.geometry

    @property
    def coupling(self) -> Coupling | None:
        """The map that the warm-up is fitting, which is the first."""
        first = self.maps.parts[0] if self.maps else None
        return first if isinstance(first, Coupling) else None

    @property
    def hubs(self) -> list[int]:
        """Those of the coupling map."""
        return self.coupling.hubs if self.coupling else []

    @property
    def gradients(self) -> Count:
        """The gradients in one step."""
        return self.scheme.gradients(thaw(self.parameters))

    @property
    def confined(self) -> Callable[[PyTree], PyTree] | None:
        """Gives the part of y that the ball holds, which moves no angle. None stands for all."""
        return self._without_angles if self.periods else None

    def _without_angles(self, y: Same) -> Same:
        assert self.periods is not None
        zeros = array_module(y).zeros_like(y)
        if self.geometry.diagonal:
            return self.periods.pick(zeros, y)
        return self.geometry.shrink(self.periods.pick(zeros, self.geometry.stretch(y)))

    def wrapped(self, y: Same) -> Same:
        """Move each angle by whole periods to within half of one of the centre."""
        if self.periods is None:
            return y
        turns = self.geometry.shrink(self.periods.turns(self.geometry.stretch(y)))
        return array_module(y, turns).subtract(y, turns)

    def image(self, x: Same, stream: Stream) -> Same:
        """Return the draw that a position gives after a step: if folded, a random image of it."""
        return self.fold.image(x, self._noise_of_fold(x, stream)) if self.fold else x

    def gathered(self, x: Same, stream: Stream) -> Same:
        """Return the position from which a chain goes on after any such draw."""
        return self.fold.gathered(x, self._noise_of_fold(x, stream)) if self.fold else x

    def _noise_of_fold(self, x: Numbers, stream: Stream) -> Numbers:
        return stream.after_step(self.fold.noise_size).astype(x.dtype)

    def but(self, **changes: PyTree) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def flattened(self, layout: Layout) -> Self:
        """Return it with its maps as flat arrays, in the position's float type."""
        maps = jax.tree.map(lambda a: a.astype(layout.dtype), self.maps)
        geometry = self.geometry.flattened(layout)
        fold = self.fold.astype(layout.dtype)
        return self.but(geometry=geometry, maps=maps, periods=layout.periods, fold=fold)
