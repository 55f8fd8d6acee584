"""Gauss–Legendre panels on the half-line, and the law of the length of a Gaussian vector."""

import math

import numpy as np
import scipy

_ORDER = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
_REFINEMENT = 16
_REACH = 9  # Standard deviations beyond which a Gaussian's mass is below 1e-18.


class Panels:
    """A quadrature rule on [0, edges[-1]], and a finer one for integrands with kinks or jumps."""

    def __init__(self, edges: np.ndarray) -> None:
        self.edges = edges
        self.nodes, self.weights = _rule(edges)
        cuts = np.linspace(edges[:-1], edges[1:], _REFINEMENT, endpoint=False).T.ravel()
        self.fine_nodes, self.fine_weights = _rule(np.append(cuts, edges[-1]))
        basis = np.polynomial.legendre.legvander
        inside = _rule(np.linspace(-1, 1, _REFINEMENT + 1))[0]
        self._interpolation = basis(inside, _ORDER - 1) @ np.linalg.inv(basis(_NODES, _ORDER - 1))

    def refine(self, masses: np.ndarray) -> np.ndarray:
        """Spread the masses of a smooth density over the fine nodes."""
        density = (masses / self.weights).reshape(-1, _ORDER) @ self._interpolation.T
        return density.ravel() * self.fine_weights

    def spread(self, lengths: np.ndarray, sigma: float, dim: int) -> "scipy.sparse.csr_array":
        """Return, in row i, the masses that ‖m + σξ‖ puts on the nodes when ‖m‖ = lengths[i]."""
        lengths, order = np.unique(lengths, return_inverse=True)  # All of a ball's outside is one.
        peaks = np.hypot(lengths, sigma * math.sqrt(dim - 1))
        low, high = (np.searchsorted(self.nodes, peaks + s * _REACH * sigma) for s in (-1, 1))
        pointers = np.append(0, np.cumsum(high - low))
        rows = np.repeat(np.arange(len(lengths)), high - low)
        columns = np.arange(pointers[-1]) - pointers[rows] + low[rows]
        density = _noncentral_chi(self.nodes[columns] / sigma, lengths[rows] / sigma, dim) / sigma
        shape = (len(lengths), len(self.nodes))
        masses = scipy.sparse.csr_array((density * self.weights[columns], columns, pointers), shape)
        return masses[order]


def _rule(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def _noncentral_chi(r: np.ndarray, m: np.ndarray, dim: int) -> np.ndarray:
    """Return the density at r of ‖m e₁ + ξ‖."""
    bessel = scipy.special.ive(dim / 2 - 1, r * m)
    # The Bessel form is far quicker, but underflows for a small m in a large dimension.
    quick = (m > 0) & (bessel > 1e-280) & np.isfinite(bessel)
    density, a, b = np.empty_like(r), r[quick], m[quick]
    density[quick] = a * np.exp(
        (dim / 2 - 1) * np.log(a / b) - (a - b) ** 2 / 2 + np.log(bessel[quick])
    )
    a, b = r[~quick], m[~quick]
    density[~quick] = 2 * a * scipy.stats.ncx2.pdf(a**2, dim, b**2)
    return density
