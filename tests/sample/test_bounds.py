import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, z_score

import jax_plmc
from jax_plmc import sample

START = {"beta": 0.5, "box": np.zeros(2), "free": 0.0, "gamma": 1.0, "negative": -1.0}
LOWER = {"beta": 0, "box": np.array([-1, 0]), "free": None, "gamma": 0, "negative": -np.inf}
UPPER = {"beta": 1, "box": 3, "free": np.inf, "gamma": np.inf, "negative": 0}
MOMENTS = {  # Beta(2, 5), uniform, normal, Gamma(2), and minus an exponential.
    "beta": (2 / 7, 3 / 28),
    "box": ([1, 1.5], [7 / 3, 3]),
    "free": (0, 1),
    "gamma": (2, 6),
    "negative": (-1, 2),
}
LOG_Z = np.log(1 / 30 * 12 * (2 * np.pi) ** 0.5)


def potential(p):
    beta = -jnp.log(p["beta"]) - 4 * jnp.log1p(-p["beta"])
    return beta + p["free"] ** 2 / 2 + p["gamma"] - jnp.log(p["gamma"]) - p["negative"]


def assert_exact(draws):
    for name, moments in MOMENTS.items():
        for power, truth in enumerate(moments, 1):
            assert np.abs(z_score(np.mean(draws[name] ** power, axis=1), truth)).max() < 4


def test_all_is_in_the_users_own_variables():
    options = {"bounds": (LOWER, UPPER), "observables": {"gamma": lambda p: p["gamma"]}}
    result = sample(KEY, potential, START, tempering=True, **options)
    assert_exact(result.draws)
    assert abs(result.means["gamma"] - 2) < 4 * result.standard_errors["gamma"]
    assert abs(result.log_z - LOG_Z) < 4 * result.log_z_error
    lp = result.to_arviz().sample_stats["lp"]
    np.testing.assert_allclose(lp, -potential(result.draws), atol=1e-3)


def test_a_tuned_kernel_keeps_its_bounds():
    options = {"bounds": (LOWER, UPPER), "method": "projected_malt"}
    kernel, chains = jax_plmc.warmup(KEY, potential, START, **options)
    assert_exact(jax_plmc.run(KEY, kernel, chains, 100, thin=5).draws)


@pytest.mark.parametrize(
    ("start", "bounds", "error", "message"),
    [
        (START | {"gamma": -1}, (LOWER, UPPER), ValueError, r"gamma=-1 is not in \[0, inf\]"),
        (START, (UPPER, 0), ValueError, r"lower < upper; got \(1, 0\) for beta"),
        (START, (0, np.nan), ValueError, "lower < upper"),
        (START, ({"beta": 0}, 1), ValueError, "shaped like the position"),
        (np.zeros(2), ([0, 0, 0], 1), ValueError, "shaped like the position"),
        (START, 0, TypeError, "must be a pair"),
    ],
)
def test_bad_bounds_are_refused(start, bounds, error, message):
    with pytest.raises(error, match=message):
        sample(KEY, potential, start, bounds=bounds)
