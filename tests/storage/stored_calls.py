"""The calls whose checkpoints, written by released versions, are in tests/data.

With a release first on the path, `python stored_calls.py FOLDER NAME...` writes each checkpoint,
cut short unless its name says "finished", and the first chains of the unbroken run.
"""

import pickle
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jax_plmc

KEY = np.zeros(2, np.uint32)
SMALL = {"num_chains": 16, "num_draws": 200}
RATES = np.float32([1, 2, 3])


def last_position(**options):
    kernel = jax_plmc.plmc(lambda x: jnp.sum(x**4) / 4, 0.05, gamma=3, theta=3)
    return jax_plmc.run(KEY, kernel, np.zeros(3), 400, num_chains=8, **options)


def defaults(**options):
    return jax_plmc.sample(KEY, lambda x: jnp.sum(x**4) / 4, np.zeros(1), **options)


def bounded(**options):
    def potential(x):
        return jnp.sum(RATES * jnp.abs(x) - jnp.log(jnp.abs(x)))

    bounds = np.array([0, 0, -np.inf]), np.array([np.inf, 1000, 0])
    return jax_plmc.sample(KEY, potential, np.array([1, 1, -1]), bounds=bounds, **SMALL, **options)


def tempered(**options):
    def potential(x):
        return jnp.sum(12 * (x**2 - 1) ** 2 + x)

    return jax_plmc.sample(KEY, potential, np.zeros(1), **SMALL, **options)


def model(**options):
    def counts(y):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.sample("y", dist.Poisson(rate), obs=y)

    y = jnp.array([3, 5, 4])
    return jax_plmc.interop.sample_numpyro(KEY, counts, y, **SMALL, **options)


def funnel(x):
    return x[0] ** 2 / 8 + jnp.sum(x[1:] ** 2) / jnp.exp(x[0]) / 2 + x[0]


def wells(x):
    return jnp.sum(6 * (x**2 - 1) ** 2 + x / 4)


def coupled(**options):
    return jax_plmc.sample(KEY, funnel, np.zeros(3), **SMALL, **options)


def nested(**options):
    def potential(x):
        steps = jnp.diff(x[2:].reshape(2, 3), axis=0, prepend=0) * jnp.exp(-x[:2, None])
        return jnp.sum(x[:2] ** 2 / 2 + 3 * x[:2]) + jnp.sum(steps**2) / 2

    return jax_plmc.sample(KEY, potential, np.zeros(8), **SMALL, **options)


def folded(**options):
    """The rows of a matrix may turn, and a number may change its sign."""

    def potential(x):
        gram = x["w"] @ x["w"].T
        return 4 * jnp.sum((gram - np.diag([4.0, 9])) ** 2) + 12 * (x["s"] ** 2 - 1) ** 2

    start = {"w": np.eye(2), "s": 0.5}
    return jax_plmc.sample(KEY, potential, start, **SMALL, **options)


def product(**options):
    return jax_plmc.sample(KEY, wells, np.zeros(10), num_chains=16, num_draws=64, **options)


def anchored(**options):
    def potential(x):
        return jnp.sum((x - 2) ** 2) / 2

    return jax_plmc.sample(KEY, potential, np.zeros(2), bounds=(-1e7, 1e7), **SMALL, **options)


def second_round(**options):
    options |= {"method": "projected_mala", "min_ess": 2100}
    return jax_plmc.sample(KEY, lambda x: jnp.sum(x**4) / 4, np.zeros(3), **SMALL, **options)


def pymc(**options):
    pm = pytest.importorskip("pymc")
    with pm.Model() as counts:
        pm.Poisson("y", pm.Gamma("rate", 2.0, 1.0), observed=[3, 5, 4])
    return jax_plmc.interop.sample_pymc(KEY, counts, **SMALL, **options)


def pickled():
    """Return the contents of results.pickle. It names the potentials by this module's name."""
    sizes = {"num_chains": 16, "num_draws": 64}
    with_map = jax_plmc.sample(KEY, funnel, np.zeros(3), **sizes)
    with_ladder = jax_plmc.sample(KEY, wells, np.zeros(1), bounds=(-9, 9), **sizes)
    return pickle.dumps([(r, r.summary(), continued(r)) for r in (with_map, with_ladder)])


def continued(result):
    return np.asarray(jax_plmc.run(KEY, result.kernel, result.chains, 1).draws)


def last_round(folder):
    """Return the folder of the latest round that a checkpoint has begun."""
    return last_round(folder / "again") if (folder / "again/state.npz").exists() else folder


def call_of(name):
    return globals()[name.partition("-")[2].removesuffix("-finished")]


def first_chains(result):
    draws = result.draws
    return np.asarray(draws.get("rate", draws.get("w")) if isinstance(draws, dict) else draws)[:4]


def write(folder, name):
    np.save(folder / f"{name.removesuffix('-finished')}.npy", first_chains(call_of(name)()))
    for module in [m for key, m in sys.modules.items() if key.startswith("jax_plmc")]:
        if hasattr(module, "_FIRST_CHUNK_WORK"):
            module._FIRST_CHUNK_WORK = 0
        if hasattr(module, "Checkpoint"):
            kind = module.Checkpoint
    save, left = kind.save, iter(range(10**9 if "finished" in name else 1))

    where = "again" if "second_round" in name else ""

    def save_or_stop(self, *args):
        save(self, *args)
        under_way = "last_position" in name or (folder / name / where / "draws.bin").exists()
        if under_way and next(left, None) is None:
            raise KeyboardInterrupt

    kind.save = save_or_stop
    try:
        interval = 10 if "finished" in name else 0
        call_of(name)(checkpoint=folder / name, checkpoint_interval=interval)
    except KeyboardInterrupt:
        pass
    finally:
        kind.save = save


if __name__ == "__main__":
    for name in sys.argv[2:]:
        write(Path(sys.argv[1]), name)
