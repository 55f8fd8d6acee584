"""Hard targets with exact answers, for the benchmarks and the tests.

Each function returns a `Hard`. `report` maps a position to the quantities whose truth is known.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jax_plmc import targets

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


class Hard(NamedTuple):
    potential: Any
    dim: int
    mean: Any
    sd: Any
    report: Any = lambda x: x
    log_z: Any = None
    events: Any = None  # From a position to flags, such as one for each mode,
    chances: Any = None  # and their probabilities.
    bounds: Any = None
    start: Any = 0.0


def _neck(v, x, sd=3):
    """x is normal with the variance eᵛ, and v with the given standard deviation."""
    return (v / sd) ** 2 / 2 + x.size * v / 2 + jnp.exp(-v) * jnp.sum(x**2) / 2


def funnel(dim=10):
    log_z = np.log(3) + dim * np.log(2 * np.pi) / 2
    return Hard(lambda x: _neck(x[0], x[1:]), dim, 0, 3, lambda x: x[:1], log_z)


def funnel_100():
    return funnel(100)


def two_funnels():
    def potential(x):
        return _neck(x[3], jnp.append(x[:3], x[4:6])) + _neck(x[12], x[6:12] - 2, sd=2)

    return Hard(potential, 13, 0, [3, 2], lambda x: x[3::9])


def centred_groups(groups=200):
    """Most groups have little data. Given τ all is Gaussian, so the truth is one quadrature."""
    rng = np.random.default_rng(0)
    noise = np.exp(rng.normal(1, 0.8, groups))
    y = rng.normal(3, np.hypot(noise, 0.3))

    def potential(q):
        log_tau, mu, theta = q[0], q[1], q[2:]
        top = mu**2 / 200 + jnp.exp(2 * log_tau) / 2 + (groups - 1) * log_tau
        misfits = (theta - mu) ** 2 * jnp.exp(-2 * log_tau) + ((y - theta) / noise) ** 2
        return top + jnp.sum(misfits) / 2

    log_tau = np.linspace(-16, 2, 2000)
    precisions = 1 / (noise**2 + np.exp(2 * log_tau)[:, None])
    total = precisions.sum(axis=1) + 1 / 100
    mu = precisions @ y / total
    evidence = np.log(precisions).sum(axis=1) - precisions @ y**2 + mu**2 * total - np.log(total)
    weights = scipy.special.softmax((evidence - np.exp(2 * log_tau)) / 2 + log_tau)
    mean, square = np.array([[log_tau, mu], [log_tau**2, mu**2 + 1 / total]]) @ weights
    return Hard(potential, groups + 2, mean, (square - mean**2) ** 0.5, lambda q: q[:2])


SHELF_DATA = 1.44 * scipy.stats.norm.ppf((np.arange(25) + 0.5) / 25)
"""Of groups, each with an error of 1. They put τ near 1, but a little of its mass near zero."""


def law_of_the_shelf():
    """Return values of ln τ, and their posterior weights. Given τ the rest is Gaussian."""
    levels = np.linspace(-12, 2.5, 3000)
    variance = 1 + np.exp(2 * levels)
    size = len(SHELF_DATA)
    of_data = (SHELF_DATA @ SHELF_DATA / variance + (size - 1) * np.log(variance)) / 2
    return levels, scipy.special.softmax(levels - np.exp(2 * levels) / 8 - of_data)


def centred_shelf():
    """ln τ, a mean with a flat prior, and groups around it. The tail of ln τ is long and thin."""

    def potential(x):
        level, mean, groups = x[0], x[1], x[2:]
        of_scale = jnp.exp(2 * level) / 8 - level
        of_groups = jnp.sum((groups - mean) ** 2) * jnp.exp(-2 * level) / 2 + len(groups) * level
        return of_scale + of_groups + jnp.sum((groups - SHELF_DATA) ** 2) / 2

    levels, weights = law_of_the_shelf()
    mean = weights @ levels
    sd = np.sqrt(weights @ (levels - mean) ** 2)
    edge = np.interp(0.005, weights.cumsum() - weights / 2, levels)
    dim = len(SHELF_DATA) + 2
    return Hard(potential, dim, mean, sd, lambda x: x[:1], None, lambda x: x[:1] < edge, [0.005])


def noncentred_shelf():
    """The same, with each group as its standard score."""

    def potential(x):
        level, mean, scores = x[0], x[1], x[2:]
        misses = mean + jnp.exp(level) * scores - SHELF_DATA
        return jnp.exp(2 * level) / 8 - level + jnp.sum(scores**2 + misses**2) / 2

    return centred_shelf()._replace(potential=potential)


def random_walk(length=150):
    """A noisy walk with an unknown step. Given the step all is Gaussian, as above."""
    rng, times = np.random.default_rng(0), np.arange(1, length + 1)
    y = 0.2 * rng.normal(size=length).cumsum() + rng.normal(size=length)

    def potential(q):
        misfits = (jnp.diff(q[1:], prepend=0) * jnp.exp(-q[0])) ** 2 + (y - q[1:]) ** 2
        return (q[0] + 1) ** 2 / 2 + length * q[0] + jnp.sum(misfits) / 2

    log_step, (values, axes) = np.linspace(-6, 2, 2000), np.linalg.eigh(np.fmin.outer(times, times))
    totals = 1 + np.exp(2 * log_step)[:, None] * values
    evidence = np.sum(np.log(totals) + (y @ axes) ** 2 / totals, axis=1)
    weights = scipy.special.softmax(-(evidence + (log_step + 1) ** 2) / 2)
    means = np.column_stack([log_step, (1 - 1 / totals) * (y @ axes) @ axes.T])
    variances = np.column_stack([0 * log_step, (1 - 1 / totals) @ axes.T**2])
    mean = weights @ means
    return Hard(potential, length + 1, mean, (weights @ (variances + (means - mean) ** 2)) ** 0.5)


def _schools(theta, mu, log_tau):
    """All of the model but the prior on θ, with every density normalised."""
    density = jax.scipy.stats.norm.logpdf
    tau = jax.scipy.stats.cauchy.logpdf(jnp.exp(log_tau), 0, 5) + np.log(2) + log_tau
    return -jnp.sum(density(EFFECTS, theta, ERRORS)) - density(mu, 0, 5) - tau


def centred_schools():
    def potential(q):
        prior = jnp.sum(jax.scipy.stats.norm.logpdf(q[:8], q[8], jnp.exp(q[9])))
        return _schools(q[:8], q[8], q[9]) - prior

    return Hard(potential, 10, [4.397, 0.802], [3.318, 1.171], lambda q: q[8:], -31.3113)


def noncentred_schools():
    def potential(q):
        prior = jnp.sum(jax.scipy.stats.norm.logpdf(q[:8]))
        return _schools(q[8] + jnp.exp(q[9]) * q[:8], q[8], q[9]) - prior

    return centred_schools()._replace(potential=potential)


def banana():
    def potential(x):
        return x[0] ** 2 / 200 + (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2 / 2

    return Hard(potential, 2, 0, [10, 19**0.5])


def student():
    levels = np.array([0.005, 0.05, 0.5, 0.95, 0.995])
    edges = scipy.stats.t(4).ppf(levels)
    tails = {"events": lambda x: x[:, None] < edges, "chances": levels}
    return Hard(lambda x: 2.5 * jnp.sum(jnp.log1p(x**2 / 4)), 10, 0, 2**0.5, **tails)


def large_double_well(dim=1000):
    target = targets.double_well(dim)
    return Hard(target.potential, dim, 0, target.second_moment**0.5)


def correlated_gaussian(dim=100, correlation=0.9):
    """An autoregression with unit variance."""
    noise = 1 - correlation**2

    def potential(x):
        return x[0] ** 2 / 2 + jnp.sum((x[1:] - correlation * x[:-1]) ** 2) / (2 * noise)

    log_z = (dim * np.log(2 * np.pi) + (dim - 1) * np.log(noise)) / 2
    return Hard(potential, dim, 0, 1, log_z=log_z)


def stiff_springs():
    return correlated_gaussian(200, 0.99)


def few_directions(dim=2000):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, 4)))[0]
    extra = np.array([1000, 100, -0.99, -0.995])

    def potential(x):
        return jnp.sum(x**2) / 2 + jnp.sum(extra * (x @ axes) ** 2) / 2

    sd = np.sqrt(np.append(1 / (1 + extra), 1 + axes**2 @ (1 / (1 + extra) - 1)))
    return Hard(potential, dim, 0, sd, lambda x: jnp.append(x @ axes, x))


def tilted_wells():
    def potential(x):
        return (12 * (x**2 - 1) ** 2 + x).sum(axis=-1)

    x, dx = np.linspace(-3, 3, 6000, retstep=True)
    density = np.exp(-potential(x[:, None]))
    mean, square, right = (np.average(f, weights=density) for f in (x, x**2, x > 0))
    known = {"log_z": np.log(density.sum() * dx), "events": lambda x: x > 0, "chances": right}
    return Hard(potential, 1, mean, (square - mean**2) ** 0.5, **known)


def many_wells():
    mean, square = np.tile([[1.187961, 0], [2.959806, 1]], 16)
    known = {"log_z": 164.695675, "events": lambda x: x[::2] > 0, "chances": 0.844307}
    return Hard(targets.many_wells().potential, 32, mean, (square - mean**2) ** 0.5, **known)


def phi4_chain():
    target = targets.phi4_chain()
    sd = (target.second_moment - target.mean**2) ** 0.5
    known = {"log_z": -196.633253, "events": lambda x: x[49] > 0, "chances": 0.173823}
    return Hard(target.potential, 100, target.mean, sd, **known)


def mixture(weights, centres, scales, log_z=0.0):
    """Round Gaussians. An event is that one of them is the likeliest."""
    dim, weights, scales = centres.shape[1], np.asarray(weights), np.asarray(scales)

    def parts(x):
        height = log_z + np.log(weights) - dim * np.log(scales * (2 * np.pi) ** 0.5)
        return height - jnp.sum((x - centres) ** 2, axis=1) / (2 * scales**2)

    def events(x):
        return jax.nn.softmax(parts(x))

    mean = weights @ centres
    sd = np.sqrt(weights @ ((centres - mean) ** 2 + scales[:, None] ** 2))
    known = {"log_z": log_z, "events": events, "chances": weights}
    return Hard(lambda x: -jax.nn.logsumexp(parts(x)), dim, mean, sd, **known)


def forty_gaussians():
    centres = np.random.default_rng(0).uniform(-40, 40, (40, 2))
    return mixture(np.full(40, 1 / 40), centres, np.full(40, 1.3133), 6.071843)


def unlike_gaussians():
    return mixture([0.7, 0.3], np.outer([4.0, -2.0], np.ones(16)), [0.5, 1.5])


def turned_and_badly_scaled():
    base = mixture([0.2, 0.8], np.outer([5, -5], np.ones(6)), [0.3, 1])
    rng = np.random.default_rng(0)
    matrix = np.linalg.qr(rng.normal(size=(6, 6)))[0] / np.geomspace(1e-2, 1e2, 6)
    return base._replace(
        potential=lambda x: base.potential(matrix @ x),
        report=lambda x: matrix @ x,
        events=lambda x: base.events(matrix @ x),
    )


def a_frequency_from_few_samples():
    """A likelihood with many peaks, of which a few matter. The truth is by quadrature."""
    rng = np.random.default_rng(1)
    times = np.arange(12) + 0.03 * rng.normal(size=12)
    y = np.sin(2 * times) + 0.3 * rng.normal(size=12)

    def potential(x, xp=jnp):
        return xp.sum((y - xp.sin(x * times)) ** 2, axis=-1) / 0.18 + x[..., 0] ** 2 / 50

    x, dx = np.linspace(-40, 40, 400_000, retstep=True)
    density = np.exp(-potential(x[:, None], np))
    mean, square, positive = (np.average(f, weights=density) for f in (x, x**2, x > 0))
    known = {"log_z": np.log(density.sum() * dx), "events": lambda x: x > 0, "chances": positive}
    return Hard(potential, 1, mean, (square - mean**2) ** 0.5, **known)


def narrow_modes_off_the_line():
    """The wide mode's basin holds the start and nearly all of space."""
    target = mixture([0.45, 0.35, 0.2], 14 * np.eye(16)[:3], [0.85, 1.4, 0.8])
    return target._replace(potential=jax.checkpoint(target.potential))  # Hides its three terms.


WITH_HUBS = (funnel, funnel_100, two_funnels, centred_schools, centred_groups, random_walk, banana)
VARYING_CURVATURE = (student, few_directions)
SEPARATE_MODES = (tilted_wells, many_wells, forty_gaussians, unlike_gaussians, phi4_chain)
HARD = {make.__name__: make for make in (*WITH_HUBS, *VARYING_CURVATURE, *SEPARATE_MODES)}


def errors(target, draws):
    """Return the worst error of a mean (in sds), of an sd (relative) and of a probability."""
    rows = np.reshape(draws, (-1, target.dim))
    values = np.asarray(jax.jit(jax.vmap(target.report))(rows))
    of_mean = np.abs((values.mean(axis=0, dtype=float) - target.mean) / target.sd).max()
    of_sd = np.abs(values.std(axis=0, dtype=float) / target.sd - 1).max()
    if target.events is None:
        return of_mean, of_sd, np.nan
    chances = np.mean(np.asarray(jax.jit(jax.vmap(target.events))(rows)), axis=0, dtype=float)
    return of_mean, of_sd, np.abs(chances - target.chances).max()
