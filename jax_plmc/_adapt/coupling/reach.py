"""A map beyond the draws that it was fitted to."""

import numpy as np

from jax_plmc._adapt.coupling.cloud import Cloud
from jax_plmc._arrays import spaced
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES
from jax_plmc._space import Coupling
from jax_plmc._types import Numbers

_REACH = 12.0  # Standard deviations of a hub, for a map that holds beyond the draws.
_OUT_OF_REACH = 50.0  # A rise of U. Some of it may be due to the map, and not to a lack of mass.
_NECK = 0.2  # The least rate of the log precision that counts as one.
_DEPTHS = 2, _REACH  # Standard deviations of the hub, between which a neck is probed.
_BEYOND = 0.4  # Of the farthest draw's distance. The run's many chains go about so much farther.


def full_reach(hubs: int) -> np.ndarray:
    """Return the least and the most z of so many hubs."""
    return np.outer([-_REACH, _REACH], np.ones(hubs))


def beyond_the_draws(target: Evaluator, hubs: list[int], u: Numbers, value: Numbers) -> Numbers:
    """Return points whose hubs lie farther out than in any recent draw, as they will in the run.

    A map makes the curvature even where it was fitted, so only such points show where it fails.
    """
    if not hubs:
        return u[:0]
    extreme_rows = np.append(u[:, hubs].argmin(axis=0), u[:, hubs].argmax(axis=0))
    ends = np.asarray(u[extreme_rows], float)
    own_hub = np.tile(hubs, 2)[:, None] == np.arange(u.shape[1])
    pushes = np.linspace(0.1, 0.8, 8)[:, None, None] * own_hub * (ends - np.median(u, axis=0))
    far = (ends + pushes).reshape(-1, u.shape[1])
    return far[target.where_valid(far)[0] < np.quantile(value, 0.9) + _OUT_OF_REACH]


def down_the_neck(target: Evaluator, coupling: Coupling, x: np.ndarray) -> Cloud | None:
    """Return points farther down the main hub's neck than the draws, if it has one."""
    rates = np.asarray(coupling.rates)
    main = int(np.abs(rates.sum(axis=1)).argmax())
    if np.abs(rates[main]).max() < _NECK:
        return None
    u = np.array(coupling.backward(x[::4]))
    hub = coupling.hubs[main]
    u[:, hub] += np.sign(rates[main].sum()) * x[:, hub].std() * np.linspace(*_DEPTHS, len(u))
    return Cloud.at(target, coupling.forward(u))


def with_safe_reach(target: Evaluator, coupling: Coupling, x: np.ndarray) -> Coupling:
    """End the map's reach among the draws, on each side of a hub where it fails beyond them.

    A scale that levels off does so: the map would bend that tail until no chain could enter it.
    With one hub moved out, u's potential shows a map's Kullback–Leibler divergence there, up to a
    constant.
    """
    u = _with_one_hub_moved_out(coupling, x)  # Shaped (side, hub, point, d).

    def divergence(reach: Numbers) -> np.ndarray:
        mapped = target.within(coupling._replace(reach=reach))
        value, _ = mapped.where_valid(u.reshape(-1, x.shape[1]))
        return np.median(value.reshape(u.shape[:3]), axis=2)

    z = (x - coupling.origin) @ coupling.scores.T
    among_the_draws = np.quantile(z, [0.02, 0.98], axis=0)
    fails = divergence(among_the_draws) + 1 < divergence(coupling.reach)
    return coupling._replace(reach=np.where(fails, among_the_draws, coupling.reach))


def _with_one_hub_moved_out(coupling: Coupling, x: np.ndarray) -> np.ndarray:
    hubs = coupling.hubs
    ends = np.array([x[:, hubs].min(axis=0), x[:, hubs].max(axis=0)])
    far = ends + _BEYOND * (ends - coupling.origin[hubs])
    own = np.array(hubs)[:, None, None] == np.arange(x.shape[1])
    return np.where(own, far[:, :, None, None], coupling.backward(spaced(x, PROBES // 4)))
