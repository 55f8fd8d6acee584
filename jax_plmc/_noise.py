"""Gaussian noise as a pure function of (seed, step, chain, coordinate).

The bits are Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), the cipher of
`jax.random`. It is unrolled here, and the logarithm and cosine of Box–Muller are polynomials, so
that XLA compiles it all to one vectorised loop.

The cipher's key is the seed and its counter is (slot, step // 2), where a slot is one coordinate
of one chain. Steps 2k and 2k + 1 take the two independent outputs of one Box–Muller transform.
Within the limits below, which `run` enforces, no two draws share a counter.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.typing import DTypeLike

from jax_plmc._arrays import array_module
from jax_plmc._types import Count, Numbers, PyTree, Unchecked

Words: TypeAlias = Numbers | Sequence[PyTree]
"""A pair of uint32 arrays."""

MAX_STEPS = 2**31 - 2**16  # An int32, as Optax's schedules expect, with room for a last block.
MAX_SLOTS = 2**32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_AFTER_STEP = np.uint32(2**31)  # Added to a key, it is beyond any index of a `Stream`.


def _fit(
    function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float
) -> list[float]:
    """Return the coefficients of a polynomial that is nearly the best on [low, high]."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    return np.real(series.convert(kind=np.polynomial.Polynomial).coef).astype(float).tolist()


_LOG1P_OVER_X = _fit(lambda x: np.log1p(x) / x, 8, 0.5**0.5 - 1, 2**0.5 - 1)
_ARTANH_OVER_X = [2 / (2 * k + 1) for k in range(10)]  # Twice that, in x², to 2e-17 at x = 0.172.
_SIN_OVER_X = {  # sin(2πx) / x as a polynomial in x². float64 takes Taylor's series.
    "float32": _fit(lambda square: 2 * np.pi * np.sinc(2 * square**0.5), 4, 0, 1 / 16),
    "float64": [(-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)],
}


def check_slots(num_chains: int, dim: int, noise_size: int) -> None:
    """Refuse more chains than have noise of their own."""
    if num_chains * noise_size > MAX_SLOTS:
        raise ValueError(
            f"{num_chains:,} chains of {dim:,} entries would wrap the noise's counter at 2³². "
            "Lower num_chains, and make several runs with different keys."
        )


def threefry(key: Words, counter: Words) -> tuple[Numbers, Numbers]:
    """Encrypt a pair of uint32 arrays, NumPy's or JAX's, under a pair of uint32 keys."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << np.uint32(shift)) | (b >> np.uint32(32 - shift))) ^ a
        a = a + keys[group % 3]
        b = b + (keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def seed_from(key: Unchecked, purpose: int = 0) -> Numbers:
    """Hash a JAX key of any kind, or a seed, to a seed of two uint32 words.

    The hash keeps `key(1)` from being `key(0)` one step later. Each `purpose` gives an unrelated
    seed.
    """
    seed: Words = np.array([[purpose], [0x504C4D43]], np.uint32)
    for words in words_of(key).reshape(-1, 2, 1):
        seed = threefry(words, seed)
    return array_module(seed).concatenate(seed)


def words_of(key: Unchecked) -> Numbers:
    """Return a key's own words. In NumPy they spare an eager call some hundred compilations."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.shape not in ((2,), (4,)):
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
    return array_module(key).asarray(key)


