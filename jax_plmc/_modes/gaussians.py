"""Separate modes as Gaussians: fit one to each, and weigh it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import CHEAPLY_DENSE, Setup, first_positions, mirrored_cloud, refit, typical
from jax_plmc._findings import MAX_ROUNDS, NEGLIGIBLE, PROBES, STRIDE, affordable, trusted
from jax_plmc._space import Geometry
from jax_plmc._types import Numbers

_SLACK = 0.5  # Nats. The fit seeks another optimum than the variational bound's.
_NARROWER = 8  # Than its neighbour, a fit starts, so that it stays in its own basin.
_UNLIKE = 3.0  # A ratio of two widths.
_SCALES = 2.0 ** np.arange(-14, 10)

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

    @property
    def most_log_mass(self) -> float:
        """Few importance weights understate a mass, by up to half the variance of their logs."""
        return self.log_mass + self.misfit**2 / 2

    @property
    def fits(self) -> bool:
        """Whether U is like this Gaussian. More is asked of a fit that was still moving."""
        return self.misfit < (MAX_MISFIT if self.settled else PLAIN)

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


def fit_modes(
    setup: Setup, known: Sequence[Mode], ends: Numbers, most: int = MAX_MODES + 8
) -> list[Mode]:
    """Fit a Gaussian at each end that no earlier fit holds, with the first known one as a guide."""
    found = list[Mode]()
    if not len(ends):
        return found
    beside = total_log_mass(known)
    value, _ = setup.target(ends)
    left = np.arange(len(ends))
    while len(left) and len(found) < most:
        mode = fit_at(setup, known[0].geometry, ends[left[0]], beside)
        found.append(mode)
        left = left[1:]
        left = left[~mode.holds(ends[left], value[left])]
    return found


def unheld(setup: Setup, modes: Sequence[Mode], ends: Numbers) -> Numbers:
    """Keep the ends that belong to none of these modes."""
    if not len(ends):
        return ends
    value, _ = setup.target(ends)
    return ends[~np.any([mode.holds(ends, value) for mode in modes], axis=0)]


def fit_at(setup: Setup, like: Geometry, end: Numbers, beside: float = -np.inf) -> Mode:
    """Fit a Gaussian at a minimum. One that is negligible `beside` this ln mass is left rough."""
    narrow = _shrunk(like, _NARROWER)._replace(centre=end)
    return sound_fit(setup, narrow, floor=beside + 2 * np.log(NEGLIGIBLE))


def sound_fit(setup: Setup, geometry: Geometry, floor: float = -np.inf) -> Mode:
    """Fit a Gaussian, and give it no mass if it ends where U is mere rounding."""
    mode = fit_mode(setup, geometry, floor)
    fitted = mode.geometry
    return mode if trusted(setup.target, fitted.centre[None], fitted.widths)[0] else Mode(fitted)


def fit_mode(setup: Setup, geometry: Geometry, floor: float = -np.inf) -> Mode:
    """Fit a Gaussian to its own draws, again and again. It slides out of a dip that has no mass.

    The fit ends early if, at its pace, its ln mass cannot reach `floor`.
    """
    dim = len(geometry.centre)
    if dim <= CHEAPLY_DENSE:
        geometry = geometry.as_dense()
        cloud = mirrored_cloud(setup.rng, PROBES * (1 + dim // 8), dim)
    else:
        geometry = Geometry(geometry.centre, geometry.widths)
        cloud = mirrored_cloud(setup.rng, PROBES, dim)

    best = Mode(geometry)
    best_bound = -np.inf
    rounds = MAX_ROUNDS // (2 if dim <= PROBES else 3)
    for rounds_left in range(rounds, 0, -1):
        x = geometry.forward(cloud)
        value, gradient = setup.target.where_valid(x)
        # Next to a steep side a step may overshoot. The variational bound tells the best fit.
        bound = _variational_bound(geometry, value)
        improved = bound > best_bound - _SLACK
        if improved:
            best = _weighed(geometry, cloud, value)
            pace = max(bound - best_bound, 0)
            best_bound = max(bound, best_bound)
            if best.most_log_mass + rounds_left * pace < floor:
                break
        keep = typical(value)
        if keep.mean() < 0.5:
            geometry = _shrunk(geometry, 3)
        elif (moved := _newton_step(geometry, x[keep], gradient[keep])) is not None:
            geometry = moved
        else:
            return best._replace(settled=improved)
    return best


def _variational_bound(geometry: Geometry, value: Numbers) -> float:
    """Return the lower bound on ln mass, up to a constant, for the part where U is finite."""
    finite = value < np.inf
    mean = value[finite].sum() / finite.sum()
    return float(geometry.log_jacobian() + np.log(finite.mean()) - mean)


def _newton_step(geometry: Geometry, x: Numbers, gradient: Numbers) -> Geometry | None:
    """Refit a Gaussian to its draws, with a damped step of its centre. None means at rest."""
    fitted, _ = refit(geometry, x, gradient, "diagonal")
    step = -fitted.pull(gradient.mean(axis=0))
    length = np.linalg.norm(step)
    change = abs(np.log(fitted.widths / geometry.widths)).max()
    swelling = np.abs(fitted.log_jacobian() - geometry.log_jacobian()) / np.sqrt(x.shape[1])
    if max(change, swelling, length / 2) < STRIDE:
        return None
    return fitted._replace(centre=fitted.forward(step / max(1.25, length / 2)))


def nested(setup: Setup, like: Geometry, centres: Sequence[Numbers]) -> list[Mode]:
    """Return the modes about these centres that are far narrower or wider than a Gaussian.

    No barrier in U parts a spike from its slab. But each is a minimum of the free energy of a
    cloud, E U − d ln s, over its scale s.
    """
    dim = len(like.centre)
    size = 2 * affordable(PROBES // 16, dim, 2 * len(_SCALES), least=1)
    clouds = _SCALES[:, None, None] * like.stretch(mirrored_cloud(setup.rng, size, dim))
    found = []
    for centre in centres:
        value, _ = setup.target.where_valid(centre + clouds)
        scales = _SCALES[_dips(value.mean(axis=1) - dim * np.log(_SCALES))]
        for scale in scales[abs(np.log(scales)) > np.log(_UNLIKE)][:2]:
            mode = sound_fit(setup, _shrunk(like, 1 / scale)._replace(centre=centre))
            if mode.settled and mode.fits and unlike(mode.geometry, like):
                found.append(mode._replace(nested=True))
    return found


def _dips(values: np.ndarray) -> np.ndarray:
    """Return the places of the inner minima that follow a finite value."""
    before = values[:-2]
    here = values[1:-1]
    after = values[2:]
    return 1 + np.flatnonzero((here < before) & (here < after) & np.isfinite(before))


def unlike(a: Geometry, b: Geometry) -> bool:
    """Whether two Gaussians would barely overlap at one centre, by Bhattacharyya's distance."""
    distances = np.log(np.cosh(np.log(a.widths / b.widths))) / 2
    return bool(distances.sum() > 1 + len(distances) / PROBES)


