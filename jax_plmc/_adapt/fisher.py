"""The centre and the preconditioner, fitted to a cloud of points and their gradients.

The fit is the Gaussian nearest in Fisher divergence: Σ solves Σ Cov(∇U) Σ = Cov(x). On a Gaussian
target that is the inverse Hessian for any cloud, settled or not. Being made of finite differences
across the cloud, it is positive definite also where the Hessian is singular or indefinite.
"""

import math

import numpy as np

from jax_plmc._arrays import array_module, iterate, spaced
from jax_plmc._findings import PROBES, VAST, affordable
from jax_plmc._space import Geometry
from jax_plmc._types import Count, Numbers, Scalar

_ALWAYS_DENSE = 32  # Up to this dimension a dense preconditioner costs next to nothing,
CHEAPLY_DENSE = 160  # up to this little more than one of low rank,
MAX_DENSE = 1024  # and above this it is never taken, so that the cost is linear in d.
_MIN_PRODUCT = 1 / 16  # Var(x) Var(∇U) is at least 1 once settled, unless walls do the confining.
_MIN_SPREAD = 1e-4  # Of the last fit's variance, so that chains that are stuck collapse nothing.
_RANK = 24  # At most.
_RANK_STEP = 8  # On the host it grows by so much, since each rank is a compilation.
_UNLIKE = 2.5  # A direction gets an axis if its variance is off by more than this factor.
_TAILS = 2  # Times as far as a Gaussian's, the noise of a fit to few chains can reach.
_OUTLIER = 3  # Times the median length.


def points_for(geometry: Geometry) -> int:
    """Return how many points a fit of this kind should have."""
    if geometry.dense:
        return max(1024, 4 * len(geometry.scale))
    return affordable(512, len(geometry.centre), least=48)


def first_of_kind(geometry: Geometry, kind: str | None, chains: int, work: int) -> Geometry:
    """Return a diagonal geometry in the form that its fits will have.

    A trace has to choose now, by the draws that so many chains give. On the host a fit may change
    its form, but that is a compilation, so it takes any that adds little to the gradient's `work`.
    """
    xp = array_module(geometry)
    dim = len(geometry.centre)
    if xp is np:
        dense_up_to = work**0.5
        rank = work // dim // _RANK * _RANK_STEP if dim <= VAST else 0
    else:
        dense_up_to = 6 * chains
        rank = _RANK
    dense_pays = dim <= np.clip(dense_up_to, _ALWAYS_DENSE, CHEAPLY_DENSE)
    if kind == "dense" or (kind is None and dense_pays):
        return geometry.as_dense()
    rank = min(rank, _RANK, dim)
    if kind == "diagonal" or not rank:
        return geometry
    return geometry._replace(axes=xp.zeros((rank, dim)), stretches=xp.ones(rank))


def refit(
    geometry: Geometry, x: Numbers, gradient: Numbers, kind: str | None
) -> tuple[Geometry, Scalar]:
    """Fit a preconditioner of some kind, or of the kind that pays, to rows in order of chain.

    Also return the largest factor by which a scale changed, beyond what noise explains.
    """
    if geometry.dense:
        return _refit_dense(geometry, x, gradient)

    xp = array_module(geometry, x)
    centre = x.mean(axis=0, dtype=float)
    y = ((x - centre) / geometry.scale).astype(np.float32)
    g = (gradient * geometry.scale).astype(np.float32)
    y, g = _centred(y, g)
    old_axes = np.zeros((0, len(centre))) if geometry.axes is None else geometry.axes
    fit = _agreed_factors if len(centre) > VAST else _diagonal_factors
    factors = fit(y, g, old_axes.astype(y.dtype))
    fitted = Geometry(centre, geometry.scale * factors)
    if kind == "diagonal":
        return fitted, _change(factors)

    axes, stretches = _unlike_axes(y / factors, g * factors)
    fitted = fitted._replace(axes=axes, stretches=stretches)
    in_old_units = geometry._replace(centre=None).backward(fitted.stretch(axes))
    along_axes = xp.where(stretches == 1, 1, xp.linalg.norm(in_old_units, axis=1))
    change = _change(xp.append(factors, along_axes))
    return _cheapest(fitted, change, len(old_axes), kind) if xp is np else (fitted, change)