def normal(seed: Words, slot: Array, pair: Array, side: Array, dtype: DTypeLike) -> Array:
    """Return the standard normals of step `2 * pair + side`. The indices are uint32 arrays."""
    words = [_words(seed, slot, pair, word) for word in range(np.dtype(dtype).itemsize // 4)]
    return box_muller([a for a, _ in words], [b for _, b in words], side, dtype)


def normal_pairs(seed: Words, slot: Array, pair: Array, dtype: DTypeLike, staged: bool) -> Array:
    """Return the normals of both sides, on a new last axis, in the way that suits a CPU.

    LLVM unrolls so short an axis, and runs the cipher and the logarithm once for both sides. With
    `staged` those two get a pass each, which is quicker than one long chain of operations, but
    which XLA does not share among threads.
    """
    slot, pair = slot[..., None], pair[..., None]
    shape = (*jnp.broadcast_shapes(slot.shape, pair.shape)[:-1], 2)
    side = lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 1)
    if not staged:
        return normal(seed, slot, pair, side, dtype)

    def both(word: int) -> Array:
        return apart(lambda: jnp.where(side == 0, *_words(seed, slot, pair, word)))

    words = [both(word) for word in range(np.dtype(dtype).itemsize // 4)]
    radius, angle = ([w[..., i : i + 1] for w in words] for i in (0, 1))
    return apart(lambda: box_muller(radius, angle, side, dtype))


@functools.partial(jax.jit, static_argnums=(2, 3))
def normal_of_step(seed: Words, step: Count, size: int, dtype: DTypeLike) -> Array:
    """Return the noise of a step that is taken by itself. Here two entries share a transform."""
    step = jnp.asarray(step).astype(jnp.uint32)

    def in_pairs() -> Array:
        slots = lax.iota(jnp.uint32, -(-size // 16) * 8)  # Whole vector registers.
        return normal_pairs(seed, slots, step[None], dtype, staged=True).ravel()[:size]

    def fused() -> Array:
        entry = lax.iota(jnp.uint32, size)
        return normal(seed, entry >> 1, step, entry & 1, dtype)

    return lax.platform_dependent(cpu=in_pairs, default=fused)


def _words(seed: Words, slot: Array, pair: Array, word: int) -> tuple[Numbers, Numbers]:
    # No step reaches the counter's top bit, so it is free to mark float64's second word.
    return threefry(seed, (slot, pair + np.uint32(word << 31)))


def apart(compute: Callable[[], Array]) -> Array:
    """Compute an array once. On a CPU only a branch keeps XLA from repeating it in every use."""
    compute = jax.jit(compute)  # So that it is traced once.
    like = jax.eval_shape(compute)
    return lax.cond(lax.optimization_barrier(True), compute, lambda: jnp.zeros_like(like))


def normal_at(
    seed: Words, step: Count, shape: tuple[int, ...], dtype: DTypeLike, first: Count = 0
) -> Array:
    """Return the noise of one step, for consecutive slots from `first` on."""
    # Slots in the final shape: a reshape would keep a GPU from fusing the noise into the step.
    slot = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) + jnp.asarray(first, jnp.uint32)
    step = jnp.asarray(step).astype(jnp.uint32)
    return normal(seed, slot, step >> 1, step & 1, dtype)


def integers(key: Words, size: int, below: int) -> Array:
    """Return uniform integers. Each rests on 64 bits, so even 10⁹ values are equally likely."""
    high, low = threefry(key, (lax.iota(jnp.uint32, size), np.uint32(0)))
    scale = np.uint32(below)
    rest = high * scale
    carries = rest + _high_word(low, scale) < rest
    return _high_word(high, scale) + carries.astype(jnp.uint32)


def _high_word(a: Numbers, b: np.uint32) -> Array:
    """Return the upper 32 bits of a product."""
    half, mask = np.uint32(16), np.uint32(2**16 - 1)
    inner = (a >> half) * (b & mask) + ((a & mask) * (b & mask) >> half)
    outer = (a & mask) * (b >> half) + (inner & mask)
    return jnp.asarray((a >> half) * (b >> half) + (inner >> half) + (outer >> half))


def box_muller(
    radius_bits: Sequence[Numbers], angle_bits: Sequence[Numbers], side: Array, dtype: DTypeLike
) -> Array:
    """Return √(−2 ln u) cos(2πv + side π/2), where u and v are the bits as fractions.

    float32 takes one word for each and reaches 6.76σ. float64 adds a second, less significant
    word and reaches 9.49σ; it refines the float32 draw and does not replace it.
    """
    v = _fraction([angle_bits[0] + (side << np.uint32(30)), *angle_bits[1:]], dtype)
    return jnp.sqrt(-2 * _log(_fraction(radius_bits, dtype))) * _cos(v)


def _fraction(words: Sequence[Numbers], dtype: DTypeLike) -> Array:
    """Read words as the digits of a number in (0, 1), at the middle of its cell, less 1 above ½.

    Both ends of the range so keep all their digits, and a signed integer converts fastest.
    """
    high = lax.bitcast_convert_type(words[0], jnp.int32).astype(dtype)
    if len(words) == 1:
        return high * 2.0**-32 + 2.0**-33
    low = lax.bitcast_convert_type(words[1] ^ np.uint32(2**31), jnp.int32).astype(dtype)
    return high * 2.0**-32 + (low * 2.0**-64 + (2.0**-33 + 2.0**-65))


def _log(fraction: Array) -> Array:
    """Return ln u, where u is `fraction` modulo 1."""
    # ln u = e ln 2 + ln m, where u = 2ᵉ m and √½ ≤ m < √2. float32 finds e for float64 as well,
    # since vector units lack the 64-bit shift and conversion.
    u = jnp.where(fraction < 0, fraction + 1, fraction)
    bits = lax.bitcast_convert_type(u.astype(jnp.float32), jnp.int32)
    exponent = (bits - np.float32(math.sqrt(0.5)).view(np.int32)) >> 23
    if fraction.dtype == jnp.float32:
        mantissa = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)
        x = jnp.where(exponent == 0, fraction, mantissa - 1)
        return exponent.astype(u.dtype) * math.log(2) + x * _polynomial(_LOG1P_OVER_X, x)
    mantissa = u * lax.bitcast_convert_type((127 - exponent) << 23, jnp.float32).astype(u.dtype)
    x = jnp.where(exponent == 0, fraction, mantissa - 1)
    s = x * lax.reciprocal(2 + x)  # ln(1 + x) = 2 artanh s
    return exponent.astype(u.dtype) * math.log(2) + s * _polynomial(_ARTANH_OVER_X, s * s)


def _cos(turns: Array) -> Array:
    """Return cos(2π turns) for |turns| ≤ ½, as the sine of the rest of a quarter turn."""
    x = 0.25 - jnp.abs(turns)
    return x * _polynomial(_SIN_OVER_X[x.dtype.name], x * x)


def _polynomial(coefficients: Sequence[float | Array], x: Array) -> Array:
    """Evaluate by Estrin's scheme, whose products do not wait for each other as Horner's do."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        unpaired = coefficients[-1:] if len(coefficients) % 2 else []
        coefficients, x = [low + high * x for low, high in pairs] + list(unpaired), x * x
    return jnp.asarray(coefficients[0])


class Stream(NamedTuple):
    """Further noise for one step of one chain, for a scheme with a loop of its own.

    The step and the index go into the cipher's key, so nothing here repeats the noise above.
    """

    seed: Words
    step: Count
    chain: Count
    part: Count = 0  # Tells apart the rungs of a ladder.

    def normal(self, index: Count, like: Array) -> Array:
        """Return standard normals in the shape and type of `like`. `index` is −1 or more."""
        step, chain, part, index = (
            jnp.asarray(n).astype(jnp.uint32) for n in (self.step, self.chain, self.part, index + 2)
        )
        slot = lax.iota(jnp.uint32, like.size) + part * np.uint32(like.size)
        key = self.seed[0] + index, self.seed[1] + step
        return normal(key, slot, chain, jnp.uint32(0), like.dtype).reshape(like.shape)

    def after_step(self, size: int) -> Numbers:
        """Return rough normals on a last axis, in NumPy too. Steps and chains may be arrays."""
        xp = array_module(self)
        step, chain = (xp.asarray(n).astype(np.uint32)[..., None] for n in (self.step, self.chain))
        key = xp.full_like(step, self.seed[0] ^ _AFTER_STEP), self.seed[1] + step
        bits, _ = threefry(key, (np.arange(size, dtype=np.uint32), chain))
        uniform = ((bits >> np.uint32(9)).astype(np.float32) + 0.5) / 2**23
        return (scipy if xp is np else jax.scipy).special.ndtri(uniform)


NO_STREAM = Stream((), 0, 0)
"""Stands in where no step is taken. It has no seed, so to draw from it is an error."""
