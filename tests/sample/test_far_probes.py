"""What U does far from the mass, by overflow, rounding or an error, says nothing of the target."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, QUARTIC_SECOND_MOMENT, assert_law, assert_mean, bowl, quartic, with_warnings
from jax.scipy.special import gammaln
from scipy import stats

from jax_plmc import sample

NORMAL = {  # Each is a standard normal, where it has any mass.
    "NaN made zero": lambda x: jnp.nan_to_num(x**2 / 2 + (jnp.exp(x) - jnp.exp(x))),
    "a divisor that overflows": lambda x: (
        x**2 / 2 * jnp.exp(x / 2) / jnp.exp(x / 4) / jnp.exp(x / 4)
    ),
    "terms that cancel": lambda x: (
        (x**2 / 2 + (x / 9) ** 8) - jnp.exp(8 * jnp.log(abs(x) / 9 + 1e-9))
    ),
    "gamma functions": lambda x: (
        x**2 / 2 + gammaln(jnp.exp(x) + 2) - gammaln(jnp.exp(x) + 1) - jnp.log1p(jnp.exp(x))
    ),
}
IMPROPER = {
    "cubic": lambda x: x**2 / 2 + x**3 / 100,
    "faint quartic": lambda x: x**2 / 2 - 1e-6 * x**4,
    "level": lambda x: -5 * jnp.exp(-(x**2)),
}


def one_of(name, key=KEY):
    def potential(x, which):
        return jax.lax.switch(which, [*NORMAL.values(), *IMPROPER.values()], x)

    which = [*NORMAL, *IMPROPER].index(name)
    return sample(key, potential, 0.0, args=(which,), method="projected_malt")


@pytest.mark.slow
@pytest.mark.parametrize("name", NORMAL)
def test_a_proper_target_is_not_condemned(name):
    """Where a probe lands is a matter of chance, so it takes several keys."""
    draws = [one_of(name, jax.random.key(seed)).draws for seed in range(6)]
    assert_law(np.concatenate(draws), stats.norm())


@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_one_is_refused_even_behind_a_barrier(name):
    with pytest.raises(ValueError, match="improper"):
        one_of(name)


def guarded(x, limit):
    return quartic(eqx.error_if(x, jnp.linalg.norm(x) > limit, "too far"))


def test_an_error_far_out_is_no_obstacle(caplog):
    assert_mean(sample(KEY, guarded, np.zeros(2), args=(1e6,)).draws ** 2, QUARTIC_SECOND_MOMENT)
    assert "too far" not in caplog.text


@pytest.mark.parametrize("start", [0.0, 5.0])
def test_an_error_near_the_mass_is_explained(start):
    with pytest.raises(RuntimeError, match=r"jax_plmc proposed.*throw=False") as caught:
        sample(KEY, guarded, np.full(2, start), args=(1.5,))
    assert "too far" in str(caught.value.__cause__)


@pytest.mark.slow
@pytest.mark.long
def test_a_solver_that_gives_up_far_out():
    diffrax = pytest.importorskip("diffrax")

    def potential(log_rate):
        """A normal in the logarithm of the rate, read back off the solution."""
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        control = {"stepsize_controller": diffrax.PIDController(1e-5, 1e-6), "max_steps": 64}
        end = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, jnp.exp(log_rate), **control
        )
        return bowl(jnp.log(-jnp.log(end.ys[0])) / 0.2)

    assert_law(sample(KEY, potential, 0.0, num_chains=128).draws, stats.norm(0, 0.2))


def test_a_target_narrower_than_one_float_warns():
    text = with_warnings(sample, KEY, bowl, 0.0, args=(1e8,), max_steps=2000)[1]
    assert "resolved in float32" in text


def test_a_start_on_a_slope_too_steep_to_resolve(x64):
    """Gompertz's law, from 58 scales away. The first steps change x by less than its rounding."""

    def potential(z):
        u = (3.6e4 + jnp.exp(z) - 3.6e4) / 0.0032
        return jnp.expm1(u) - u - z

    draws = sample(KEY, potential, -1.678, method="projected_malt").draws
    assert_law(np.exp(draws) / 0.0032, stats.gompertz(1))


@pytest.mark.slow
def test_a_long_straight_slope_that_ends_in_a_steep_bend():
    """The logarithm of a half-normal of scale e¹⁰, from 0. Its first fit must not collapse."""

    def potential(x):
        return jnp.exp(2 * (x - 10)) / 2 - x

    keys = jax.random.split(jax.random.key(0), 6)
    draws = [sample(key, potential, 0.0, method="projected_malt").draws for key in keys]
    assert_law(np.exp(np.concatenate(draws) - 10), stats.halfnorm())
