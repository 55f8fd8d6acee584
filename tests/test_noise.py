import functools

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from common import KEY

import jax_plmc
from jax_plmc import _noise

noise_at = jax.jit(_noise.normal_at, static_argnums=(2, 3))


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # Random123's known answers for Threefry-2x32 with 20 rounds.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_published_vectors(key, counter, expected):
    assert np.ravel(
        _noise.threefry(np.uint32(key)[:, None], np.uint32(counter)[:, None])
    ).tolist() == [*expected]


def test_the_bits_are_those_of_jax():
    key = np.uint32([7, 11])
    counter = np.random.default_rng(0).integers(2**32, size=(2, 999), dtype="u4")
    expected = jax.extend.random.threefry_2x32(jnp.asarray(key), jnp.asarray(counter))
    np.testing.assert_array_equal(jax.jit(_noise.threefry)(key, counter), expected)


def whole_range(size):
    """Words from end to end, dense at both ends."""
    small = np.geomspace(1, 2**32, size // 4).astype("u8") - 1
    return np.concatenate([small, 2**32 - 1 - small, np.linspace(0, 2**32 - 1, size // 2)]).astype(
        "u4"
    )


@pytest.mark.parametrize(("dtype", "tolerance", "reach"), [("f4", 4e-6, 6.7), ("f8", 2e-14, 9.4)])
@pytest.mark.parametrize("side", [0, 1])
def test_the_transform_matches_float64_over_its_whole_range(x64, dtype, tolerance, reach, side):
    words = np.dtype(dtype).itemsize // 4
    radius_bits, angle_bits = np.meshgrid(
        whole_range(800), np.append(whole_range(400), np.uint32(2**30))
    )

    def fraction(bits):
        return (bits + (0.5 if words == 1 else (bits + 0.5) / 2**32)) / 2**32

    u = fraction(radius_bits)
    log = np.where(u < 0.5, np.log(u), np.log1p(-np.minimum(fraction(~radius_bits), 0.5)))
    expected = np.sqrt(-2 * log) * np.cos(2 * np.pi * (fraction(angle_bits) + side / 4))
    transform = jax.jit(functools.partial(_noise.box_muller, dtype=dtype))
    got = transform([radius_bits] * words, [angle_bits] * words, np.uint32(side))
    assert got.dtype == dtype
    assert np.abs(got - expected).max() < tolerance
    assert np.abs(got).max() > reach


@pytest.fixture(scope="module")
def block():
    """Noise shaped (keys, steps, chains, coordinates)."""
    seeds = [_noise.seed_from(jax.random.key(k)) for k in range(4)]
    return np.array(
        [[noise_at(seed, n, (512, 64), "f4") for n in range(32)] for seed in seeds], float
    )


def test_the_law_is_normal_into_the_tails(block):
    edges = np.array([-np.inf, *np.arange(-4, 4.1, 0.25), np.inf])
    expected = np.diff(scipy.stats.norm.cdf(edges)) * block.size
    assert scipy.stats.chisquare(np.histogram(block, edges)[0], expected).pvalue > 1e-4


@pytest.mark.parametrize(
    "shift",
    [
        (1, 0, 0, 0),
        (0, 1, 0, 0),
        (0, 2, 0, 0),
        (0, 0, 1, 0),
        (0, 0, 0, 1),
        (1, 2, 0, 0),
        (0, 2, 0, -1),
        (0, 1, -1, 0),
    ],
)
def test_neighbours_are_independent(block, shift):
    other = np.roll(block, shift, range(4))
    for a, b in ((block, other), (block**2 - 1, other**2 - 1), (block, other**2 - 1)):
        assert abs(np.mean(a * b)) < 4 * a.std() * b.std() / np.sqrt(a.size)


def test_no_counter_is_used_twice_even_at_the_limits(x64):
    seed, last = _noise.seed_from(KEY), _noise.MAX_STEPS
    draws = [
        noise_at(seed, step, (1000,), "f8", np.uint32(first))
        for step in (0, 1, 2, 2**16, 2**30, last - 1, last)
        for first in (0, 2**16, 2**31, _noise.MAX_SLOTS - 1000)
    ]
    assert len(np.unique(draws)) == np.size(draws)


def test_runs_that_would_wrap_a_counter_are_refused():
    kernel = jax_plmc.ula(jnp.sum, 0.1)
    with pytest.raises(ValueError, match="passes the limit"):
        jax_plmc.run(KEY, kernel, jax_plmc.Chains(np.zeros((1, 1)), _noise.MAX_STEPS - 5), 10)
    with pytest.raises(ValueError, match="wrap"):
        jax_plmc.run(KEY, kernel, np.zeros(2**16), 10, num_chains=2**16 + 1)


@pytest.mark.parametrize(("chains", "dim"), [(1001, 3), (333, 70), (1, 2)])
def test_every_layout_of_the_driver_draws_this_noise(chains, dim):
    flat = jax_plmc.ula(lambda x: 0 * jnp.sum(x), 0.5)  # A step then adds just the noise.
    result = jax_plmc.run(KEY, flat, jax_plmc.Chains(np.zeros((chains, dim)), 5), 4, thin=1)
    expected = [noise_at(_noise.seed_from(KEY), step, (chains, dim), "f4") for step in range(5, 9)]
    np.testing.assert_allclose(
        np.swapaxes(result.draws, 0, 1), np.cumsum(expected, axis=0), atol=1e-5
    )


@pytest.mark.parametrize("key", [0, None, np.zeros((2, 2), np.uint32)])
def test_what_is_not_one_key_is_refused(key):
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        _noise.seed_from(key)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_step_by_itself_takes_both_sides_of_each_transform(dtype, x64):
    """The CPU's two passes must give what a GPU's one does."""
    seed, entry = np.array([3, 4], "u4"), jnp.arange(21, dtype="u4")
    expected = _noise.normal(seed, entry >> 1, jnp.uint32(7), entry & 1, dtype)
    np.testing.assert_allclose(_noise.normal_of_step(seed, 7, 21, dtype), expected, atol=1e-6)
