"""The calls whose checkpoints, written by released versions, are in tests/data.

With a release first on the path, `python stored_calls.py FOLDER NAME...` writes each checkpoint,
cut short unless its name says "finished", and the first chains of the unbroken run.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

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


def call_of(name):
    return globals()[name.partition("-")[2].removesuffix("-finished")]


def first_chains(result):
    draws = result.draws
    return np.asarray(draws["rate"] if isinstance(draws, dict) else draws)[:4]


def write(folder, name):
    np.save(folder / f"{name.removesuffix('-finished')}.npy", first_chains(call_of(name)()))
    for module in [m for key, m in sys.modules.items() if key.startswith("jax_plmc")]:
        if hasattr(module, "_FIRST_CHUNK_WORK"):
            module._FIRST_CHUNK_WORK = 0
        if hasattr(module, "Checkpoint"):
            kind = module.Checkpoint
    save, left = kind.save, iter(range(10**9 if "finished" in name else 1))

    def save_or_stop(self, *args):
        save(self, *args)
        under_way = "last_position" in name or (folder / name / "draws.bin").exists()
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