def _refit_dense(geometry: Geometry, x: Numbers, gradient: Numbers) -> tuple[Geometry, Scalar]:
    points, dim = x.shape
    y, g = _centred(geometry.backward(x), geometry.pull(gradient))
    axes, widths = _fisher(y, g)
    by_chance = 1 + 2 * (dim / points) ** 0.5
    fitted = geometry.turned(axes, widths)._replace(centre=x.mean(axis=0, dtype=float))
    return fitted, _change(widths) / by_chance


def _diagonal_factors(y: Numbers, g: Numbers, axes: Numbers) -> Numbers:
    """Return the factor on each entry's scale, from what the axes leave of the rows.

    Their share of an entry counts as fitted, or its scale would shrink and their stretch grow
    without end.
    """
    xp = array_module(y, g)

    def variance(rows: Numbers) -> Numbers:
        rest = rows - rows @ axes.T @ axes if len(axes) else rows
        return xp.mean(rest**2, axis=0) + xp.sum(axes**2, axis=0)

    spread = xp.maximum(variance(y), _MIN_SPREAD)
    return spread**0.5 / xp.maximum(spread * variance(g), _MIN_PRODUCT) ** 0.25


def _agreed_factors(y: Numbers, g: Numbers, axes: Numbers) -> Numbers:
    """Return those factors, less the part of their spread on which two halves of the rows differ.

    A factor that is further from the rest than noise could put any keeps that excess.
    """
    xp = array_module(y, g)

    def logarithms(rows: slice) -> Numbers:
        own_y = y[rows] - y[rows].mean(axis=0)
        own_g = g[rows] - g[rows].mean(axis=0)
        return xp.log(_diagonal_factors(own_y, own_g, axes))

    half = len(y) // 2
    first = logarithms(slice(half))
    second = logarithms(slice(half, None))
    both = xp.log(_diagonal_factors(y, g, axes))
    offsets = both - both.mean()
    agreed = xp.mean((first - first.mean()) * (second - second.mean()))
    signal = xp.clip(agreed / xp.maximum(offsets.var(), 1e-12), 0, 1)
    noise = xp.std(first - second) / 2
    by_chance = _TAILS * noise * math.sqrt(2 * math.log(len(both)))
    return xp.exp(both - (1 - signal) * xp.clip(offsets, -by_chance, by_chance))


def in_widest_form(geometry: Geometry) -> Geometry:
    """Return a map of low rank in a form that holds any later fit, which then needs no new program.

    A GPU pays for the number of its products, and hardly for their rank. A diagonal map has none.
    """
    if geometry.axes is None:
        return geometry
    if geometry.axes.shape[1] <= CHEAPLY_DENSE:
        return geometry.as_dense()
    spares = 0, max(_RANK - len(geometry.axes), 0)
    axes = np.pad(geometry.axes, [spares, (0, 0)])
    stretches = np.pad(geometry.stretches, spares, constant_values=1)
    return geometry._replace(axes=axes, stretches=stretches)


def _cheapest(
    fitted: Geometry, change: Scalar, rank: int, kind: str | None
) -> tuple[Geometry, Scalar]:
    """Drop the axes that are not used, or go dense if that saves more steps than it costs."""
    dim = len(fitted.centre)
    used = int(np.sum(fitted.stretches != 1))
    spare = rank if used or dim <= VAST else 0  # Idle axes save a compilation, but cost each step.
    rank = max(spare, math.ceil(used / _RANK_STEP) * _RANK_STEP)
    if not rank:
        return Geometry(fitted.centre, fitted.scale), change
    runs_out_of_axes = used > _RANK / 2 and dim <= MAX_DENSE
    may_be_dense = kind is None and (dim <= CHEAPLY_DENSE or runs_out_of_axes)
    condition = (fitted.stretches.max(initial=1) / fitted.stretches.min(initial=1)) ** 2
    if used and dim > CHEAPLY_DENSE:  # The axes have seen to the worst directions already.
        condition = np.exp(4 * np.median(abs(np.log(fitted.stretches[fitted.stretches != 1]))))
    if may_be_dense and condition > 3 + (dim / 64) ** 2:  # Steps go as its root.
        return fitted.as_dense(), np.inf
    kept = np.argsort(fitted.stretches == 1, stable=True)[:rank]
    return fitted._replace(axes=fitted.axes[kept], stretches=fitted.stretches[kept]), change


