"""What points and their gradients show: which entries may be hubs, and how well a map fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._engine import Evaluator
from jax_plmc._findings import LARGE, PROBES, VAST
from jax_plmc._space import Basis, Coupling
from jax_plmc._types import Numbers

GAIN = 0.1
"""A hub must lower ln(2 + divergence) by this much."""

_LINKED = 10  # Standard deviations of a score that chance alone would give,
_SURE = 7  # and of the scores themselves, where there are many.
_STIFF = 10  # Times the median stiffness. A hub with thousands of entries has far more.


class Cloud(NamedTuple):
    """Points, and the gradient at each."""

    x: np.ndarray
    gradient: np.ndarray

    @classmethod
    def at(cls, target: Evaluator, x: Numbers) -> "Cloud":
        """Keep the points at which the target is finite."""
        x = np.asarray(x, target.layout.dtype).astype(float)
        value, gradient = target.where_valid(x)
        return cls(x[value < np.inf], np.asarray(gradient[value < np.inf]))

    @classmethod
    def empty(cls, dim: int) -> "Cloud":
        return cls(np.zeros((0, dim)), np.zeros((0, dim)))

    @classmethod
    def joined(cls, *clouds: "Cloud") -> "Cloud":
        return cls(*map(np.concatenate, zip(*clouds, strict=True)))

    def halves(self) -> tuple["Cloud", "Cloud"]:
        """Return the points to fit to, and those to judge by."""
        half = (len(self.x) + 1) // 2
        first = Cloud(self.x[:half], self.gradient[:half])
        return first, Cloud(self.x[half:], self.gradient[half:])

    @property
    def centred(self) -> "Cloud":
        return Cloud(self.x - self.x.mean(axis=0), self.gradient - self.gradient.mean(axis=0))

    def through(self, link: Coupling | Basis | None) -> "Cloud":
        """Return the same in the variables u of a map."""
        if link is None:
            return self
        u = link.backward(self.x)
        return Cloud(u, link.pull(u, self.gradient))

    @property
    def stiffness(self) -> np.ndarray:
        """About each entry's variance over its variance given the others."""
        return np.asarray(self.x.var(axis=0) * self.gradient.var(axis=0))

    def candidates(self, hubs: Sequence[int], needed: bool) -> list[int]:
        """Return the entries that best foretell the scale of others, their bend, or their location.

        A location alone is no reason for a map, since the linear preconditioner sees to that.
        """
        u, g = self.centred
        stiffest = np.argsort(-self.stiffness)[: 4 * PROBES]
        log_precisions = np.log(g[:, stiffest] ** 2 + 1e-6 * g[:, stiffest].var(axis=0))
        links = [(log_precisions, u), (u[:, stiffest], u**2)]
        if hubs:
            links.append((u[:, stiffest], u))

        stands_out = self._stiffer_than_most() if u.shape[1] > 2 * VAST else True

        found = set[int]()
        for effects, causes in links:
            score = _link_scores(effects, causes, stiffest)
            usual = np.quantile(score, 0.25)
            # Draws that are still alike raise all scores, and widen their spread in proportion.
            spread = usual / (len(stiffest) / 2) ** 0.5 if len(score) > LARGE else 1
            linked = needed | (stands_out & (score > usual + max(_LINKED, _SURE * spread)))
            ranked = [int(i) for i in np.argsort(-score) if linked[i] and i not in hubs]
            found.update(ranked[:2])
        return sorted(found)

    def _stiffer_than_most(self) -> np.ndarray:
        """Mark the entries that are among the very stiffest in both halves of the chains.

        Among thousands of entries chance links some, and each takes seconds to try as a hub.
        """
        halves = np.array([half.stiffness for half in self.halves()])
        median, stiffest = np.sort(halves)[:, [halves.shape[1] // 2, -PROBES]].T
        return np.all(halves > np.maximum(_STIFF * median, stiffest)[:, None], axis=0)

    def costs(self, maps: Sequence[Coupling | None]) -> np.ndarray:
        """Return ln(2 + divergence) for each map, with a charge for each hub."""
        sizes = np.array([len(hubs_of(coupling)) for coupling in maps])
        return np.log(2 + np.array(self.divergences(maps))) + GAIN * sizes

    def divergences(self, maps: Sequence[Coupling | None]) -> list[float]:
        """Return the Fisher divergence that each map leaves to the best dense preconditioner.

        To keep the cost linear in d, it is that of the hubs and of the entries that fit worst.
        """
        clouds = [self.through(coupling) for coupling in maps]
        misfit = np.max([cloud.stiffness for cloud in clouds], axis=0)
        misfit[[hub for coupling in maps for hub in hubs_of(coupling)]] = np.inf
        block = np.argsort(-misfit)[: 2 * PROBES]
        return [_divergence(u[:, block], g[:, block]) for u, g in clouds]


def _link_scores(effects: np.ndarray, causes: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Sum each cause's squared correlations with other entries' effects, in units of chance."""
    correlations = _standardised(effects).T @ _standardised(causes)
    others = entries[:, None] != np.arange(causes.shape[1])
    return np.nansum(others * correlations**2, axis=0) / len(causes) / (2 * len(entries)) ** 0.5


def _standardised(rows: np.ndarray) -> np.ndarray:
    return ((rows - rows.mean(axis=0)) / rows.std(axis=0)).astype(np.float32)


def _divergence(u: np.ndarray, g: np.ndarray) -> float:
    """Return the Fisher divergence from the nearest Gaussian."""
    scale = (u.std(axis=0) / g.std(axis=0)) ** 0.5  # It serves only against rounding.
    scale[g.std(axis=0) == 0] = 1  # U can be linear in an entry, between walls.
    if not np.isfinite(u / scale + g * scale).all():
        return np.inf
    roots = [np.linalg.qr(rows).R for rows in Cloud(u / scale, g * scale).centred]
    # Once the chains have settled, this is 1 for each entry and point.
    cross = np.sum((u - u.mean(axis=0)) * g)
    return float(np.linalg.norm(roots[0] @ roots[1].T, "nuc") - cross) / len(u)


def hubs_of(coupling: Coupling | None) -> list[int]:
    """Return the hubs of a map, if there is one."""
    return coupling.hubs if coupling else []
