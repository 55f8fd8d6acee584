"""The latent sites whose map or density cannot be left to NumPyro."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._types import Foreign

Site: TypeAlias = dict[str, Foreign]
"""One record of a NumPyro trace."""


def from_unconstrained(site: Site, z: Array, idle: np.ndarray | None = None) -> tuple[Array, Array]:
    """Return a site's value and its log Jacobian, which leaves out the events marked `idle`."""
    from numpyro.distributions import biject_to

    if is_simplex(site):
        value, log_jacobian = _break_stick(z)
    else:
        transform = biject_to(_support(site))
        value = transform(z)
        log_jacobian = transform.log_abs_det_jacobian(z, value)
    if idle is not None:
        log_jacobian = jnp.where(spread(idle, log_jacobian), 0, log_jacobian)
    batch_rank = jnp.ndim(value) - len(site["fn"].event_shape)
    return value, jnp.sum(log_jacobian, tuple(range(batch_rank, jnp.ndim(log_jacobian))))


def _break_stick(z: Array) -> tuple[Array, Array]:
    """NumPyro's map onto the simplex, in logarithms.

    Its own rounds what is left of the stick at 10⁻⁷, and is level beyond its smallest share.
    """
    z = z - jnp.log(z.shape[-1] - jnp.arange(z.shape[-1], dtype=z.dtype))
    taken, left = jax.nn.log_sigmoid(z), jax.nn.log_sigmoid(-z)
    before = [(0, 0)] * (z.ndim - 1)
    shares = jnp.pad(taken, [*before, (0, 1)]) + jnp.pad(jnp.cumsum(left, -1), [*before, (1, 0)])
    value = jnp.maximum(jnp.exp(shares), jnp.finfo(z.dtype).tiny)
    return value, jnp.sum(shares[..., :-1] + left, axis=-1)


def _support(site: Site) -> Foreign:
    support = site["fn"].support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def is_simplex(site: Site) -> bool:
    """Whether the value is a vector of shares, or several."""
    from numpyro.distributions import constraints

    return isinstance(_support(site), type(constraints.simplex))


def is_real(site: Site) -> bool:
    """Whether the value is its own unconstrained form."""
    from numpyro.distributions import constraints

    return isinstance(_support(site), type(constraints.real))


def is_unwrapped_angle(name: str, sites: dict[str, Site]) -> bool:
    """Whether `CircularReparam` made this site, whose density repeats for ever."""
    from numpyro.distributions import ImproperUniform

    law = sites[name]["fn"]
    while hasattr(law, "base_dist"):
        law = law.base_dist
    factor = f"{name.removesuffix('_unwrapped')}_factor"
    return name.endswith("_unwrapped") and factor in sites and isinstance(law, ImproperUniform)


def _unwrapped(site: Site) -> Foreign:
    from numpyro import distributions

    law = site["fn"]
    while isinstance(law, distributions.Independent | distributions.ExpandedDistribution):
        law = law.base_dist
    return law


def is_masked(site: Site) -> bool:
    """Whether some of a site's density may be masked out."""
    from numpyro.distributions import MaskedDistribution

    return isinstance(_unwrapped(site), MaskedDistribution)


def masked_events(site: Site) -> np.ndarray:
    """Mark the events of a site whose density is masked out, on the leading axes of its value."""
    return np.asarray(is_masked(site) and _unwrapped(site).log_prob(site["value"]) == 0)


def spread(marks: np.ndarray, like: Array) -> np.ndarray:
    """Give marks on the leading axes of an array its other axes too."""
    return marks.reshape(marks.shape + (1,) * (jnp.ndim(like) - marks.ndim))


def redrawn(site: Site, z: Array, value: Array, marks: np.ndarray) -> Array:
    """Draw the marked events from the site's own law, with the bits of z for a seed."""
    bits = jax.lax.bitcast_convert_type(jnp.ravel(z).astype(jnp.float32), jnp.uint32)
    key = jax.random.fold_in(jax.random.key(0), bits.sum(dtype=jnp.uint32))
    try:
        return jnp.where(spread(marks, value), site["fn"].sample(key).astype(value.dtype), value)
    except NotImplementedError:  # An improper law.
        return value
