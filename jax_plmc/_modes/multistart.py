"""Points from which a descent may find a mode that is not yet known."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from jax_plmc._adapt import Adaptation, Setup
from jax_plmc._arrays import spaced
from jax_plmc._engine import prices
from jax_plmc._findings import LARGE, MAX_ROUNDS, PROBES, affordable
from jax_plmc._modes.branches import Branches
from jax_plmc._modes.descents import plain_ends
from jax_plmc._modes.gaussians import Mode
from jax_plmc._modes.screening import screened_starts
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_FEWEST = 96  # Descents in a round.
_MOST = 2048
_JITTERED = 8  # Twice as many as the chains of NUTS, whose jitter is 1 or 2.
_DESCENT = 40  # Gradients, about.
_HISTORY = 12  # Points that a descent remembers, about.
_SHORT = 1000  # Operations. A quick search compiles no second form of a longer potential.


@dataclasses.dataclass
class Multistart:
    """Chooses the starts of descents, and keeps count.

    Attributes:
        model_prior: Gives so many draws of a model's prior, if it can. That takes a compilation.
        thorough: Whether to spend seconds, as for log Z or once separate modes have shown.
    """

    setup: Setup
    model_prior: Callable[[int], Numbers | None] | None
    thorough: bool
    descents: int = 0

    def around(self, state: Adaptation) -> np.ndarray:
        """Return points of the prior, around the chains and the start, and on their line."""
        rng = self.setup.rng
        geometry = state.tuning.geometry
        starts = self.setup.starts
        dim = len(geometry.centre)
        size = _FEWEST // (6 if dim <= LARGE else 24)  # Chance finds little among many dimensions.
        if self.thorough:
            size = max(size, self._affordable // 8)

        noise = rng.standard_normal((4 * size, dim))
        around_chains = geometry.forward(_growing(noise[size:], 2, 200))
        around_start = rng.choice(starts, size) + _growing(noise[:size], 0.1, 30)
        # A start often lies between modes.
        middle = starts.mean(axis=0)
        away = _growing(np.tile(middle - geometry.centre, (size, 1)), 0.5, 8)
        outliers = state.chains.outliers
        points = np.concatenate(
            [
                around_chains,
                around_start,
                middle + away,
                geometry.centre - away[::2],
                rng.permutation(starts)[: 2 * size],
                outliers[np.isfinite(outliers).all(axis=1)][:PROBES],
                self.prior(max(size, self._affordable // 2), geometry),
                self._for_narrow_modes([geometry]),
            ]
        )
        most = len(points) if self.thorough else affordable(len(points), dim, _HISTORY, least=4)
        return self._counted(spaced(points, most), self._jittered)

    def among(self, found: Sequence[Mode]) -> np.ndarray:
        """Return points of the prior, between and around the modes, and made of their entries."""
        rng = self.setup.rng
        known = [mode.geometry for mode in found]
        home = known[0]
        centres = np.array([geometry.centre for geometry in known])
        size = max(self._affordable // 4, _FEWEST // 2)
        noise = _growing(rng.standard_normal((2, size, centres.shape[1])), 0.5, 3)

        between = centres.mean(axis=0) + np.hypot(centres.std(axis=0), home.widths) * noise[0]
        # The modes found may span few directions, and the next may lie as far out in any other.
        y = home.backward(centres)
        widest = np.linalg.norm(y - y.mean(axis=0), 2) / np.sqrt(len(y))
        aside = home.forward(y.mean(axis=0) + np.hypot(widest, 1) * noise[1])
        crossed = rng.permuted(rng.choice(centres, size // 4), axis=0)
        prior = self.prior(size, home)
        images = _images(rng, centres, size // 4)
        return self._counted(between, aside, crossed, images, prior, self._for_narrow_modes(known))

    def prior(self, size: int, home: Geometry) -> np.ndarray:
        """Return draws of the model's prior, or uniform ones on circles and between bounds, if any.

        An entry that has neither is drawn around `home`.
        """
        rng = self.setup.rng
        layout = self.setup.target.layout
        if self.thorough and self._of_model is not None:
            return self._of_model[rng.integers(len(self._of_model), size=size)]
        if self._boxed.any():
            points = self._between_bounds(size, home)
        elif layout.periods:
            points = home.forward(2 * rng.standard_normal((size, layout.dim)))
        else:
            return np.empty((0, layout.dim))
        if layout.periods is None:
            return points
        uniform = rng.uniform(-0.5, 0.5, points.shape) * layout.periods.lengths
        return layout.periods.pick(uniform, points)

    def _between_bounds(self, size: int, home: Geometry) -> np.ndarray:
        rng = self.setup.rng
        layout = self.setup.target.layout
        assert layout.bounds is not None
        lower, upper = np.where(self._boxed, layout.bounds.extremes(layout.dtype), 0).astype(float)
        x = lower + (upper - lower) * rng.random((size, layout.dim))
        others = home.forward(2 * rng.standard_normal(x.shape))
        return np.where(self._boxed, layout.bounds.backward(x.astype(layout.dtype)), others)

    @property
    def covered(self) -> str:
        """What the search has covered, in words."""
        if self.thorough and self._of_model is not None:
            prior = "the prior, "
        else:
            prior = "all between the bounds, " if self._boxed.any() else ""
            prior += "all round the circles, " if self.setup.target.layout.periods else ""
        return f"{self.descents:,} descents, from {prior}around the start and around the chains"

    @property
    def gradients(self) -> int:
        """What a stage of a round may spend."""
        target = self.setup.target
        price = prices.of_descent_step(target.cost, target.platform)
        return self.setup.budget.for_the_search(price, self.thorough)

    @property
    def _affordable(self) -> int:
        """Descents, in a round."""
        return min(self.gradients // _DESCENT, _MOST)

    @functools.cached_property
    def _jittered(self) -> Numbers:
        """The ends of descents from around the start that owe nothing to the chains' scales.

        Those of a minor mode can be so unlike the main one's that they lead each descent back.
        """
        rng = self.setup.rng
        starts = self.setup.starts
        dim = starts.shape[1]
        size = affordable(_JITTERED, dim, _HISTORY * MAX_ROUNDS, least=0)
        jitter = _growing(rng.uniform(-1, 1, (size, dim)), 0.1, 2)
        return plain_ends(self.setup.target, rng.choice(starts, size) + jitter) if size else jitter

    @functools.cached_property
    def _of_model(self) -> np.ndarray | None:
        """Draws of the model's prior, if enough of them are finite."""
        size = int(np.clip(2**22 // self.setup.target.layout.dim, PROBES, _MOST))
        draws = self.model_prior(size) if self.model_prior else None
        if draws is None:
            return None
        finite = np.asarray(draws, float)[np.isfinite(draws).all(axis=1)]
        return finite if len(finite) >= PROBES else None

    @functools.cached_property
    def _boxed(self) -> np.ndarray:
        """Marks the entries with two bounds."""
        layout = self.setup.target.layout
        if layout.bounds is None:
            return np.zeros(layout.dim, bool)
        return np.asarray(np.isfinite(layout.bounds.extremes(layout.dtype)).all(axis=0))

    def _counted(self, *points: Numbers) -> np.ndarray:
        self.descents += sum(map(len, points))
        return np.concatenate(points)

    def _for_narrow_modes(self, known: list[Geometry]) -> np.ndarray:
        """Return starts for narrow modes beside a wide one, whose basins chance would miss."""
        of_branches = self._ends_of_branches(known[0])
        most = max(PROBES // 2, self._affordable // 8 if self.thorough else 0)
        screened = screened_starts(self.setup, known, most, self.thorough)
        return np.concatenate([screened, of_branches])

    def _ends_of_branches(self, home: Geometry) -> Numbers:
        target = self.setup.target
        affordable = self.thorough or target.cost.operations <= _SHORT
        branches = self._branches if affordable else None
        if branches is None:
            return np.empty((0, target.layout.dim))
        before = branches.target.gradients
        ends = branches.ends(self.setup.rng, home, max(self._affordable, PROBES // 2))
        target.gradients += branches.target.gradients - before
        return ends

    @functools.cached_property
    def _branches(self) -> Branches | None:
        return Branches.of(self.setup.target)


def _growing(rows: np.ndarray, first: float, last: float) -> np.ndarray:
    """Multiply the rows by factors that grow from the first to the last."""
    return rows * np.geomspace(first, last, rows.shape[-2])[:, None]


def _images(rng: np.random.Generator, centres: np.ndarray, size: int) -> np.ndarray:
    """Return modes with their entries exchanged, or their signs changed, as from one to another.

    So the few modes found of a mixture or a network lead to the rest of their mirror images.
    """
    a, b, c = rng.choice(centres, (3, size))
    ranks_in_b = b.argsort(axis=1).argsort(axis=1)
    from_a_to_b = np.take_along_axis(a.argsort(axis=1), ranks_in_b, axis=1)
    exchanged = np.take_along_axis(c, from_a_to_b, axis=1)
    return np.concatenate([exchanged, c * np.sign(a * b)])
