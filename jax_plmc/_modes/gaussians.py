"""Separate modes as Gaussians: fit one to each, weigh them, and tell whether walls part them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import CHEAPLY_DENSE, Setup, first_positions, mirrored_cloud, refit, typical
from jax_plmc._engine import Evaluator
from jax_plmc._findings import MAX_ROUNDS, NEGLIGIBLE, PROBES, STRIDE, trusted
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_SAME = 1.5  # Standard deviations between two centres.
_SLACK = 0.5  # Nats. The fit seeks another optimum than the variational bound's.
_UNLIKE = 3.0  # A ratio of two widths.
_SCALES = 2.0 ** np.arange(-14, 10)

BARRIER = 4.0
"""A rise of U that chains seldom cross."""

MAX_MODES = 64
"""In a reference, where each costs a Gaussian in every step."""

PLAIN = 0.7
"""The misfit of what is surely a mode."""

MAX_MISFIT = 3.0
"""The misfit of what may be one."""


class Mode(NamedTuple):
    """A Gaussian, and an estimate of ln ∫ exp(−U) around it."""

    geometry: Geometry
    log_mass: float = -np.inf
    misfit: float = np.inf  # The standard deviation of the logarithm of the importance weights.
    settled: bool = False  # Whether the fit came to rest.
    nested: bool = False  # Whether it was found within or around another.

    def distance(self, x: Numbers) -> np.ndarray:
        """Return how many standard deviations points lie from the centre."""
        return np.linalg.norm(self.geometry.backward(x), axis=-1)

    def log_density(self, x: Numbers) -> np.ndarray:
        """Return what this Gaussian makes of −U."""
        volume = self.geometry.log_jacobian() + x.shape[-1] * np.log(2 * np.pi) / 2
        return np.asarray(self.log_mass - volume - self.distance(x) ** 2 / 2)

    def explains(self, x: Numbers, value: Numbers) -> np.ndarray:
        """Mark the points where U is not far below what this Gaussian makes of it."""
        return -value < self.log_density(x) + 1 + x.shape[-1] / 4

    def holds(self, x: Numbers, value: Numbers) -> np.ndarray:
        """Mark the minima of U that are this mode's."""
        return (self.distance(x) < 1) & self.explains(x, value)


