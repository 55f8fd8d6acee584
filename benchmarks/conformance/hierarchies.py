"""Random small hierarchical models with no data. Ancestral sampling is the truth; log Z is 0."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from conformance.laws import Random


def _location(r, _):
    return dist.Normal(r(-3, 3), r(0.3, 3))


def _scale(r, _):
    laws = dist.LogNormal(r(-1, 1), r(0.1, 0.7)), dist.Gamma(a := r(2, 10), a * r(0.5, 2))
    return (*laws, dist.InverseGamma(a + 3, a), dist.Uniform(0.3, r(1, 4)))[r.rng.integers(4)]


def _simplex(r, up):
    return dist.Dirichlet(0.5 + up.scale * jnp.asarray(r(0.5, 5, r.size())))


LAWS = {  # From the parents `up` to a law, and the kind of parent that its value can be.
    "normal": (lambda r, up: dist.Normal(up.location, up.scale), "location"),
    "student": (lambda r, up: dist.StudentT(r(5, 20), up.location, up.scale), "location"),
    "laplace": (lambda r, up: dist.Laplace(up.location, up.scale), "location"),
    "gamma": (lambda r, up: dist.Gamma(r(2, 10), 3 / up.scale), "scale"),
    "exponential": (lambda r, up: dist.Exponential(1 / up.scale), None),
    "beta": (lambda r, up: dist.Beta(0.5 + up.scale, r(1, 5)), "scale"),
    "below": (lambda r, up: dist.Uniform(0, up.scale), None),
    "between": (lambda r, up: dist.Uniform(up.location, up.location + up.scale), "location"),
    "capped": (
        lambda r, up: dist.TruncatedNormal(up.location, up.scale, high=up.location + r(-1, 1)),
        "location",
    ),
    "floored": (lambda r, up: dist.TruncatedNormal(0.0, r(1, 3), low=-up.scale), "location"),
    "pareto": (lambda r, up: dist.Pareto(up.scale, r(4, 10)), "scale"),
    "simplex": (_simplex, None),
    "correlation": (lambda r, up: dist.LKJCholesky(min(r.size(), 3), 1 + up.scale), None),
}
SHAPES = "single", "single", "plate", "event", "array", "masked", "missing"


class _Parents:
    """One earlier location and one earlier scale."""

    def __init__(self, r, known):
        self.location, self.scale = (v[r.rng.integers(len(v))] for v in known.values())


def model(seed, offset=0.0, unit=1.0):
    """The model of this seed. Its first location has the given offset and unit."""
    r = Random(seed)
    first = _location(r, None)
    top = numpyro.sample("top", dist.Normal(offset + unit * first.loc, unit * first.scale))
    known = {"location": [(top - offset) / unit], "scale": [numpyro.sample("s", _scale(r, None))]}
    for i in range(r.size()):
        kind, shape = str(r.rng.choice(list(LAWS))), str(r.rng.choice(SHAPES))
        (make, role), up, size = LAWS[kind], _Parents(r, known), r.size()
        if shape == "array" and kind not in ("simplex", "correlation"):  # Bounds that are arrays.
            up.location, up.scale = up.location * jnp.ones(size), up.scale * jnp.ones(size)
        value = _draw(f"{kind}_{shape}_{i}", make(r, up), shape, size)
        if role and shape not in ("masked", "missing"):
            known[role].append(jnp.ravel(value)[0])
        if kind == "correlation" and shape == "single":
            numpyro.sample(
                f"correlated_{i}", dist.MultivariateNormal(up.location, scale_tril=value)
            )
        if kind == "simplex" and shape == "single":
            numpyro.sample(f"share_of_{i}", dist.Uniform(0, value).to_event(1))


def _draw(name, law, shape, size):
    if shape == "single":
        return numpyro.sample(name, law)
    if shape in ("event", "array"):
        return numpyro.sample(name, law.expand([size]).to_event(1))
    with numpyro.plate(f"{name}_plate", size):
        if shape == "plate":
            return numpyro.sample(name, law)
        if shape == "masked":
            with handlers.mask(mask=np.arange(size) > 0):
                return numpyro.sample(name, law)
        data = law.support.feasible_like(jnp.zeros((size, *law.event_shape)))
        return numpyro.sample(name, law, obs=data, obs_mask=np.zeros(size, bool))
