"""The potential and its gradient at any number of points: under a trace, or for the host."""

import copy
from collections.abc import Callable
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jax_plmc._arrays import Tree, repeat
from jax_plmc._checks import nan_allowed
from jax_plmc._engine.callbacks import errors_unlogged, raised_by_potential
from jax_plmc._engine.cost import cost_of
from jax_plmc._engine.devices import Placement
from jax_plmc._engine.lapack import MARK, most_unsplit
from jax_plmc._engine.memory import fitting, peak_bytes
from jax_plmc._engine.plan import cores, evaluator_batch, quick_options
from jax_plmc._engine.programs import compile_once
from jax_plmc._potential import Energy
from jax_plmc._space import Fold, Geometry, Layout, Maps
from jax_plmc._tracing import Traced
from jax_plmc._types import Flag, Numbers, PyTree, Same, Scalar
from jax_plmc.kernels import PLMC, Stepper, Tuning

_THREAD_WORK = 2**22  # Array entries, which repay the start of a thread.


class Evaluator:
    """Evaluates under a trace. `gradients` counts them, here and in the chains."""

    xp: ModuleType = jnp

    def __init__(self, energy: Energy, layout: Layout) -> None:
        self.energy, self.layout = energy, layout
        self.platform = Placement(None).platform
        self._count: list[Scalar] = [0.0]  # Shared with its views.
        self._maps = Maps()
        self.fold = Fold()
        self.cost = cost_of(Stepper(PLMC, Geometry(), 1.0, energy=energy))
        self.epsilon = float(np.finfo(layout.dtype).eps)

    @property
    def gradients(self) -> Scalar:
        return self._count[0]

    @gradients.setter
    def gradients(self, count: Scalar) -> None:
        self._count[0] = count

    def through(self, maps: Maps) -> "Evaluator":
        """Return the target in the variables of these maps, in place of any others."""
        view = copy.copy(self)
        view._maps = maps
        return view

    def within(self, inner: PyTree) -> "Evaluator":
        """Return the target in the variables of one more map."""
        return self.through(Maps((inner, *self._maps.parts)))

    def folded(self, fold: Fold) -> "Evaluator":
        """Return the target as this fold leaves it, in place of any other."""
        view = copy.copy(self)
        view.fold = fold
        return view

    @property
    def unfolded(self) -> "Evaluator":
        """The target with all its copies."""
        return self.folded(Fold())

    def as_tuned(self, tuning: Tuning) -> "Evaluator":
        """Return the target as the chains of a tuning see it."""
        return self.folded(tuning.fold).through(tuning.maps)

    def nearest_images(self, u: Same) -> Same:
        """Return the images of points in the copy that the fold has chosen."""
        return self._maps.backward(self.fold.nearest(self._maps.forward(u)))

    def __call__(self, x: Numbers) -> tuple[Numbers, Numbers]:
        """Return U and ∇U at points shaped (..., d)."""

        def plain(x: Numbers) -> tuple[Numbers, Numbers]:
            both = self._rows(x.reshape(-1, self.layout.dim).astype(self.layout.dtype))
            return both[:, 0].reshape(x.shape[:-1]), both[:, 1:].reshape(x.shape)

        return self._maps.differentiated(self.fold.differentiated(plain))(x)

    def where_valid(self, x: Numbers) -> tuple[Numbers, Numbers]:
        """Return U and ∇U, with U = inf wherever either is not finite."""
        xp, (value, gradient) = self.xp, self(x)
        valid = xp.isfinite(value) & xp.isfinite(gradient).all(axis=-1)
        return xp.where(valid, value, np.inf), gradient

    def rises(self, start: Numbers, end: Numbers) -> Numbers:
        """Return the change of U from each point to its counterpart, with U as in `where_valid`."""
        (before, after), _ = self.where_valid(self.xp.stack([start, end]))
        return after - before

    def repeat(
        self, going: Callable[[Tree], Flag | bool], step: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        """Run a loop that takes gradients, whose count a trace must carry along."""

        def counted(both: tuple[Scalar, Tree]) -> tuple[Scalar, Tree]:
            self.gradients = both[0]
            state = step(both[1])
            return self.gradients, state

        first = self.gradients, state
        self.gradients, state = repeat(self.xp, lambda both: going(both[1]), counted, first)
        return state

    def _rows(self, points: Numbers) -> Numbers:
        self.gradients += len(points)
        return _evaluate(self.energy.value_and_gradient, points)


class HostEvaluator(Evaluator):
    """Gives NumPy's float64. Its batches have one size, so that one compilation serves for all.

    `energy` has the data on the device, for every program of a call. `source` has them as given.
    """

    xp = np

    def __init__(self, energy: Energy, layout: Layout, beside: Evaluator | None = None) -> None:
        """Put the data on the device, but for those that the evaluator `beside` has there."""
        self.source = energy
        if isinstance(beside, HostEvaluator):
            energy = energy.replacing(beside.source.data, beside.energy.data)
        super().__init__(jax.device_put(energy), layout)
        self._lowest: tuple[float, Numbers | None] = np.inf, None  # U so far, and where.
        self._here = here = Placement(None)
        self.batch = evaluator_batch(self.cost, here.platform)
        self._function = here.put(self.energy.value_and_gradient, split=False)
        points = np.zeros((self.batch, layout.dim), layout.dtype)
        options = quick_options(here.platform, layout.dim)
        self._program = compile_once(_evaluate, _evaluate, options, here, self._function, points)

    def _rows(self, points: Numbers) -> Numbers:
        padded = np.concatenate([points, points[:1].repeat(-len(points) % self.batch, axis=0)])
        self.gradients += len(padded)
        with nan_allowed():
            outputs = self._all(padded.reshape(-1, self.batch, self.layout.dim))
        both = np.concatenate([np.empty((0, self.layout.dim + 1)), *outputs])[: len(points)]
        if np.any(lower := both[:, 0] < self._lowest[0]):
            best = np.where(lower, both[:, 0], np.inf).argmin()
            self._lowest = both[best, 0], points[best]
        return both

    def _all(self, batches: np.ndarray) -> list[np.ndarray]:
        program = self._program.compiled.result()
        if self.energy.value_and_gradient.calls_back:
            with errors_unlogged():
                return [
                    self._as_far_as_it_goes(partial(program, self._function), b) for b in batches
                ]

        def in_turn(some: list[Numbers]) -> list[np.ndarray]:
            with nan_allowed():
                outputs = [program(self._function, batch) for batch in some]
            on_host = self.platform == "cpu"  # A fetch would cost as much as the call.
            return list(map(np.asarray, outputs)) if on_host else self._here.fetch(outputs)

        if self.platform != "cpu":
            return in_turn(list(batches))
        threads = len(batches) * self.batch * self.cost.work // _THREAD_WORK
        threads = min(threads, len(batches), cores()) if self.cost.unsplit >= self.batch else 1
        shares = [list(share) for share in np.array_split(batches, max(threads, 1))]
        # Another thread would not see a caller's `enable_x64`, and would round NumPy's float64.
        shares = jax.device_put(shares) if threads > 1 else shares
        return [rows for share in self._here.map(in_turn, shares) for rows in share]

    def _as_far_as_it_goes(self, evaluate: Callable[..., Numbers], batch: np.ndarray) -> np.ndarray:
        """Give NaN from the nearest point on at which the potential raises an error of its own.

        One point fails the whole batch, and a failure can be slow, so this bisects by distance.
        """
        home, output = self._lowest[1], np.full((len(batch), batch.shape[1] + 1), np.nan)
        order = np.argsort(np.linalg.norm(batch - (batch[0] if home is None else home), axis=1))
        good, bad, size = 0, len(batch) + 1, len(batch)
        while size > good:
            try:
                values = evaluate(batch[np.resize(order[:size], len(batch))])
                output[order[:size]], good = np.asarray(values)[:size], size
            except (RuntimeError, ValueError) as error:
                if not raised_by_potential(error) or (home is None and size == 1):
                    raise  # At the user's own start.
                bad = size
            size = (good + bad) // 2
        return output


def over_rows(function: Callable[..., PyTree], rows: Numbers) -> PyTree:
    """Apply a function to each row, as `vmap` does, but to no more at a time than is safe."""
    batched, platform = jax.vmap(function), Placement(None).platform
    marked = jax.make_jaxpr(batched)(jax.ShapeDtypeStruct((MARK, *rows.shape[1:]), rows.dtype))
    most = fitting(
        peak_bytes(marked), sum(getattr(a, "nbytes", 0) for a in marked.consts), platform
    )
    most = min(most, max(most_unsplit(marked), 1)) if platform == "cpu" else most
    if most >= len(rows):
        return batched(rows)
    size = max(k for k in range(1, most + 1) if len(rows) % k == 0)
    return jax.lax.map(function, rows, batch_size=size)


def _evaluate(function: Traced, x: Numbers) -> jax.Array:
    value, gradient = over_rows(function, x)
    gradient = gradient.astype(jnp.promote_types(value.dtype, x.dtype))
    return jnp.concatenate([value[:, None], gradient], axis=1)