def fit_mode(setup: Setup, geometry: Geometry, floor: float = -np.inf) -> Mode:
    """Fit a Gaussian to its own draws, again and again. It slides out of a dip that has no mass.

    The fit ends early if, at its pace, its ln mass cannot reach `floor`.
    """
    dim = len(geometry.centre)
    diagonal = Geometry(geometry.centre, geometry.widths)
    geometry = geometry.as_dense() if dim <= CHEAPLY_DENSE else diagonal
    cloud = mirrored_cloud(setup.rng, PROBES * (1 + dim // 8 * geometry.dense), dim)
    best = Mode(geometry)
    highest = -np.inf
    for left in range(MAX_ROUNDS // (2 if dim <= PROBES else 3), 0, -1):
        x = geometry.forward(cloud)
        value, gradient = setup.target.where_valid(x)
        # Next to a steep side a step may overshoot. The variational bound tells the best fit.
        keep = typical(value)
        finite = value < np.inf
        bound = geometry.log_jacobian() + np.log(finite.mean()) - value[finite].sum() / finite.sum()
        if improved := bound > highest - _SLACK:
            best = _weighed(geometry, cloud, value)
            gain = max(bound - highest, 0)
            highest = max(float(bound), highest)
            if best.log_mass + best.misfit**2 / 2 + left * gain < floor:
                break
        if keep.mean() < 0.5:
            geometry = shrunk(geometry, 3)
            continue
        fitted = refit(geometry, x[keep], gradient[keep], "diagonal")[0]
        newton = -fitted.pull(gradient[keep].mean(axis=0))
        length = np.linalg.norm(newton)
        change = abs(np.log(fitted.widths / geometry.widths)).max()
        swelling = np.abs(fitted.log_jacobian() - geometry.log_jacobian()) / np.sqrt(dim)
        if max(change, swelling, length / 2) < STRIDE:
            return best._replace(settled=bool(improved))
        geometry = fitted._replace(centre=fitted.forward(newton / max(1.25, length / 2)))
    return best


def merged(setup: Setup, modes: Sequence[Mode]) -> Mode:
    """Return one Gaussian for several that lie along a ridge."""
    centres = np.array([mode.geometry.centre for mode in modes])
    own = np.mean([mode.geometry.widths**2 for mode in modes], axis=0)
    geometry = Geometry(centres.mean(axis=0), np.sqrt(centres.var(axis=0) + own))
    return Mode(geometry, max(log_mass_of(setup, geometry), *(mode.log_mass for mode in modes)))


def log_mass_of(setup: Setup, geometry: Geometry) -> float:
    """Weigh a Gaussian with many more draws than its fit had."""
    cloud = mirrored_cloud(setup.rng, PROBES**2, len(geometry.centre))
    return _weighed(geometry, cloud, setup.target.where_valid(geometry.forward(cloud))[0]).log_mass


def _weighed(geometry: Geometry, cloud: np.ndarray, value: Numbers) -> Mode:
    """Weigh a Gaussian by importance sampling, from U at its draws."""
    weights = np.sum(cloud**2, axis=1) / 2 - value
    size, dim = cloud.shape
    constant = geometry.log_jacobian() + dim * np.log(2 * np.pi) / 2 - np.log(size)
    misfit = np.std(weights[typical(value)]) if np.isfinite(value).any() else np.inf
    return Mode(geometry, float(np.logaddexp.reduce(weights) + constant), float(misfit))


def sound_fit(setup: Setup, geometry: Geometry, floor: float = -np.inf) -> Mode:
    """Fit a Gaussian, and give it no mass if it ends where U is mere rounding."""
    mode = fit_mode(setup, geometry, floor)
    fitted = mode.geometry
    return mode if trusted(setup.target, fitted.centre[None], fitted.widths)[0] else Mode(fitted)


def fit_modes(
    setup: Setup,
    like: Geometry,
    ends: Sequence[Numbers] | Numbers,
    most: int = MAX_MODES + 8,
    beside: float = -np.inf,
) -> list[Mode]:
    """Fit a Gaussian at each end that no earlier one holds, starting from a narrow one.

    One that is negligible `beside` this ln mass is not fitted to the end.
    """
    if not len(x := np.asarray(ends)):
        return []
    narrow = shrunk(like, 8)
    floor = beside + 2 * np.log(NEGLIGIBLE)
    value = setup.target(x)[0]
    left = np.arange(len(x))
    found = list[Mode]()
    while len(left) and len(found) < most:
        found.append(sound_fit(setup, narrow._replace(centre=x[left[0]]), floor))
        left = left[1:][~found[-1].holds(x[left[1:]], value[left[1:]])]
    return found


def nested(setup: Setup, like: Geometry, centres: Sequence[Numbers]) -> list[Mode]:
    """Return the modes about these centres that are far narrower or wider than a Gaussian.

    No barrier in U parts a spike from its slab. But each is a minimum of the free energy of a
    cloud, E U − d ln s, over its scale s.
    """
    dim = len(like.centre)
    found = []
    cloud = _SCALES[:, None, None] * like.stretch(mirrored_cloud(setup.rng, PROBES // 8, dim))
    for centre in centres:
        free = setup.target.where_valid(centre + cloud)[0].mean(axis=1) - dim * np.log(_SCALES)
        lowest = (free[1:-1] < free[:-2]) & (free[1:-1] < free[2:]) & np.isfinite(free[:-2])
        scales = _SCALES[1:-1][lowest]
        for scale in scales[abs(np.log(scales)) > np.log(_UNLIKE)][:2]:
            found.append(sound_fit(setup, shrunk(like, 1 / scale)._replace(centre=centre)))
    sound = (mode for mode in found if mode.settled and mode.misfit < MAX_MISFIT)
    return [mode._replace(nested=True) for mode in sound if _unlike(mode.geometry, like)]


def draws_in(setup: Setup, modes: Sequence[Mode], size: int) -> np.ndarray:
    """Return so many starts in each mode, in the order of the modes."""
    clouds = [first_positions(setup.rng, setup.target, m.geometry, size)[0] for m in modes]
    return np.concatenate(clouds)


def shrunk(geometry: Geometry, factor: float) -> Geometry:
    """Return a Gaussian that is narrower by this factor."""
    inverse = None if geometry.inverse is None else geometry.inverse * factor
    return geometry._replace(scale=geometry.scale / factor, inverse=inverse)


def weights_of(modes: Sequence[Mode]) -> np.ndarray:
    """Return each mode's share of the mass."""
    log_masses = np.nan_to_num([mode.log_mass for mode in modes], neginf=-1e30)
    log_masses -= log_masses.max()
    return np.exp(log_masses - np.logaddexp.reduce(log_masses))


def weighty(modes: Sequence[Mode], known: Sequence[Mode] = ()) -> list[Mode]:
    """Return the `known` modes and the other distinct ones that matter, the heaviest first."""
    kept = list(known)
    top = max([*modes, *known], key=lambda mode: mode.log_mass)
    modes = sorted(modes, key=lambda mode: (not mode.settled, -mode.log_mass))
    for mode in modes:
        offset = (mode.geometry.centre - top.geometry.centre) / top.geometry.widths
        # A distant or a wide mode matters for the variance that it adds.
        spread = (mode.geometry.widths / top.geometry.widths) ** 2 * mode.nested
        leverage = 1 + 0.1 * np.max(offset**2 + spread)
        if not mode.log_mass - top.log_mass + np.log(leverage) > np.log(NEGLIGIBLE):
            continue
        if not any(_covers(other, mode) for other in kept):
            kept.append(mode)
    return sorted(kept, key=lambda mode: -mode.log_mass)


def _covers(kept: Mode, mode: Mode) -> bool:
    """Whether a mode is the same as one that is kept, or a fit that was still on its way there."""
    if (distance := kept.distance(mode.geometry.centre)) > 2 * _SAME:
        return False
    if concentric(kept, mode) or (mode.nested and _unlike(kept.geometry, mode.geometry)):
        return False
    if max(distance, mode.distance(kept.geometry.centre)) < _SAME:
        return True
    centre = mode.geometry.centre
    return not mode.settled and bool(kept.explains(centre, -mode.log_density(centre)))


def concentric(a: Mode, b: Mode) -> bool:
    """Whether one is a spike within the other."""
    near = min(a.distance(b.geometry.centre), b.distance(a.geometry.centre)) < _SAME
    return bool(near) and a.settled and b.settled and _unlike(a.geometry, b.geometry)


def _unlike(a: Geometry, b: Geometry) -> bool:
    """Whether two Gaussians would barely overlap at one centre, by Bhattacharyya's distance."""
    distances = np.log(np.cosh(np.log(a.widths / b.widths))) / 2
    return bool(distances.sum() > 1 + len(distances) / PROBES)


def parted(target: Evaluator, here: Numbers, there: Numbers) -> np.ndarray:
    """Mark the rows of `there` that a barrier parts from `here`, on the straight way."""
    path = target.where_valid(here + np.linspace(0, 1, PROBES)[:, None, None] * (there - here))[0]
    banks = np.maximum(np.minimum.accumulate(path), np.minimum.accumulate(path[::-1])[::-1])
    return np.asarray((path - banks > BARRIER).any(axis=0))
