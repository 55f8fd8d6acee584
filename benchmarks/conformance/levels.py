"""Random centred models whose scales have many forms, in levels that are nested or crossed.

They have no data, so ancestral sampling is the truth and log Z is 0.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from conformance.laws import Random

LINKS = {  # From a normal variable to a scale.
    "exp": lambda v: jnp.exp(v / 2),
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "floored": lambda v: 0.02 + jnp.exp(v / 2),
    "falling": lambda v: jax.nn.softplus(v) ** -0.5,
    "both_ends": lambda v: 0.01 + jax.nn.sigmoid(v),
}


def _scale(r, name):
    link = str(r.rng.choice(list(LINKS)))
    return LINKS[link](numpyro.sample(f"{name}_{link}", dist.Normal(r(-1, 1), r(1, 2.5))))


def _effects(r, name, location, shape):
    law = dist.Normal(location, _scale(r, name))
    return numpyro.sample(name, law.expand(shape).to_event(len(shape)))


def _funnel(r, top):
    _effects(r, "x", top, [int(r(3, 60))])


def _nested(r, top):
    groups = _effects(r, "groups", top, [r.size() + 1])
    _effects(r, "members", groups, [r.size(), len(groups)])


def _crossed(r, top):
    rows = _effects(r, "rows", top, [r.size() + 1, 1])
    columns = _effects(r, "columns", 0.0, [r.size() + 1])
    numpyro.sample("cells", dist.Normal(rows + columns, r(0.5, 2)).to_event(2))


def _walk_beside_groups(r, top):
    numpyro.sample("walk", dist.GaussianRandomWalk(_scale(r, "step"), int(r(5, 30))))
    _effects(r, "groups", top, [2 * r.size()])


FORMS = _funnel, _nested, _crossed, _walk_beside_groups


def model(seed, offset=0.0, unit=1.0):
    """The model of this seed. Its first location has the given offset and unit."""
    r = Random(seed)
    top = numpyro.sample("top", dist.Normal(offset, unit))
    FORMS[r.rng.integers(len(FORMS))](r, (top - offset) / unit)