def log_mass_of(setup: Setup, geometry: Geometry) -> float:
    """Weigh a Gaussian with many more draws than its fit had."""
    cloud = mirrored_cloud(setup.rng, PROBES**2, len(geometry.centre))
    value, _ = setup.target.where_valid(geometry.forward(cloud))
    return _weighed(geometry, cloud, value).log_mass


def _weighed(geometry: Geometry, cloud: np.ndarray, value: Numbers) -> Mode:
    """Weigh a Gaussian by importance sampling, from U at its draws."""
    weights = np.sum(cloud**2, axis=1) / 2 - value
    size, dim = cloud.shape
    constant = geometry.log_jacobian() + dim * np.log(2 * np.pi) / 2 - np.log(size)
    misfit = np.std(weights[typical(value)]) if np.isfinite(value).any() else np.inf
    return Mode(geometry, float(np.logaddexp.reduce(weights) + constant), float(misfit))


def total_log_mass(modes: Sequence[Mode]) -> float:
    """Return the logarithm of the sum of their masses."""
    return float(np.logaddexp.reduce([mode.log_mass for mode in modes]))


def weights_of(modes: Sequence[Mode]) -> np.ndarray:
    """Return each mode's share of the mass."""
    log_masses = np.nan_to_num([mode.log_mass for mode in modes], neginf=-1e30)
    log_masses -= log_masses.max()
    return np.exp(log_masses - np.logaddexp.reduce(log_masses))


def draws_in(setup: Setup, modes: Sequence[Mode], size: int) -> np.ndarray:
    """Return so many starts in each mode, in the order of the modes."""
    clouds = [first_positions(setup.rng, setup.target, m.geometry, size)[0] for m in modes]
    return np.concatenate(clouds)


def _shrunk(geometry: Geometry, factor: float) -> Geometry:
    if geometry.is_operator:
        geometry = Geometry(geometry.centre, geometry.widths)
    inverse = None if geometry.inverse is None else geometry.inverse * factor
    return geometry._replace(scale=geometry.scale / factor, inverse=inverse)
