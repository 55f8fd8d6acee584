"""Fields, angles, images and particles, each with observables whose means are known.

Where a mean has a standard error, it comes from a long run of BlackJAX's HMC, or for the four
particles from importance sampling. The others are exact.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy


class Research(NamedTuple):
    potential: Callable
    start: np.ndarray
    observe: Callable  # From a position to a vector,
    mean: Any  # whose true mean is this,
    error: Any = 0.0  # to within these standard errors.
    period: float | None = None
    log_z: float | None = None


def phi4():
    """A scalar field on a 16 × 16 torus, near its critical point."""

    def action(field):
        kinetic = sum((field - jnp.roll(field, 1, axis)) ** 2 for axis in (0, 1))
        return jnp.sum(kinetic - 4 * field**2 + 4.5 * field**4)

    def susceptibility_and_magnetisation(field):
        return jnp.stack([field.size * field.mean() ** 2, field.mean()])

    start = np.zeros((16, 16), "f4")
    return Research(action, start, susceptibility_and_magnetisation, [21.59, 0], [0.07, 0])


def _winding(differences, shape, count, beta=2.0):
    """Angles whose `count` differences are von Mises, but must sum to whole turns: the charge."""
    orders = np.arange(-12, 13)
    bessel = scipy.special.iv(orders, beta)
    mean_cosine = bessel ** (count - 1) @ scipy.special.ivp(orders, beta) / np.sum(bessel**count)

    # The chance of a charge is a Fourier transform of the product of characteristic functions.
    angle = np.linspace(-np.pi, np.pi, 2001)
    frequency = np.linspace(-8, 8, 3201)
    of_one = np.trapezoid(np.exp(beta * np.cos(angle)) * np.cos(np.outer(frequency, angle)), angle)
    chances = np.cos(2 * np.pi * np.outer(orders, frequency)) @ (of_one / of_one.max()) ** count

    def observe(angles):
        turns = differences(angles) / (2 * np.pi)
        charge = jnp.sum(turns - jnp.round(turns))
        return jnp.stack([jnp.cos(differences(angles)).mean(), charge**2])

    return Research(
        potential=lambda angles: -beta * jnp.cos(differences(angles)).sum(),
        start=np.random.default_rng(0).normal(0, 0.3, shape).astype("f4"),
        observe=observe,
        mean=[mean_cosine, np.average(orders**2, weights=chances)],
        period=2 * np.pi,
        log_z=np.log(np.sum(bessel**count)) + np.prod(shape) * np.log(2 * np.pi),
    )


def xy_ring(spins=32, beta=2.0):
    """Planar spins on a ring."""
    return _winding(lambda angles: angles - jnp.roll(angles, 1), (spins,), spins, beta)


def gauge_u1():
    """A U(1) gauge field on a 6 × 6 torus."""

    def plaquettes(links):
        across, up = links
        return across + jnp.roll(up, -1, 0) - jnp.roll(across, -1, 1) - up

    return _winding(plaquettes, (2, 6, 6), 36)


class Image(NamedTuple):
    potential: Callable
    seen: np.ndarray
    mean: np.ndarray  # Of the posterior,
    sd: float
    precision: np.ndarray  # and on the grid of `rfft2`.


def filtered(gains, image, xp=np):
    return xp.fft.irfft2(gains.astype("f4") * xp.fft.rfft2(image))


def blurred_image(side, blur=1.5, noise=0.02, smoothness=30.0):
    """A blurred disc under a Gaussian prior, whose posterior the Fourier transform diagonalises."""
    frequency = np.fft.fftfreq(side)
    fx, fy = np.meshgrid(frequency[: side // 2 + 1], frequency)
    response = np.exp(-2 * (np.pi * blur) ** 2 * (fx**2 + fy**2))
    laplacian = 4 * (np.sin(np.pi * fx) ** 2 + np.sin(np.pi * fy) ** 2)
    precision = (response / noise) ** 2 + smoothness * laplacian

    place = np.arange(side) / side - 0.5
    disc = 0.2 + 0.6 * (np.hypot(place, place[:, None]) < 0.3)
    seen = filtered(response, disc) + noise * np.random.default_rng(9).normal(size=disc.shape)
    seen = seen.astype("f4")
    mean = filtered(response / noise**2 / precision, seen)
    sd = np.fft.irfft2(1 / precision)[0, 0] ** 0.5

    def potential(image):
        roughness = sum(jnp.sum((image - jnp.roll(image, 1, axis)) ** 2) for axis in (0, 1))
        misfit = jnp.sum((filtered(response, image, jnp) - seen) ** 2) / noise**2
        return (misfit + smoothness * roughness) / 2

    return Image(potential, seen, mean, sd, precision)


def deblur(side=128):
    """That image, judged by its pixels' spread and by its centre."""
    exact = blurred_image(side)

    def spread_and_centre(image):
        standard = (image - exact.mean) / exact.sd
        return jnp.stack([jnp.mean(standard**2), standard[side // 2, side // 2]])

    return Research(exact.potential, exact.seen, spread_and_centre, [1, 0])


def cox_process(side=32):
    """Counts in the cells of a log-Gaussian Cox process, with the field whitened."""
    rng = np.random.default_rng(0)
    cells = np.indices((side, side)).reshape(2, -1).T
    covariance = 1.91 * np.exp(-scipy.spatial.distance.cdist(cells, cells) * 33 / side)
    root = np.linalg.cholesky(covariance).astype("f4")
    level = np.log(126) - 1.91 / 2
    counts = rng.poisson(np.exp(level + root @ rng.normal(size=side**2)) / side**2).astype("f4")

    def field(z):
        return np.float32(level) + root @ z

    def potential(z):
        return z @ z / 2 + jnp.sum(jnp.exp(field(z)) / side**2 - counts * field(z))

    start = np.zeros(side**2, "f4")
    return Research(potential, start, lambda z: jnp.exp(field(z)).mean(), 107.13, 0.04)


def _squared_distances(particles):
    first, second = np.triu_indices(len(particles), 1)
    return jnp.sum((particles[first] - particles[second]) ** 2, axis=-1)


def _pinned(energy):
    """Give the centre of mass, which the energy leaves free, a Gaussian law."""
    return lambda x: energy(x) + len(x) / 2 * jnp.sum(x.mean(axis=0) ** 2)


def double_wells_4():
    """Four particles in the plane, each pair in a double well."""

    def energy(particles):
        stretch = _squared_distances(particles) ** 0.5 - 4
        return jnp.sum(0.9 * stretch**4 - 4 * stretch**2)

    start = np.random.default_rng(0).normal(0, 2, (4, 2)).astype("f4")
    return Research(_pinned(energy), start, energy, -22.545, 0.011)


def lennard_jones():
    """13 particles in a harmonic trap."""

    def energy(particles):
        sixth = _squared_distances(particles) ** -3
        trap = jnp.sum((particles - particles.mean(axis=0)) ** 2) / 2
        return 2 * jnp.sum(sixth**2 - 2 * sixth) + trap

    grid = 1.1 * np.indices((3, 3, 2)).reshape(3, -1).T[:13].astype("f4")
    return Research(_pinned(energy), grid - grid.mean(axis=0), energy, -43.00, 0.04)
