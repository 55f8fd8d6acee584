"""The standard problems of evidence estimation, and random mixtures. Each gives a `Hard`.

Where no source is named, the truth is a closed form or a quadrature made here.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from models.hard_targets import Hard, mixture


def _on_a_grid(potential, low, high, events=None, points=2000):
    """A target on a square, by the midpoint rule. `potential` takes NumPy's namespace too."""
    axis = low + (high - low) * (np.arange(points) + 0.5) / points
    x = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    log_density = -potential(x, np)
    weights = scipy.special.softmax(log_density)
    log_z = scipy.special.logsumexp(log_density) + 2 * np.log((high - low) / points)
    mean, heavy = x @ weights, weights > 1e-12
    known = {"log_z": log_z, "bounds": (low, high), "start": (low + high) / 2}
    if events:
        known |= {"events": events, "chances": events(x[:, heavy], np) @ weights[heavy]}
    return Hard(potential, 2, mean, (x**2 @ weights - mean**2) ** 0.5, **known)


def egg_box():
    """Of Feroz, Hobson and Bridges: 18 modes, of which the bounds cut ten."""

    def potential(x, xp=jnp):
        return 2 * np.log(10 * np.pi) - (2 + xp.cos(x[0] / 2) * xp.cos(x[1] / 2)) ** 5

    def cells(x, xp=jnp):
        column, row = xp.round(x / (2 * np.pi))
        return xp.stack([6 * row + column == k for k in range(36)])

    return _on_a_grid(potential, 0, 10 * np.pi, cells)


def rosenbrock():
    return _on_a_grid(lambda x, xp=jnp: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, -5, 5)


def shells(dim=2):
    """Also of Feroz, Hobson and Bridges: two thin spheres."""
    first = np.eye(dim)[0]

    def potential(x):
        radii = jnp.linalg.norm(x - np.outer([3.5, -3.5], first), axis=1)
        return dim * np.log(12) - jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(radii, 2, 0.1))

    power = scipy.stats.norm(2, 0.1).moment
    sphere = 2 * np.pi ** (dim / 2) / scipy.special.gamma(dim / 2)
    sd = np.sqrt(power(dim + 1) / power(dim - 1) / dim + 3.5**2 * first)
    known = {"log_z": np.log(2 * sphere * power(dim - 1) / 12**dim), "bounds": (-6, 6)}
    return Hard(potential, dim, 0, sd, events=lambda x: x[0] > 0, chances=0.5, **known)


def shells_10():
    return shells(10)


def spike_and_slab():
    """After Skilling. No barrier surrounds the spike, which holds nearly all the mass."""
    target = mixture([30 / 31, 1 / 31], np.zeros((2, 16)), [0.005, 0.1], np.log(31))
    return target._replace(bounds=(-1, 1))


def faint_period():
    """A frequency ω among some two hundred aliases. Given ω the two amplitudes are Gaussian."""
    k = np.arange(1.0, 41)
    times = 5 * k + 2 * np.sin(k**2)
    y = np.sin(2.9 * times + 1) + 0.9 * 2**0.5 * np.sin(k**3)

    def potential(q):
        fit = q[1] * jnp.sin(q[0] * times) + q[2] * jnp.cos(q[0] * times)
        return (jnp.sum((y - fit) ** 2) + jnp.sum(q[1:] ** 2)) / 2

    omega, step = np.linspace(0.1, 6, 59_001, retstep=True)
    design = np.stack([f(np.outer(omega, times)) for f in (np.sin, np.cos)], axis=1)
    covariance = np.linalg.inv(design @ design.mT + np.eye(2))
    amplitudes = np.einsum("nij,nj->ni", covariance, design @ y)
    height = np.sum(amplitudes * (design @ y), axis=1) - y @ y + np.linalg.slogdet(covariance)[1]
    weights, means = scipy.special.softmax(height / 2), np.column_stack([omega, amplitudes])
    mean, variances = weights @ means, np.pad(np.diagonal(covariance, 0, 1, 2), [(0, 0), (1, 0)])
    return Hard(
        potential,
        3,
        mean,
        (weights @ (variances + (means - mean) ** 2)) ** 0.5,
        log_z=scipy.special.logsumexp(height / 2) + np.log(2 * np.pi * step),
        events=lambda q: abs(q[0] - 2.9) < 0.03,
        chances=weights @ (abs(omega - 2.9) < 0.03),
        bounds=(np.array([0.1, -np.inf, -np.inf]), np.array([6, np.inf, np.inf])),
        start=np.array([1.0, 0, 0]),
    )


def from_normal(target, z):
    """Map standard normal noise to the prior, and return x with its log density there.

    The prior is uniform between finite bounds, and standard normal on any other entry.
    """
    boxed = np.isfinite(np.subtract(*target.bounds)) & np.ones(target.dim, bool)
    low, high = (np.where(boxed, a, b) for a, b in zip(target.bounds, (0, 1), strict=True))
    x = jnp.where(boxed, low + (high - low) * jax.scipy.special.ndtr(z), z)
    return x, jnp.where(boxed, -np.log(high - low), jax.scipy.stats.norm.logpdf(z)).sum(axis=-1)


def random_mixture(seed, number):
    """3 to 6 round Gaussians in 5 to 30 dimensions. Every other mixture has bounds."""
    rng = np.random.default_rng([seed, number])
    dim, size = rng.integers(5, 31), rng.integers(3, 7)
    weights = 0.1 + (1 - 0.1 * size) * rng.dirichlet(np.ones(size))
    target = mixture(weights, rng.normal(0, 3, (size, dim)), rng.uniform(0.3, 1.5, size))
    return target._replace(bounds=(-20, 20) if number % 2 else None)


EVIDENCE = {
    make.__name__: make
    for make in (egg_box, shells, shells_10, rosenbrock, spike_and_slab, faint_period)
}
