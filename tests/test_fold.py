"""A fold keeps the mass of each orbit, and its images are uniform."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import scipy
from common import z_score

from jax_plmc._space import Exchange, Fold, Simplex, Turn

UNITS = np.array([[0, 3], [1, 4], [2, 5]])  # Entry 6 belongs to none.


def exchange(signs):
    rng = np.random.default_rng(0)
    return Exchange(UNITS, np.array(signs, float), rng.normal(size=(3, 2)), rng.random((3, 2)))


def turn(n, stiffness=25.0):
    entries = 1 + np.arange((n + 1) * n).reshape(-1, n)
    return Turn(entries, np.random.default_rng(0).normal(size=(n, n + 1)), np.array(stiffness))


def orbit(x, signs):
    for order in itertools.permutations(range(3)):
        for own in itertools.product(signs, repeat=3):
            image = x.copy()
            image[UNITS] = np.array(own)[:, None] * x[UNITS[list(order)]]
            yield image


@pytest.mark.parametrize("signs", [[1], [1, -1]])
def test_the_walls_hold_one_image_of_each_point_and_it_is_the_nearest(signs):
    part = exchange(signs)
    for x in np.random.default_rng(1).normal(size=(50, 7)):
        images = np.array(list(orbit(x, signs)))
        (inside,) = images[part.potential(images) == 0]
        assert len(images) == part.copies
        np.testing.assert_array_equal(part.nearest(images), np.broadcast_to(inside, images.shape))


def test_each_image_is_as_likely_as_any_other():
    x = np.arange(1.0, 8)
    noise = np.random.default_rng(1).standard_normal((48_000, 6))
    images = exchange([1, -1]).image(np.tile(x, (len(noise), 1)), noise)
    hits = (images[:, None] == np.array(list(orbit(x, [1, -1])))).all(axis=2)
    assert np.abs(z_score(hits, 1 / 48)).max() < 4


@pytest.mark.parametrize("n", [2, 3])
def test_a_spring_gives_each_orbit_the_mass_that_log_z_allows_for(n):
    """The truth is Weyl's integral over the rotations. The mirror images add e⁻⁵⁰ of that."""
    part = turn(n)
    bessel = scipy.special.ive([0, 1], 2 * part.stiffness)
    mean = (bessel[0] if n == 2 else bessel[0] - bessel[1]) / 2
    assert part.log_excess() == pytest.approx(-np.log(mean), abs=1e-3)

    rng = np.random.default_rng(1)
    for x in rng.normal(size=(2, 13)):
        images = part.image(np.tile(x, (100_000, 1)), rng.standard_normal((100_000, n * n)))
        assert abs(z_score(np.exp(-part.potential(images)), mean)) < 4


def test_a_springs_gradient_is_that_of_its_potential():
    part = turn(3)
    x = np.random.default_rng(1).normal(size=13)
    steps = 1e-6 * np.eye(13)
    differences = (part.potential(x + steps) - part.potential(x - steps)) / 2e-6
    np.testing.assert_allclose(part.pull(x, np.ones(13)), 1 + differences, rtol=1e-5)


def test_gathered_points_are_spread_as_the_spring_would_have_them():
    fold = Fold((turn(3, stiffness=1e4),))
    rng = np.random.default_rng(1)
    x = fold.gathered(rng.normal(size=(4000, 13)), rng.standard_normal((4000, 9)))
    assert abs(z_score(fold.added(0, x), 3 / 2)) < 4  # Half a unit for each angle.


SHARES = {
    "sticks": (None, numpyro.distributions.transforms.StickBreakingTransform()),
    "centred": (np.full(3, 1 / 3), lambda x: jax.nn.softmax(jnp.append(x, -x.sum()))),
    "last": (np.array([0.0, 0, 1]), lambda x: jax.nn.softmax(jnp.append(x, 0))),
}


@pytest.mark.parametrize(("pivot", "to_shares"), SHARES.values(), ids=SHARES)
def test_a_simplex_gives_the_logarithms_of_its_shares_and_comes_back(pivot, to_shares):
    simplex = Simplex(np.array([1, 2]), pivot)
    x, gradient = np.random.default_rng(1).normal(size=(2, 4))
    longer = simplex.lifted(x)
    np.testing.assert_allclose(np.exp(longer[[1, 2, 4]]), to_shares(x[1:3]), rtol=1e-5)
    np.testing.assert_allclose(simplex.dropped(longer), x)
    pulled = jax.grad(lambda z: gradient @ simplex.dropped(z))(longer)
    np.testing.assert_allclose(simplex.pull(longer, gradient), pulled, rtol=1e-4)


PARTS = {
    "signs": exchange([1, -1]),
    "shares": exchange([1])._replace(units=np.add(UNITS, [0, 2]), shares=Simplex(np.array([5, 6]))),
    "turn": turn(2),
}


@pytest.mark.parametrize("part", PARTS.values(), ids=PARTS)
def test_a_trace_does_as_numpy_does(part):
    def all_of_it(fold, x, noise):
        both = fold.differentiated(lambda x: (x.sum(axis=-1), x))(fold.gathered(x, noise))
        return both, fold.image(x, noise), fold.added(0.0, x)

    rng = np.random.default_rng(1)
    given = Fold((part,)), rng.normal(size=(5, 7)), rng.normal(size=(5, part.noise_size))
    pairs = map(jax.tree.leaves, (jax.jit(all_of_it)(*given), all_of_it(*given)))
    for traced, plain in zip(*pairs, strict=True):
        np.testing.assert_allclose(traced, plain, rtol=1e-3, atol=1e-3)
