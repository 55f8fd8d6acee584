"""A map that only scales, for entries that hang together, as the steps of a random walk do.

There a regression for each entry fails: its neighbours are most of its residual, and any noise in
the weights would make the walk rough. But a hub that multiplies a Gaussian prior's precision
multiplies the gradients too, whatever the correlations, and a second gradient shows by how much.
"""

from collections.abc import Sequence

import numpy as np

from jax_plmc._adapt.coupling.cloud import Cloud
from jax_plmc._adapt.coupling.walk import full_reach
from jax_plmc._engine import Evaluator
from jax_plmc._space import Coupling

_NUDGE = 0.1  # Standard deviations of a hub.


def scalers(cloud: Cloud) -> list[int]:
    """Return the few entries whose gradient best follows Σ xᵢ ∂ᵢU, as that of a scale must."""
    x, g = cloud.centred
    follows = np.nan_to_num(abs(np.sum(x * g, axis=1) @ g) / g.std(axis=0))
    return [int(i) for i in np.argsort(-follows)[:4]]


def fit_scaling(
    target: Evaluator, cloud: Cloud, hubs: Sequence[int], gain: float
) -> Coupling | None:
    """Return the scaling by those hubs whose stiffness it divides by `gain`, on held-out chains."""
    seen, unseen = cloud.halves()
    origin = cloud.x.mean(axis=0)
    sd = cloud.x.std(axis=0)
    entries = np.arange(len(sd))
    stiffness = unseen.stiffness

    def rates_of(hub: int) -> np.ndarray:
        """Return how fast the logarithm of each entry's gradient grows with the hub."""
        value, nudged = target.where_valid(seen.x + _NUDGE * sd * (entries == hub))
        g = seen.gradient[value < np.inf]
        nudged = nudged[value < np.inf]
        ratios = np.sum(nudged * g, axis=0) / np.sum(g**2, axis=0)
        return np.asarray(np.log(np.where(ratios > 0, ratios, 1)) / _NUDGE)

    def scaling(rates: dict[int, np.ndarray]) -> Coupling:
        own = np.array(list(rates))[:, None] == entries
        is_hub = own.any(axis=0)
        no_mean = np.zeros((0, len(sd)))
        return Coupling(
            origin=origin,
            scores=own / np.where(sd > 0, sd, 1),
            knots=full_reach(len(rates)),
            floor=np.zeros(len(sd)),
            rates=np.array(list(rates.values())) * ~is_hub,
            prior=no_mean,
            likelihood=no_mean,
        )

    tried = {hub: rates_of(hub) for hub in sorted(set(hubs)) if stiffness[hub] > gain}
    freed = {
        hub: rates
        for hub, rates in tried.items()
        if gain * unseen.through(scaling({hub: rates})).stiffness[hub] < stiffness[hub]
    }
    return scaling(freed) if freed else None
