"""The coupling map, in which a few entries, the hubs, set the location and scale of the rest.

It does to a funnel or a centred hierarchical model what a user does by writing it non-centred. A
hub maps to itself, so the map is triangular: its inverse and its Jacobian cost nothing more.
"""

from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._space.linear import times
from jax_plmc._types import Numbers, Same

_MAX_EXPONENT = 40.0  # Of q, whose square is then still a float32.


class Coupling(NamedTuple):
    """The map x = origin + (q a + b) / p + (u − origin) / √p, with p = (1 − floor) q + floor.

    That is the posterior of an entry with a Gaussian prior and a Gaussian likelihood: p is its
    precision, of which the prior's part follows q. The form is exact for such a model, also far
    down a neck where no draw has been. ln q is linear in the standard scores z of the hubs, and a
    and b are linear in 1, z and z². It acts on the last axis of NumPy's or JAX's arrays.

    Attributes:
        origin: The mean of x.
        scores: A row for each hub, with 1 / sd in its place. A row of zeros is a spare.
        reach: The least and the most z of each hub. Beyond them the map is affine, adding no tail.
        floor: The share of the precision that does not follow the hubs, where z = 0.
        rates, prior, likelihood: The weights of ln q, a and b, with a column for each entry. In
            a map that only scales, the last two have no rows.
    """

    origin: Numbers
    scores: Numbers
    reach: Numbers
    floor: Numbers
    rates: Numbers
    prior: Numbers
    likelihood: Numbers

    @property
    def hubs(self) -> list[int]:
        """The numbers of the hubs among the entries."""
        return np.nonzero(self.scores)[1].tolist()

    @property
    def only_scales(self) -> bool:
        """Whether a = b = 0 and p = q, which spares a step most of the map's cost."""
        return not len(self.prior)

    def forward(self, u: Same) -> Same:
        """Return x."""
        _, q, p, a, b = self._parts(u)
        return array_module(p).add(self._location(q, p, a, b), (u - self.origin) / _root(p))

    def backward(self, x: Same) -> Same:
        """Return u."""
        _, q, p, a, b = self._parts(x)
        return array_module(p).add(self.origin, (x - self._location(q, p, a, b)) * _root(p))

    def log_jacobian(self, u: Numbers) -> Numbers:
        """Return −Σ ln √p."""
        return -array_module(self, u).log(self._parts(u)[2]).sum(axis=-1) / 2

    def pull(self, u: Same, gradient: Numbers) -> Same:
        """Turn ∇U at `forward(u)` into the gradient of U − `log_jacobian` in u."""
        xp, (z, q, p, a, b), rest = array_module(self, u, gradient), self._parts(u), 1 - self.floor
        scaled, of_b = gradient / _root(p), gradient / p
        of_exponent, of_z = (1 - scaled * (u - self.origin)) / 2, xp.zeros_like(z)
        if not self.only_scales:
            of_exponent = (of_b * (self.floor * a - rest * b) + rest * of_exponent) * (q / p)
            of_features = times(of_b * q, self.prior.T) + times(of_b, self.likelihood.T)
            linear, square = xp.split(of_features[..., 1:], 2, axis=-1)
            of_z = linear + 2 * z * square
        unclipped = xp.abs(times(z, self.rates)) < _MAX_EXPONENT
        of_z = of_z + times(xp.where(unclipped, of_exponent, 0), self.rates.T)
        within = (self.reach[0] < z) & (z < self.reach[1])
        return scaled + times(xp.where(within, of_z, 0), self.scores)

    def _parts(self, u: Numbers) -> tuple[Numbers, ...]:
        xp = array_module(self, u)
        z = xp.clip(times(u - self.origin, self.scores.T), self.reach[0], self.reach[1])
        q, f = growth(times(z, self.rates)), features_of(z)
        if self.only_scales:
            return z, q, q, xp.zeros_like(self.floor), xp.zeros_like(self.floor)
        p = (1 - self.floor) * q + self.floor
        return z, q, p, times(f, self.prior), times(f, self.likelihood)

    def _location(self, q: Numbers, p: Numbers, a: Numbers, b: Numbers) -> Numbers:
        return self.origin if self.only_scales else self.origin + (q * a + b) / p


def _root(p: Numbers) -> Numbers:
    return array_module(p).sqrt(p)  # XLA takes ten times as long for a power.


def growth(exponent: Numbers) -> Numbers:
    """Return q."""
    xp = array_module(exponent)
    return xp.exp(xp.clip(exponent, -_MAX_EXPONENT, _MAX_EXPONENT))


def features_of(z: Numbers) -> Numbers:
    """Return 1, z and z²."""
    xp = array_module(z)
    return xp.concatenate([xp.ones((*z.shape[:-1], 1), z.dtype), z, z**2], axis=-1)
