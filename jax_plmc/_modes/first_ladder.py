"""A ladder before any tuning, over separate modes or over the one that the chains are in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import CHEAPLY_DENSE, Adaptation, Population, Setup, ball
from jax_plmc._findings import PROBES
from jax_plmc._modes import reference
from jax_plmc._modes.catalogue import Catalogue, outline
from jax_plmc._modes.gaussians import PLAIN, Mode, draws_in, weights_of
from jax_plmc._modes.multistart import Multistart
from jax_plmc._modes.reference import Reference
from jax_plmc._space import Geometry, Periods, projection_radius
from jax_plmc._types import Numbers
from jax_plmc.kernels import NO_TRAFFIC, TEMPERED, Ladder, Rungs, Trajectory, Tuning

LEAPFROGS = 4
"""Swaps do the travelling, so moves can be short."""

_PAIRS = 3  # Of rungs. A good reference needs few.
_RANGE = 10.0  # Of a trajectory's steps.
_LANDMARKS = 4096


class _Footing(NamedTuple):
    """What a ladder starts from."""

    tuning: Tuning
    chains: Population
    trajectory: Trajectory
    landmarks: np.ndarray  # Points in all modes, to which the reference's broad part is fitted.
    exact: bool = False  # Whether the Gaussians are so good that the shortest ladder will do.


def first_ladder(
    setup: Setup, multistart: Multistart, state: Adaptation, catalogue: Catalogue, separate: bool
) -> tuple[Adaptation, Reference, np.ndarray]:
    """Return a state with ladders, their reference, and points in all modes, in y."""
    if periods := setup.target.layout.periods:
        footing = _on_circles(setup, state, catalogue.gaussians)
        mixture = _reference_on_circles(setup, footing, catalogue.gaussians, periods)
        pairs = min(_PAIRS + int(periods.angles.sum()), 4 * _PAIRS)
    else:
        modes = outline(catalogue)
        if separate:
            footing = _in_all_modes(setup, state, catalogue, modes)
        else:
            footing = _in_one_mode(setup, state, modes)
        listed = [] if catalogue.countless else modes
        mixture = _reference(setup, multistart, footing, catalogue, listed)
        pairs = _PAIRS - footing.exact if listed or catalogue.product else 4 * _PAIRS

    geometry = footing.tuning.geometry
    betas = np.linspace(0, 1, pairs + 1) ** 2
    log_z = np.nan_to_num(catalogue.log_mass - geometry.log_jacobian(), neginf=0)  # In y.
    offsets = np.diff(betas) * log_z
    ladder = Ladder(betas, np.ones(pairs), offsets, mixture.for_a_ladder, footing.trajectory)
    rungs = _first_rungs(setup.rng, geometry.backward(footing.chains.x), pairs)
    state = Adaptation(footing.tuning, footing.chains._replace(rungs=rungs))
    return with_ladder(setup, state, ladder), mixture, geometry.backward(footing.landmarks)


def _reference(
    setup: Setup,
    multistart: Multistart,
    footing: _Footing,
    catalogue: Catalogue,
    listed: Sequence[Mode],
) -> Reference:
    geometry = footing.tuning.geometry
    product = catalogue.product.law if catalogue.product else None
    prior = multistart.prior(_LANDMARKS // 4, geometry)
    if len(prior):
        prior = footing.tuning.maps.backward(footing.tuning.fold.nearest(prior))
    mixture = Reference.of(geometry, listed, product, footing.landmarks, prior)
    return mixture.matched(setup, geometry, listed, multistart.gradients)


def _reference_on_circles(
    setup: Setup, footing: _Footing, modes: Sequence[Mode], periods: Periods
) -> Reference:
    """Each mode gets a part with the chains' own widths, at its place in the other entries."""
    geometry = footing.tuning.geometry
    y = geometry.backward(footing.landmarks)
    circles = reference.fit_circles(np.array(periods.lengths) / geometry.scale, y)
    landmarks = geometry.forward(reference.straightened(setup.rng, circles, y))
    centres = [periods.pick(geometry.centre, mode.geometry.centre) for mode in modes]
    parts = [Mode(geometry._replace(centre=c), 0.0) for c in np.unique(centres, axis=0)]
    return Reference.of(geometry, parts, None, landmarks, y[:0])._replace(circles=circles)


