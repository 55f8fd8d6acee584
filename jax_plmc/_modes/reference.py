"""The easy end of a ladder: a mixture with a part for each mode, for the prior and for the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jax_plmc._adapt import CHEAPLY_DENSE, Setup
from jax_plmc._findings import NEGLIGIBLE, PROBES
from jax_plmc._modes.gaussians import Mode, weights_of
from jax_plmc._space import Geometry, Periods
from jax_plmc._types import Numbers
from jax_plmc.kernels import Circles, Mixture, Product

_BROAD_WEIGHT = 0.2  # This part and the prior's are what finds a mode that the search missed.
_PRIOR_WEIGHT = 0.1
_FLOOR = 0.25  # Of a part's first weight.
_WIDEST = 1e4  # The prior's part, in units of y.
_FREE = 2, 6, 16  # The numbers of free parts to try,
_WORTH_FREE = 0.05  # and the nats that they must gain, over the root of their number.
_EM_ROUNDS = 16
_MATCHINGS = 2
_DEGREES = 4.0  # Of freedom, beyond d.
_EXACT = 0.15  # A misfit that leaves nothing to match.
_WORTH_DENSE = 0.25  # The divergence, in nats, that a diagonal Gaussian may cost.


def draws_from(rng: np.random.Generator, modes: Sequence[Mode], size: int) -> np.ndarray:
    """Draw from the modes' Gaussians, with the light ones favoured so that they are seen."""
    chances = weights_of(modes) ** 0.25
    counts = rng.multinomial(size, chances / chances.sum())
    dim = len(modes[0].geometry.centre)
    pairs = zip(modes, counts, strict=True)
    parts = [mode.geometry.forward(rng.standard_normal((n, dim))) for mode, n in pairs if n]
    return rng.permutation(np.concatenate(parts))


def plain(geometry: Geometry) -> Geometry:
    """Return a Gaussian as a diagonal one, if that loses little."""
    if geometry.dense and not _correlated(geometry.scale @ geometry.scale.T):
        return Geometry(geometry.centre, geometry.widths)
    return geometry


def root_in(geometry: Geometry, mode: Mode) -> np.ndarray:
    """Return R, such that RᵀR is the mode's covariance in this geometry's y."""
    return geometry.backward(mode.geometry.stretch(np.eye(len(geometry.centre))) + geometry.centre)


def fit_circles(periods: Numbers, y: Numbers) -> Circles:
    """Fit a law to each angle among rows of y, in which they have these periods."""
    own = Periods(tuple(np.asarray(periods).tolist()))
    means = own.mean(y)
    half = (y - means) / own.radian(y) / 2
    widths = np.abs(np.sin(half)).mean(axis=0) / np.abs(np.cos(half)).mean(axis=0)
    return Circles(periods, means * own.angles, np.where(own.angles, widths.clip(1e-6, 1), 1))


def straightened(rng: np.random.Generator, circles: Circles | None, y: np.ndarray) -> np.ndarray:
    """Put standard normal noise in the place of the angles, so a fit learns nothing of them."""
    return np.where(circles.angles, rng.standard_normal(y.shape), y) if circles else y


