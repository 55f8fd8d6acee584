"""Points from which a descent may find a mode that is not yet known."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from jax_plmc._adapt import Adaptation, Setup
from jax_plmc._engine import prices
from jax_plmc._findings import LARGE, PROBES
from jax_plmc._modes.branches import Branches
from jax_plmc._modes.gaussians import Mode
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_FEWEST = 96  # Scouts in a round.
_MOST = 2048
_CANDIDATES = 4096  # At a time. A candidate costs one gradient, and a scout some forty.
_QUICK = 5e7  # Nanoseconds, for the scouts of a round and again for its candidates.
_THOROUGH = 1e9
_SHORT = 1000  # Operations. A quick search compiles no second form of a longer potential.
_HOMEWARD = 0.98  # The cosine between the way downhill and the way to a known mode.


@dataclasses.dataclass
class Scouts:
    """Chooses the starts of descents, and keeps count.

    Attributes:
        model_prior: Gives so many draws of a model's prior, if it can. That takes a compilation.
        thorough: Whether to spend seconds, as for log Z or once separate modes have shown.
    """

    setup: Setup
    model_prior: Callable[[int], Numbers | None] | None
    thorough: bool
    sent: int = 0

    def around(self, state: Adaptation) -> np.ndarray:
        """Return points of the prior, around the chains and the start, and on their line."""
        rng = self.setup.rng
        geometry = state.tuning.geometry
        starts = self.setup.starts
        dim = len(geometry.centre)
        size = _FEWEST // (6 if dim <= LARGE else 24)  # Chance finds little among many dimensions.
        size = max(size, self._affordable // 8 * self.thorough)
        noise = rng.standard_normal((4 * size, dim))
        around_chains = geometry.forward(noise[size:] * np.geomspace(2, 200, 3 * size)[:, None])
        around_start = (
            rng.choice(starts, size) + noise[:size] * np.geomspace(0.1, 30, size)[:, None]
        )
        # A start often lies between modes.
        away = np.geomspace(0.5, 8, size)[:, None] * (starts.mean(axis=0) - geometry.centre)
        line = [starts.mean(axis=0) + away, geometry.centre - away[::2]]
        outliers = state.chains.outliers[np.isfinite(state.chains.outliers).all(axis=1)]
        given = [rng.permutation(starts)[: 2 * size], outliers[:PROBES]]
        prior = self.prior(max(size, self._affordable // 2), geometry)
        return self._sent(
            around_chains, around_start, *line, *given, prior, self._hidden([geometry])
        )

    def among(self, found: Sequence[Mode]) -> np.ndarray:
        """Return points of the prior, between and around the modes, and made of their entries."""
        rng = self.setup.rng
        known = [mode.geometry for mode in found]
        centres = np.array([g.centre for g in known])
        size = max(self._affordable // 4, _FEWEST // 2)
        noise = rng.standard_normal((2, size, centres.shape[1]))
        noise *= np.geomspace(0.5, 3, size)[:, None]
        between = centres.mean(axis=0) + np.hypot(centres.std(axis=0), known[0].widths) * noise[0]
        # The modes found may span few directions, and the next may lie as far out in any other.
        y = known[0].backward(centres)
        widest = np.hypot(np.linalg.norm(y - y.mean(axis=0), 2) / np.sqrt(len(y)), 1)
        aside = known[0].forward(y.mean(axis=0) + widest * noise[1])
        crossed = rng.permuted(rng.choice(centres, size // 4), axis=0)
        prior = self.prior(size, known[0])
        images = _images(rng, centres, size // 4)
        return self._sent(between, aside, crossed, images, prior, self._hidden(known))

    def prior(self, size: int, home: Geometry) -> np.ndarray:
        """Return draws of the model's prior, or of the uniform law between finite bounds, if any.

        An entry that has neither is drawn around `home`.
        """
        rng = self.setup.rng
        layout = self.setup.target.layout
        if self.thorough and self._of_model is not None:
            return self._of_model[rng.integers(len(self._of_model), size=size)]
        if layout.bounds is None or not self._boxed.any():
            return np.empty((0, layout.dim))
        lower, upper = np.where(self._boxed, layout.bounds.extremes(layout.dtype), 0).astype(float)
        x = lower + (upper - lower) * rng.random((size, layout.dim))
        others = home.forward(2 * rng.standard_normal(x.shape))
        return np.where(self._boxed, layout.bounds.backward(x.astype(layout.dtype)), others)

    @property
    def covered(self) -> str:
        """What the search has covered, in words."""
        of_model = self.thorough and self._of_model is not None
        prior = "the prior, " if of_model else "all between the bounds, " * bool(self._boxed.any())
        return f"{self.sent:,} descents, from {prior}around the start and around the chains"

    @functools.cached_property
    def _of_model(self) -> np.ndarray | None:
        size = int(np.clip(2**22 // self.setup.target.layout.dim, PROBES, _MOST))
        x = self.model_prior(size) if self.model_prior else None
        x = None if x is None else np.asarray(x, float)[np.isfinite(x).all(axis=1)]
        return x if x is not None and len(x) >= PROBES else None

    @functools.cached_property
    def _boxed(self) -> np.ndarray:
        layout = self.setup.target.layout
        if layout.bounds is None:
            return np.zeros(layout.dim, bool)
        return np.asarray(np.isfinite(layout.bounds.extremes(layout.dtype)).all(axis=0))

    @property
    def _affordable(self) -> int:
        return min(self.evaluations(per_entry=150) // 40, _MOST)

    def evaluations(self, per_entry: float) -> int:
        """Return how many gradients a round affords, if NumPy takes so many nanoseconds besides."""
        target = self.setup.target
        each = 500 + per_entry * target.cost.dim + prices.of_gradient(target.cost, target.platform)
        return int((_THOROUGH if self.thorough else _QUICK) / each)

    def _sent(self, *points: Numbers) -> np.ndarray:
        self.sent += sum(map(len, points))
        return np.concatenate(points)

    def _hidden(self, known: list[Geometry]) -> np.ndarray:
        """Return starts for the narrow modes beside a wide one, whose basins scouts would miss."""
        costly = self.setup.target.cost.operations > _SHORT and not self.thorough
        if costly or not (branches := self._branches):
            return self._odd(known)
        before = branches.target.gradients
        ends = branches.ends(self.setup.rng, known[0], max(self._affordable, PROBES // 2))
        self.setup.target.gradients += branches.target.gradients - before
        return np.concatenate([self._odd(known), ends])

    @functools.cached_property
    def _branches(self) -> Branches | None:
        return Branches.of(self.setup.target)

    def _odd(self, known: list[Geometry]) -> np.ndarray:
        """Return those of many candidates where downhill is least like the way to a known mode."""
        rng = self.setup.rng
        home = known[0]
        dim = len(home.centre)
        if dim > LARGE // 4 or len(known) > PROBES // 2:
            return np.empty((0, dim))
        # The likeliest place is as far from the start as the known modes are, on its other side.
        start = home.backward(self.setup.starts.mean(axis=0))
        centres = home.backward(np.array([geometry.centre for geometry in known]))
        reach = max(np.linalg.norm(centres - start, axis=1).max() / np.sqrt(dim), 2)
        points = []
        cosines = []
        batches = self.evaluations(per_entry=25 + 5 * len(known)) // _CANDIDATES
        for _ in range(min(max(batches, 1), dim**2)):  # Few dimensions leave little room to hide.
            beyond, aside = rng.uniform([0, 0.4], [1, 1.5], (_CANDIDATES, 2)).T[..., None]
            aside[::4] *= np.geomspace(1, 10, _CANDIDATES // 4)[:, None]
            y = start + beyond * (start - centres.mean(axis=0))
            x = home.forward(y + reach * aside * rng.standard_normal(y.shape, np.float32))
            value, gradient = self.setup.target.where_valid(x)
            homeward = np.where(np.isfinite(value), _cosine(home, x, gradient), np.nan)
            for other in known[1:]:
                rows = homeward < _HOMEWARD
                homeward[rows] = np.maximum(homeward[rows], _cosine(other, x[rows], gradient[rows]))
            picked = np.argsort(homeward)[: PROBES // 2]
            points.append(x[picked])
            cosines.append(homeward[picked])
        x = np.concatenate(points)
        homeward = np.concatenate(cosines)
        picked = np.argsort(homeward)[: max(PROBES // 2, self._affordable // 8 * self.thorough)]
        return x[picked[homeward[picked] < _HOMEWARD]]


def _images(rng: np.random.Generator, centres: np.ndarray, size: int) -> np.ndarray:
    """Return modes with their entries exchanged, or their signs changed, as from one to another.

    So the few modes found of a mixture or a network lead to the rest of their mirror images.
    """
    a, b, c = rng.choice(centres, (3, size))
    sources = np.take_along_axis(a.argsort(axis=1), b.argsort(axis=1).argsort(axis=1), axis=1)
    return np.concatenate([np.take_along_axis(c, sources, axis=1), c * np.sign(a * b)])


def _cosine(mode: Geometry, x: Numbers, gradient: Numbers) -> np.ndarray:
    a = mode.backward(x)
    b = mode.pull(gradient)
    return np.asarray(np.vecdot(a, b) / np.sqrt(np.vecdot(a, a) * np.vecdot(b, b)))