def with_ladder(setup: Setup, state: Adaptation, ladder: Ladder) -> Adaptation:
    """Take on a ladder, with a ball that holds the reference too."""
    tuning = state.tuning.but(scheme=TEMPERED, parameters=ladder)
    mixture = ladder.reference
    sizes = np.linalg.norm(mixture.roots.reshape(len(mixture.means), -1), axis=1)
    radius = ball.EXACT_BALL * np.max(np.linalg.norm(mixture.means, axis=1) + sizes)
    least = radius / projection_radius(setup.target.layout.dim, tuning.step_size, tuning.gamma)
    theta = max(ball.around(tuning, state.chains.cloud, None).theta, least)
    return state._replace(tuning=tuning.but(theta=setup.fixed.theta or theta))


def _in_all_modes(
    setup: Setup, state: Adaptation, catalogue: Catalogue, modes: Sequence[Mode]
) -> _Footing:
    """Start afresh, in the units of the heaviest mode, with each mode's share of the chains."""
    rng = setup.rng
    landmarks = reference.draws_from(rng, modes, _LANDMARKS)
    if catalogue.product:
        geometry = catalogue.product.geometry
    else:
        geometry = setup.fixed.imposed_on(reference.plain(modes[0].geometry))
    counts = rng.multinomial(len(state.chains.x), weights_of(modes))
    starts = [draws_in(setup, [m], PROBES + n)[:n] for m, n in zip(modes, counts, strict=True) if n]
    x = rng.permutation(np.concatenate(starts))

    well_fitted = weights_of(modes) @ [mode.misfit < PLAIN for mode in modes]
    exact = bool(well_fitted > 0.9 and not catalogue.product)
    leapfrogs = LEAPFROGS // 2 if exact else LEAPFROGS
    return _Footing(
        tuning=state.tuning.but(geometry=geometry, step_size=x.shape[1] ** -0.25),
        chains=state.chains._replace(x=x, cloud=x),
        trajectory=Trajectory(leapfrogs, _RANGE / _narrowest(geometry, modes) ** 2),
        landmarks=landmarks,
        exact=exact,
    )


def _in_one_mode(setup: Setup, state: Adaptation, modes: Sequence[Mode]) -> _Footing:
    """Keep the chains and their tuning."""
    tuning = state.tuning
    more = reference.draws_from(setup.rng, modes, _LANDMARKS // 4)
    leapfrogs = min(max(int(tuning.gradients), LEAPFROGS), 4 * LEAPFROGS)
    trajectory = Trajectory(leapfrogs, max(tuning.parameters.step_range, _RANGE))
    return _Footing(tuning, state.chains, trajectory, np.concatenate([state.chains.cloud, more]))


def _on_circles(setup: Setup, state: Adaptation, modes: Sequence[Mode]) -> _Footing:
    """Share the chains among the modes. y gets scales alone, so that each angle has a period."""
    rng = setup.rng
    footing = _in_one_mode(setup, state, [mode._replace(log_mass=0.0) for mode in modes])
    x = state.chains.x
    if others := modes[1:]:
        elsewhere = draws_in(setup, others, len(x) // len(modes) + 1)
        x = rng.permutation(np.concatenate([elsewhere, x])[: len(x)])
    _, gradient = setup.target.where_valid(state.chains.cloud)
    old = state.tuning.geometry
    geometry = Geometry(old.centre, np.fmin(old.widths, 1 / gradient.std(axis=0)))
    tuning = footing.tuning if old.diagonal else footing.tuning.but(geometry=geometry)
    return footing._replace(tuning=tuning, chains=footing.chains._replace(x=x))


def _narrowest(geometry: Geometry, modes: Sequence[Mode]) -> float:
    """Return the least width of any mode in y, which the shortest step must suit."""
    if len(geometry.centre) > CHEAPLY_DENSE:
        return 1.0
    widths = (np.linalg.svd(reference.root_in(geometry, m), compute_uv=False)[-1] for m in modes)
    return float(min(1.0, *widths))


def _first_rungs(rng: np.random.Generator, y: Numbers, pairs: int) -> Rungs:
    """Start each rung between the ends at some chain's position."""
    between = y[rng.integers(len(y), size=(len(y), pairs - 1))]
    return Rungs(between, np.zeros((len(y), pairs)), np.zeros(len(y)), NO_TRAFFIC)
