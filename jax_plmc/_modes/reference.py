"""The easy end of a ladder: Gaussians at the modes, and a broad one that covers them all."""

from collections.abc import Sequence

import numpy as np

from jax_plmc._adapt import CHEAPLY_DENSE
from jax_plmc._modes.gaussians import Mode
from jax_plmc._space import Geometry
from jax_plmc.kernels import Mixture

_BROAD_WEIGHT = 0.2  # It is what finds a mode that the scouts missed.
_WORTH_DENSE = 0.25  # The divergence, in nats, that a diagonal Gaussian may cost.


def weights_of(modes: Sequence[Mode]) -> np.ndarray:
    """Return each mode's share of the mass."""
    log_masses = np.nan_to_num([mode.log_mass for mode in modes], neginf=-1e30)
    log_masses -= log_masses.max()
    return np.exp(log_masses - np.logaddexp.reduce(log_masses))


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
    if geometry.dense and _correlated(geometry.scale @ geometry.scale.T):
        return geometry
    return Geometry(geometry.centre, geometry.widths) if geometry.dense else geometry


def root_in(geometry: Geometry, mode: Mode) -> np.ndarray:
    """Return R, such that RᵀR is the mode's covariance in this geometry's y."""
    return geometry.backward(mode.geometry.stretch(np.eye(len(geometry.centre))) + geometry.centre)


def reference_for(
    geometry: Geometry, local: Sequence[Mode], x: np.ndarray, dense: bool | None
) -> Mixture:
    """Return the mixture in y. The broad Gaussian has the moments of the points `x`.

    `dense` says whether its Gaussians are, or leaves that to be found.
    """
    y, dim = geometry.backward(x), x.shape[1]
    means = np.array([y.mean(axis=0), *(geometry.backward(b.geometry.centre) for b in local)])
    weights = np.append(_BROAD_WEIGHT, (1 - _BROAD_WEIGHT) * weights_of(local)) if local else [1.0]
    if dim > CHEAPLY_DENSE:
        roots = np.array([y.std(axis=0), *(b.geometry.widths / geometry.widths for b in local)])
        return Mixture(np.log(weights), means, roots, 1 / roots, np.log(roots).sum(axis=1))

    units = [root_in(geometry, mode) for mode in local]
    broad = np.atleast_2d(np.cov(y.T)) + 0.01 * np.eye(dim)
    covariances = [broad, *(rows.T @ rows for rows in units)]
    if dense is None:  # Noise alone gives the broad one about d² / 4n.
        dense = any(_correlated(c, 4 * dim**2 / len(x)) for c in covariances[len(local) > 0 :])
        dense = dense or (len(local) > 1 and dim <= 4)
    if dense:
        roots = np.linalg.cholesky(covariances)
        volumes = np.linalg.slogdet(roots)[1]
        return Mixture(np.log(weights), means, roots, np.linalg.inv(roots), volumes)
    roots = np.sqrt([np.diag(covariance) for covariance in covariances])
    return Mixture(np.log(weights), means, roots, 1 / roots, np.log(roots).sum(axis=1))


def _correlated(covariance: np.ndarray, noise: float = 0.0) -> bool:
    sd = np.sqrt(np.diag(covariance))
    divergence = -np.linalg.slogdet(covariance / np.outer(sd, sd))[1] / 2
    return bool(divergence > _WORTH_DENSE + len(sd) / 100 + noise / 4)
