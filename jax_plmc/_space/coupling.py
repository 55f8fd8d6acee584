"""The coupling map, in which a few entries, the hubs, set the location and scale of the rest.

It does to a funnel or a centred hierarchical model what a user does by writing it non-centred. A
hub maps to itself, so the map is triangular: its inverse and its Jacobian cost nothing more.
"""

from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._space.linear import times
from jax_plmc._space.maps import ValueAndGradient, through
from jax_plmc._types import Numbers, PyTree, Same

_MAX_EXPONENT = 40.0  # Of q, whose square is then still a float32.


class _Parts(NamedTuple):
    """What the hubs set, in the letters of `Coupling`."""

    w: Numbers
    q: Numbers
    p: Numbers
    a: Numbers
    b: Numbers

    @property
    def log_jacobian(self) -> Numbers:
        return -array_module(self).log(self.p).sum(axis=-1) / 2


class Coupling(NamedTuple):
    """The map x = origin + (q a + b) / p + (u − origin) / √p, with p = (1 − floor) q + floor.

    That is the posterior of an entry with a Gaussian prior and a Gaussian likelihood: p is its
    precision, of which the prior's part follows q. The form is exact for such a model, also far
    down a neck where no draw has been. Each hub has a level w, which is piecewise linear in its
    standard score z. ln q is linear in w, and a and b are linear in 1, w and w². The map acts on
    the last axis of NumPy's or JAX's arrays.

    Attributes:
        origin: The mean of x.
        scores: A row for each hub, with 1 / sd in its place. A row of zeros is a spare.
        knots: A rising column of z for each hub. Beyond them the map is affine, adding no tail.
        floor: The share of the precision that does not follow the hubs, where z = 0.
        rates, prior, likelihood: The weights of ln q, a and b, with a column for each entry. In
            a map that only scales, the last two have no rows.
        slopes: Those of w between the knots, from w = 0 at z = 0. None stands for w = z.
    """

    origin: Numbers
    scores: Numbers
    knots: Numbers
    floor: Numbers
    rates: Numbers
    prior: Numbers
    likelihood: Numbers
    slopes: Numbers | None = None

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
        return self._forward(u, self._parts(u))

    def backward(self, x: Same) -> Same:
        """Return u."""
        parts = self._parts(x)
        return array_module(parts).add(self.origin, (x - self._location(parts)) * _root(parts.p))

    def log_jacobian(self, u: Numbers) -> Numbers:
        """Return −Σ ln √p."""
        return self._parts(u).log_jacobian

    def pull(self, u: Same, gradient: Numbers) -> Same:
        """Turn ∇U at `forward(u)` into the gradient of U − `log_jacobian` in u."""
        return self._pull(u, self._parts(u), gradient)

    def _forward(self, u: Same, parts: _Parts) -> Same:
        return array_module(parts).add(self._location(parts), (u - self.origin) / _root(parts.p))

    def _pull(self, u: Same, parts: _Parts, gradient: Numbers) -> Same:
        xp = array_module(self, u, gradient)
        w, q, p, a, b = parts
        rest = 1 - self.floor
        scaled = gradient / _root(p)
        of_exponent = (1 - scaled * (u - self.origin)) / 2
        of_w = xp.zeros_like(w)
        if not self.only_scales:
            of_b = gradient / p
            of_exponent = (of_b * (self.floor * a - rest * b) + rest * of_exponent) * (q / p)
            of_features = times(of_b * q, self.prior.T) + times(of_b, self.likelihood.T)
            linear, square = xp.split(of_features[..., 1:], 2, axis=-1)
            of_w = linear + 2 * w * square
        unclipped = xp.abs(times(w, self.rates)) < _MAX_EXPONENT
        of_w = of_w + times(xp.where(unclipped, of_exponent, 0), self.rates.T)
        return scaled + times(of_w * self._slopes_at(u), self.scores)

    def levels(self, u: Same) -> Same:
        """Return w, from u or from x."""
        xp = array_module(self, u)
        z = self._z(u)
        if self.slopes is None:
            return xp.clip(z, self.knots[0], self.knots[-1])
        ends = self.knots[:-1], self.knots[1:]
        covered = xp.clip(z[..., None, :], *ends) - xp.clip(0, *ends)
        return xp.sum(self.slopes * covered, axis=-2)

    def precision(self, w: Same) -> Same:
        """Return p at these levels."""
        return self._precision(growth(times(w, self.rates)))

    def _precision(self, q: Same) -> Same:
        return q if self.only_scales else array_module(q).add((1 - self.floor) * q, self.floor)

    def _slopes_at(self, u: Numbers) -> Numbers:
        z = self._z(u)[..., None, :]
        within = (self.knots[:-1] <= z) & (z < self.knots[1:])
        return (within if self.slopes is None else within * self.slopes).sum(axis=-2, dtype=z.dtype)

    def _z(self, u: Numbers) -> Numbers:
        return times(u - self.origin, self.scores.T)

    def _parts(self, u: Numbers) -> _Parts:
        xp = array_module(self, u)
        w = self.levels(u)
        q = growth(times(w, self.rates))
        p = self._precision(q)
        if self.only_scales:
            return _Parts(w, q, p, xp.zeros_like(self.floor), xp.zeros_like(self.floor))
        features = features_of(w)
        return _Parts(w, q, p, times(features, self.prior), times(features, self.likelihood))

    def _location(self, parts: _Parts) -> Numbers:
        if self.only_scales:
            return self.origin
        return self.origin + (parts.q * parts.a + parts.b) / parts.p


@through.register(Coupling)
def _with_shared_parts(coupling: Coupling, of_x: ValueAndGradient) -> ValueAndGradient:
    def of_u(u: Numbers) -> tuple[PyTree, PyTree]:
        parts = coupling._parts(u)
        value, gradient = of_x(coupling._forward(u, parts))
        value = array_module(value).subtract(value, parts.log_jacobian)
        return value, coupling._pull(u, parts, gradient)

    return of_u


def _root(p: Numbers) -> Numbers:
    return array_module(p).sqrt(p)  # XLA takes ten times as long for a power.


def growth(exponent: Same) -> Same:
    """Return q."""
    xp = array_module(exponent)
    return xp.exp(xp.clip(exponent, -_MAX_EXPONENT, _MAX_EXPONENT))


def features_of(w: Numbers) -> Numbers:
    """Return 1, w and w²."""
    xp = array_module(w)
    return xp.concatenate([xp.ones((*w.shape[:-1], 1), w.dtype), w, w**2], axis=-1)