def _centred(y: Numbers, g: Numbers) -> tuple[Numbers, Numbers]:
    """Centre the rows and shrink the outliers, y and g alike, which keeps a Gaussian's fit exact.

    A few points in the neck of a funnel would otherwise decide everything.
    """
    xp = array_module(y, g)
    both = xp.stack([y, g], axis=1)
    length = xp.linalg.norm(both - xp.median(spaced(both, PROBES), axis=0), axis=2)
    usual = xp.median(spaced(length, 4 * PROBES), axis=0) + length.mean(axis=0) / 10
    weights = xp.fmin(_OUTLIER * usual / length, 1).min(axis=1)
    mean = xp.tensordot(weights**2 / xp.sum(weights**2), both, 1)
    both = (both - mean) * weights[:, None, None]
    return both[:, 0], both[:, 1]


def _principal(rows: Numbers) -> tuple[Numbers, Numbers]:
    """Return the eigenvalues and eigenvectors of rowsᵀ rows."""
    xp = array_module(rows)
    values, vectors = xp.linalg.eigh(xp.nan_to_num(rows.T @ rows))
    return xp.maximum(values, 0), vectors


def _fisher(y: Numbers, g: Numbers) -> tuple[Numbers, Numbers]:
    """Return the principal axes of Σ, and its standard deviations along them."""
    xp = array_module(y, g)
    spreads, axes = _principal(y / len(y) ** 0.5)
    root = axes * xp.maximum(spreads, _MIN_SPREAD) ** 0.5  # Of Cov(y).
    products, rotation = _principal(g @ root / len(g) ** 0.5)
    root = root @ rotation / xp.maximum(products, _MIN_PRODUCT) ** 0.25  # Now of Σ.
    variances, axes = _principal(root.T)
    rounding = variances.max() * np.finfo(variances.dtype).eps
    return axes, xp.maximum(variances, rounding) ** 0.5


def _unlike_axes(y: Numbers, g: Numbers) -> tuple[Numbers, Numbers]:
    """Return the directions that are far stiffer or softer than the rest, and their widths.

    Where the scales are right g = y, so y − g spans the directions where they are not. Half of the
    rows find them and the other half measure them, since noise inflates what is picked as largest.
    A direction that is like the rest comes back as zero, with a width of 1.
    """
    xp = array_module(y, g)
    half = len(y) // 2
    misfit = y[:half] - g[:half]

    def turned(_: Count, basis: Numbers) -> Numbers:
        """One round of subspace iteration."""
        left = xp.linalg.qr(misfit @ basis).Q
        return xp.linalg.qr(misfit.T @ left).Q

    basis = iterate(xp, 3, turned, spaced(misfit, min(_RANK, y.shape[1])).T)
    if y.shape[1] > VAST:
        return _outstanding_axes(y, g, basis)
    axes, widths = _fisher((y[half:] @ basis).astype(float), (g[half:] @ basis).astype(float))
    unlike = abs(xp.log(widths**2)) > np.log(_UNLIKE)
    return (basis @ axes * unlike).T, xp.where(unlike, widths, 1)


def _outstanding_axes(y: Numbers, g: Numbers, basis: Numbers) -> tuple[Numbers, Numbers]:
    """Turn the basis by the first half of the rows too, since the chains are few for so many.

    An axis gains nothing if more directions are like it than there are axes. So it must stand out
    from most of the others, and by more than elsewhere, since so few chains are noisy.
    """
    xp = array_module(y, g)
    half = len(y) // 2
    y, g = (y @ basis).astype(float), (g @ basis).astype(float)
    axes, _ = _fisher(y[:half], g[:half])
    spread = xp.maximum(xp.mean((y[half:] @ axes) ** 2, axis=0), _MIN_SPREAD)
    product = xp.maximum(spread * xp.mean((g[half:] @ axes) ** 2, axis=0), _MIN_PRODUCT)
    widths = spread**0.5 / product**0.25
    oddness = abs(xp.log(widths**2))
    unlike = oddness > 2 * np.log(_UNLIKE) + xp.quantile(oddness, 0.25)
    return (basis @ axes * unlike).T, xp.where(unlike, widths, 1)


def _change(factors: Numbers) -> Scalar:
    return array_module(factors).maximum(factors.max(), 1 / factors.min())