class Reference(NamedTuple):
    """A mixture in y. Its parts are the broad one, the prior's, the modes' and free ones.

    Each is a Student law with d + 4 degrees of freedom. That overlaps a Gaussian well in any
    dimension, and also covers an exponential tail, such as a mode on a bound has in the logit.

    Attributes:
        weights: Of the parts, and then of the product if there is one.
        floors: The least weights, so that no mode is forgotten while the chains are out of it.
        spreads: The scale matrices, or their diagonals.
        free: How many of the last parts follow the draws, where the others fit badly.
        circles: The law of the angles. The parts then see noise in their place: see `straightened`.
    """

    weights: np.ndarray
    floors: np.ndarray
    means: np.ndarray
    spreads: np.ndarray
    product: Product | None = None
    free: int = 0
    circles: Circles | None = None

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        local: Sequence[Mode],
        product: Product | None,
        landmarks: np.ndarray,
        prior: np.ndarray,
    ) -> "Reference":
        """The broad part has the moments of the landmarks, and the next those of the prior."""
        y = geometry.backward(landmarks)
        means = [y.mean(axis=0), *(geometry.backward(mode.geometry.centre) for mode in local)]
        spreads = _first_spreads(geometry, local, y, may_be_dense=not product)
        shares = [*weights_of(local)] if local else [1.0] * bool(product)
        weights = [_BROAD_WEIGHT, *((1 - _BROAD_WEIGHT) * share for share in shares)]
        if len(prior):  # By quantiles, since its tails may be heavy.
            low, middle, high = np.quantile(geometry.backward(prior), [0.16, 0.5, 0.84], axis=0)
            variances = np.clip((high - low) / 2, 1, _WIDEST) ** 2
            means.insert(1, np.clip(middle, -_WIDEST, _WIDEST))
            spreads.insert(1, np.diag(variances) if spreads[0].ndim == 2 else variances)
            weights.insert(1, _PRIOR_WEIGHT)
        total = np.array(weights) / np.sum(weights)
        return cls(total, _FLOOR * total, np.array(means), np.array(spreads), product)

    @property
    def for_a_ladder(self) -> Mixture:
        """The form that the ladder takes."""
        if self.circles is None:
            return self.mixture
        straight = ~self.circles.angles
        if self.spreads.ndim == 3:
            spreads = np.where(np.outer(straight, straight), self.spreads, np.eye(len(straight)))
        else:
            spreads = np.where(straight, self.spreads, 1)
        of_straight = self._replace(means=self.means * straight, spreads=spreads)
        return of_straight.mixture._replace(circles=self.circles)

    @property
    def mixture(self) -> Mixture:
        """The parts, over all entries."""
        if self.spreads.ndim == 3:
            roots = np.linalg.cholesky(self.spreads)
            inverses = np.linalg.inv(roots)
            log_volumes = np.linalg.slogdet(roots).logabsdet
        else:
            roots = np.sqrt(self.spreads)
            inverses = 1 / roots
            log_volumes = np.log(roots).sum(axis=1)
        log_weights = np.log(self.weights)
        degrees = np.array(self.means.shape[1] + _DEGREES)
        return Mixture(log_weights, self.means, roots, inverses, log_volumes, self.product, degrees)

    def matched(
        self, setup: Setup, geometry: Geometry, modes: Sequence[Mode], gradients: int
    ) -> "Reference":
        """Give the last parts, one for each mode, the moments of their shares of the target.

        A variational fit is too narrow for a skewed mode, whose tail the ladder would then miss.
        """
        count, dim = self.means.shape
        rough = [k for k, mode in enumerate(modes, count - len(modes)) if mode.misfit > _EXACT]
        each_round = min(gradients // _MATCHINGS, PROBES**3)
        size = min(each_round // max(len(rough), 1), 2 * PROBES**2)
        if dim > PROBES or size <= PROBES * dim:  # Importance weights would tell too little.
            return self
        if self.circles:
            return self
        for _ in range(_MATCHINGS):
            self = self._matched_once(setup, geometry, rough, size)
        return self

    def _matched_once(
        self, setup: Setup, geometry: Geometry, parts: list[int], size: int
    ) -> "Reference":
        """Weigh so many draws of each part by the ratio of the target to the whole mixture."""
        dim = self.means.shape[1]
        roots = self.mixture.roots
        means = self.means.copy()
        spreads = self.spreads.copy()
        for part in parts:
            y = means[part] + _student_draws(setup.rng, roots[part], size)
            value, _ = setup.target.where_valid(geometry.forward(y))
            ratios = scipy.special.softmax(-value - self._log_density(y))
            effective = 1 / np.sum(ratios**2)
            if effective > PROBES / 2 * dim:
                means[part], spread = _moments(y, effective * ratios)
                spreads[part] = spread if spreads.ndim == 3 else np.diag(spread)
        return self._replace(means=means, spreads=spreads)

    def with_broad(self, y: np.ndarray) -> "Reference":
        """Fit the broad part to these points."""
        means = self.means.copy()
        spreads = self.spreads.copy()
        means[0] = y.mean(axis=0)
        spreads[0] = _broad(y, spreads.ndim == 3)
        return self._replace(means=means, spreads=spreads)

    def refitted(self, y: np.ndarray) -> "Reference":
        """Fit the weights and the free parts to draws, by EM."""
        first_free = len(self.means) - self.free
        densities = self._log_densities(y)
        for _ in range(_EM_ROUNDS):
            logits = np.log(self.weights)[:, None] + densities
            owned = np.exp(logits - np.logaddexp.reduce(logits))
            weights = np.maximum(owned.mean(axis=1), self.floors)
            self = self._replace(weights=weights / weights.sum())
            if self.free:
                self = self._with_free_parts_at(y, owned)
                densities[first_free:] = self._log_densities(y, first_free)
        return self

    def _with_free_parts_at(self, y: np.ndarray, owned: np.ndarray) -> "Reference":
        """Give each free part the moments of its share of the draws, if that is large enough."""
        means = self.means.copy()
        spreads = self.spreads.copy()
        for part in range(len(means) - self.free, len(means)):
            if owned[part].sum() > 2 * y.shape[1] + 4:
                means[part], spreads[part] = _moments(y, owned[part])
        return self._replace(means=means, spreads=spreads)

    def grown(self, rng: np.random.Generator, y: np.ndarray) -> "Reference":
        """Add as many free parts as pay, judged on chains that they were not fitted to."""
        if self.product or y.shape[1] > PROBES:
            return self
        seen, unseen = np.array_split(y, 2)
        trials = [self, *(self._with_free(rng, seen, size) for size in _FREE)]
        trials = [trial.refitted(seen) for trial in trials]
        fits = [trial._log_density(unseen) for trial in trials]
        best = np.argmax(np.mean(fits, axis=1) - _WORTH_FREE * np.sqrt([0, *_FREE]))
        return trials[best].refitted(y)

    def _with_free(self, rng: np.random.Generator, y: np.ndarray, size: int) -> "Reference":
        """Add parts on cells around points that are far apart, as k-means++ starts."""

        def gaps_to(seed: np.ndarray) -> np.ndarray:
            return np.sum(((y - seed) / y.std(axis=0)) ** 2, axis=1)

        gaps = [gaps_to(rng.choice(y))]
        while len(gaps) < size:
            chances = np.min(gaps, axis=0) + 1e-12
            gaps.append(gaps_to(rng.choice(y, p=chances / chances.sum())))
        nearest = np.argmin(gaps, axis=0)
        cells = [_moments(y, (nearest == k) + 1e-3 / size) for k in range(size)]
        spreads = self.spreads if self.spreads.ndim == 3 else map(np.diag, self.spreads)
        return Reference(
            np.append(self.weights, [1 / size] * size) / 2,
            np.append(self.floors, [NEGLIGIBLE] * size),
            np.array([*self.means, *(mean for mean, _ in cells)]),
            np.array([*spreads, *(spread for _, spread in cells)]),
            free=size,
            circles=self.circles,
        )

    def _log_density(self, y: np.ndarray) -> np.ndarray:
        return scipy.special.logsumexp(np.log(self.weights)[:, None] + self._log_densities(y), 0)

    def _log_densities(self, y: np.ndarray, first: int = 0) -> np.ndarray:
        """Return a row for each part, from this one on."""
        mixture = self._replace(means=self.means[first:], spreads=self.spreads[first:]).mixture
        squares = []
        for mean, inverse in zip(mixture.means, mixture.inverse_roots, strict=True):
            z = (y - mean) @ inverse.T if inverse.ndim == 2 else (y - mean) * inverse
            squares.append(np.vecdot(z, z))
        rows = np.transpose(mixture.log_densities(np.transpose(squares)))
        return np.vstack([rows, -self.product.potential(y)]) if self.product else rows


def _first_spreads(
    geometry: Geometry, modes: Sequence[Mode], y: np.ndarray, may_be_dense: bool
) -> list[np.ndarray]:
    """Return the scale matrices of the broad part and the modes, or their diagonals if those do."""
    points, dim = y.shape
    if dim > CHEAPLY_DENSE:
        widths = (np.asarray(mode.geometry.widths / geometry.widths) for mode in modes)
        return [y.var(axis=0), *(width**2 for width in widths)]
    broad = _broad(y, dense=True)
    own = [root.T @ root for root in (root_in(geometry, mode) for mode in modes)]
    noise = 4 * dim**2 / points  # Chance alone gives the broad one about d² / 4n.
    correlated = any(_correlated(spread, noise) for spread in own or [broad])
    costs_little = len(modes) > 1 and dim <= 4
    if may_be_dense and (correlated or costs_little):
        return [broad, *own]
    return [np.diag(spread) for spread in (broad, *own)]


def _student_draws(rng: np.random.Generator, root: Numbers, size: int) -> np.ndarray:
    """Draw from a part that is centred at zero."""
    degrees = len(root) + _DEGREES
    radii = np.sqrt(degrees / rng.chisquare(degrees, (size, 1)))
    unit = radii * rng.standard_normal((size, len(root)))
    return np.asarray(unit @ root.T if root.ndim == 2 else unit * root)


def _broad(y: np.ndarray, dense: bool) -> np.ndarray:
    return np.atleast_2d(np.cov(y.T)) + 0.01 * np.eye(y.shape[1]) if dense else y.var(axis=0) + 0.01


def _moments(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a mean and a covariance that errs on the wide side where the points are few."""
    mean = weights @ y / weights.sum()
    few = y.shape[1] / (weights.sum() + y.shape[1])
    covariance = (y - mean).T * weights @ (y - mean) / weights.sum()
    return mean, covariance + np.diag(few * np.diag(covariance) + 1e-6 * y.var(axis=0))


def _correlated(covariance: Numbers, noise: float = 0.0) -> bool:
    """Whether a diagonal Gaussian is too far from this one, in Kullback–Leibler divergence."""
    sd = np.sqrt(np.diag(covariance))
    divergence = -np.linalg.slogdet(covariance / np.outer(sd, sd))[1] / 2
    return bool(divergence > _WORTH_DENSE + len(sd) / 100 + noise / 4)
