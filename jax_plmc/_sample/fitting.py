"""The centre and the preconditioner, fitted to a cloud of points and their gradients.

The fit is the Gaussian nearest in Fisher divergence: Σ solves Σ Cov(∇U) Σ = Cov(x). On a Gaussian
target that is the inverse Hessian for any cloud, settled or not. Being made of finite differences
across the cloud, it is positive definite also where the Hessian is singular or indefinite.
"""

import numpy as np

from jax_plmc._geometry import Geometry

ALWAYS_DENSE = 32
"""Up to this dimension a dense preconditioner costs next to nothing."""

MAX_DENSE = 1024
"""Above this dimension the preconditioner is never dense, so that the cost is linear in d."""

_CHEAPLY_DENSE = 128  # Up to here, dense costs little more than low rank.
_MIN_PRODUCT = 1 / 16  # Var(x) Var(∇U) is at least 1 once settled, unless walls do the confining.
_MIN_SPREAD = 1e-4  # Of the last fit's variance, so that chains that are stuck collapse nothing.
_CANDIDATES, _RANK_STEP = 24, 8  # Ranks come in steps, since each one is a compilation.
_UNLIKE = 2.5  # A direction gets an axis if its variance is off by more than this factor.
_OUTLIER = 3  # Times the median length.


def points_for(geometry: Geometry) -> int:
    """Return how many points a fit of this kind should have."""
    return max(1024, 4 * len(geometry.scale)) if geometry.dense else 512


def refit(
    geometry: Geometry, x: np.ndarray, gradient: np.ndarray, kind: str | None
) -> tuple[Geometry, float]:
    """Fit a preconditioner of some kind, or of the kind that pays, to rows in order of chain.

    Also return the largest factor by which a scale changed, beyond what noise explains.
    """
    centre, dim = x.mean(axis=0, dtype=float), x.shape[1]
    if geometry.dense:
        y, g = _centred(geometry.whiten(x), geometry.pull(gradient))
        update = _matrix(y, g)
        change = _change(np.linalg.svd(update, compute_uv=False)) / (1 + 2 * np.sqrt(dim / len(y)))
        return Geometry.of_matrix(centre, geometry.scale @ update), change

    scaled = (x - centre) / geometry.scale, gradient * geometry.scale
    y, g = _centred(*(a.astype(np.float32) for a in scaled))
    axes = np.zeros((0, dim), y.dtype) if geometry.axes is None else geometry.axes.astype(y.dtype)
    # The axes have their own stretches, so the diagonal is fitted to the rest. Their share of an
    # entry counts as fitted, or its scale would shrink and their stretch grow without end.
    rests = (a - a @ axes.T @ axes if len(axes) else a for a in (y, g))
    spread, force = (np.mean(rest**2, axis=0) + np.sum(axes**2, axis=0) for rest in rests)
    spread = np.maximum(spread, _MIN_SPREAD)
    factors = np.sqrt(spread) / np.maximum(spread * force, _MIN_PRODUCT) ** 0.25
    fitted = Geometry(centre, geometry.scale * factors)
    found, stretches = ((), ()) if kind == "diagonal" else _unlike_axes(y / factors, g * factors)
    rank = max(-(-len(found) // _RANK_STEP) * _RANK_STEP, len(axes))
    if not rank:
        return fitted, _change(factors)

    axes, padded = np.zeros((rank, dim)), np.ones(rank)
    axes[: len(found)], padded[: len(found)] = found, stretches
    fitted = fitted._replace(axes=axes, stretches=padded)
    along = (
        geometry.whiten(fitted.stretch(axes[: len(found)]) + geometry.centre)
        if len(found)
        else axes[:0]
    )
    change = _change(np.append(factors, np.linalg.norm(along, axis=1)))
    # A dense L must save more steps than its two products cost.
    many = dim <= _CHEAPLY_DENSE or (len(found) > _CANDIDATES / 2 and dim <= MAX_DENSE)
    if kind is None and many and (max(*padded, 1) / min(*padded, 1)) ** 2 > 3 + dim / 25:
        return fitted.as_dense(), np.inf
    return fitted, change


def widened(geometry: Geometry, x: np.ndarray) -> Geometry:
    """Stretch a fit half way, in the logarithm, to the points' covariance where that is wider.

    Along a curved ridge the fit is far narrower than the target. It then points its long steps
    across the ridge wherever that has turned, and chains stick there.
    """
    y = geometry.whiten(x)
    y = _centred(y, y)[0]
    if not geometry.dense:
        return geometry._replace(scale=geometry.scale * np.maximum(y.var(axis=0), 1) ** 0.25)
    spreads, axes = np.linalg.eigh(y.T @ y / len(y))
    spreads /= (1 + np.sqrt(y.shape[1] / len(y))) ** 2  # What noise alone would give.
    return Geometry.of_matrix(
        geometry.centre, geometry.scale @ axes * np.maximum(spreads, 1) ** 0.25
    )


def _centred(y: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centre the rows and shrink the outliers, y and g alike, which keeps a Gaussian's fit exact.

    A few points in the neck of a funnel would otherwise decide everything.
    """
    weights = np.ones(len(y), y.dtype)
    for rows in (y, g):
        middle = np.median(rows[:: max(len(rows) // 32, 1)], axis=0)
        length = np.linalg.norm(rows - middle, axis=1)
        limit = _OUTLIER * (np.median(length) + length.mean() / 10)
        weights = np.fmin(weights, limit / length)
    shares = weights**2 / np.sum(weights**2)
    return (y - shares @ y) * weights[:, None], (g - shares @ g) * weights[:, None]


def _matrix(y: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Return a square root of Σ."""
    spreads, axes = np.linalg.eigh(y.T @ y / len(y))
    root = axes * np.sqrt(np.maximum(spreads, _MIN_SPREAD))
    g = g @ root
    products, rotation = np.linalg.eigh(g.T @ g / len(g))
    return root @ rotation / np.maximum(products, _MIN_PRODUCT) ** 0.25


def _unlike_axes(y: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the directions that are far stiffer or softer than the rest, and their widths.

    Where the scales are right g = y, so y − g spans the directions where they are not. Half of the
    rows find them and the other half measure them, since noise inflates what is picked as largest.
    """
    half = len(y) // 2
    misfit = y[:half] - g[:half]
    basis = misfit[np.linspace(0, half - 1, min(_CANDIDATES, half, y.shape[1])).astype(int)].T
    for _ in range(3):
        basis = np.linalg.qr(misfit.T @ np.linalg.qr(misfit @ basis)[0])[0]
    axes, widths, _ = np.linalg.svd(_matrix(*((a[half:] @ basis).astype(float) for a in (y, g))))
    unlike = np.abs(np.log(widths**2)) > np.log(_UNLIKE)
    return (basis @ axes[:, unlike]).T, widths[unlike]


def _change(factors: np.ndarray) -> float:
    return float(max(factors.max(), 1 / factors.min()))
