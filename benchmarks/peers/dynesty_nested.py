"""dynesty's nested sampling."""

import time

import harness
import jax
import numpy as np
import scipy
from models.evidence import from_normal


def nested(seed, target):
    """The static sampler with its defaults, which are 500 live points, and a jitted likelihood."""
    import dynesty

    @jax.jit
    def likelihood(z):
        x, log_prior = from_normal(target, z)
        return -target.potential(x) - log_prior

    began, rng = time.perf_counter(), np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(
        lambda z: float(likelihood(z)), scipy.special.ndtri, target.dim, rstate=rng
    )
    sampler.run_nested(print_progress=False)
    found = sampler.results
    draws = np.asarray(from_normal(target, found.samples_equal(rng))[0])
    seconds, evidence = time.perf_counter() - began, (found.logz[-1], found.logzerr[-1])
    return harness.Run(draws[:, None], seconds, np.sum(found.ncall), "500 points", *evidence)
