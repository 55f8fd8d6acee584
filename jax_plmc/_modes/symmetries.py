"""Whether modes are copies of each other, and the fold that takes them all onto one."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jax_plmc._adapt import Adaptation, Setup, moved_to, uncoupled
from jax_plmc._engine import Evaluator
from jax_plmc._findings import PROBES, VAST, affordable, leaves_alone
from jax_plmc._modes.descents import parted
from jax_plmc._modes.exchanges import exchangeable_units
from jax_plmc._modes.gaussians import draws_in
from jax_plmc._modes.rotations import blocks_of, fit_turn, is_lopsided
from jax_plmc._modes.search import Modes
from jax_plmc._space import Exchange, Fold, Turn
from jax_plmc._types import Numbers

_MOST_FLIPS = 8  # More are left to a ladder, whose reference has a product for them.
_ROOM = 1 / 3  # Of a Gaussian on the chosen copy. With less, its walls would hem the chains in.
_AMPLE_ROOM = 0.98  # The same, if the chains may cross anyway. Half of a Gaussian leaves 0.91.
_REFITS = 3


def find_fold(setup: Setup, state: Adaptation, modes: Modes, tried: bool) -> Fold:
    """Return the symmetries of U that the chains would be slow to explore.

    Until the chains have `tried` to settle, only plainly separate modes show that they cannot cross
    from copy to copy. A cluster that looks rigid may yet melt.
    """
    cloud = state.tuning.maps.forward(state.chains.cloud).astype(float)
    turns = _turns(setup, cloud)
    slow = tried and (modes.candidates or not state.mixing.settled)
    if not (modes.separate or slow) or cloud.shape[1] > VAST:
        return Fold(turns)

    if modes.separate:
        cloud = draws_in(setup, modes.separate[:1], len(cloud))
    cloud = Fold(turns).nearest(cloud)
    room = _ROOM if modes.separate else _AMPLE_ROOM
    exchanges = _exchanges(setup, cloud, _entries_of(turns))
    exchanges = [part for part in exchanges if _pays(setup, cloud, part, room)]
    centres = [mode.geometry.centre for mode in (*modes.separate, *modes.candidates)]
    flips = _flips(setup, cloud, centres, _entries_of((*turns, *exchanges)))
    flips = [part for part in flips if _pays(setup, cloud, part, room)]
    return Fold((*turns, *exchanges, *flips))


def folded(setup: Setup, state: Adaptation) -> Adaptation:
    """Bring the chains into the chosen copy of a target that is now folded."""
    fold = setup.target.fold

    def gathered(x: Numbers) -> Numbers:
        return fold.gathered(x, setup.rng.standard_normal((len(x), fold.noise_size)))

    state = uncoupled(setup._replace(target=setup.target.unfolded), state)
    chains = state.chains._replace(x=gathered(state.chains.x), cloud=gathered(state.chains.cloud))
    return moved_to(setup, state, state.tuning.but(fold=fold), chains)


def _turns(setup: Setup, cloud: Numbers) -> tuple[Turn, ...]:
    """Return the matrices that turn freely, and whose chains have not yet gone all round."""
    layout = setup.target.layout
    lopsided = (block for block in blocks_of(layout) if is_lopsided(cloud[:, block]))
    turns: tuple[Turn, ...] = ()
    for block in itertools.islice(lopsided, affordable(PROBES, layout.dim, PROBES)):
        if np.isin(block, _entries_of(turns)).any():
            continue
        unfitted = Turn(block, np.zeros(block.T.shape), np.zeros(()))
        if not _is_symmetry(setup, cloud, unfitted):
            continue
        # Rows that may change places, as like particles do, give no lasting orientation.
        if not _is_symmetry(setup, cloud, _unfitted(block, [1])):
            turns += (turn,) if (turn := fit_turn(cloud, block)) else ()
    return turns


def _exchanges(setup: Setup, cloud: Numbers, taken: np.ndarray) -> list[Exchange]:
    """Return the sets of units that may change places, and perhaps signs. Two may share entries."""
    found = list[Exchange]()
    for units, shares in exchangeable_units(setup, cloud):
        if np.isin(units, taken).any() or np.isin(units, _entries_of(found)).all():
            continue
        if shares and any(part.shares for part in found):  # Both would number their last share d.
            continue
        guesses = (_unfitted(units, signs)._replace(shares=shares) for signs in ([1, -1], [1]))
        found += itertools.islice((g for g in guesses if _is_symmetry(setup, cloud, g)), 1)
    is_own = np.bincount(_entries_of(found), minlength=cloud.shape[1]) == 1
    return [_fitted(cloud, part, is_own[part.units]) for part in found]


def _flips(
    setup: Setup, cloud: Numbers, centres: Sequence[Numbers], taken: np.ndarray
) -> list[Exchange]:
    """Return the smallest sets of entries that may change their signs together."""
    is_free = ~np.isin(range(cloud.shape[1]), taken)
    guesses = np.unique([is_free, *_sign_changes(setup.target, cloud, centres)] & is_free, axis=0)
    held = [marks for marks in guesses if marks.any() and _is_symmetry(setup, cloud, _flip(marks))]
    if not held:
        return []
    patterns, labels = np.unique(held, axis=1, return_inverse=True)
    smallest = [_flip(labels == label) for label in np.flatnonzero(patterns.any(axis=0))]
    if len(smallest) > _MOST_FLIPS or not all(_is_symmetry(setup, cloud, p) for p in smallest):
        return []
    return [_fitted(cloud, part, np.ones(part.units.shape, bool)) for part in smallest]


def _sign_changes(
    target: Evaluator, cloud: Numbers, centres: Sequence[Numbers]
) -> Iterator[np.ndarray]:
    """Mark the entries whose signs differ between the chains and each of some modes.

    An entry that is near 0 shows no sign. But at 0, its slope changes sign if the entry would.
    """
    here = cloud[0]
    for centre in centres[:PROBES]:
        is_clear = np.isclose(np.log(np.abs(here / centre)), 0, atol=np.log(2))
        is_clear &= np.abs(centre) > np.abs(cloud).std(axis=0)
        changed = is_clear & (here * centre < 0)
        _, (before, after) = target(is_clear * np.stack([here, np.where(changed, -here, here)]))
        yield changed | (~is_clear & (before * after < 0))


def _flip(marks: np.ndarray) -> Exchange:
    return _unfitted(np.flatnonzero(marks)[None], [1, -1])


def _unfitted(units: np.ndarray, signs: list[int]) -> Exchange:
    return Exchange(units, np.array(signs, float), *np.zeros((2, *units.shape)))


def _fitted(cloud: Numbers, part: Exchange, is_own: np.ndarray) -> Exchange:
    """Choose the copy of the first draw, and move its centres to the means of the folded draws.

    It takes the first half of the cloud, so that `_pays` can judge by the other.
    """
    cloud = cloud[: len(cloud) // 2]
    part = part._replace(centres=part.units_of(cloud[0]), weights=1.0 * is_own)
    for _ in range(_REFITS):
        units = part.units_of(part.nearest(cloud))
        part = part._replace(centres=units.mean(axis=0), weights=is_own / units.var(axis=0))
    return part


def _pays(setup: Setup, cloud: Numbers, part: Exchange, room: float) -> bool:
    """Whether barriers part the copies, and the walls between them leave the chains such room."""
    if not (np.isfinite(part.weights).all() and part.weights.any(axis=1).all()):
        return False
    cloud = part.nearest(cloud[len(cloud) // 2 :])
    middle = cloud.mean(axis=0)
    blends = setup.rng.standard_normal((len(cloud), len(cloud))) / len(cloud) ** 0.5
    has_room = np.mean(part.potential(middle + blends @ (cloud - middle)) == 0) > room
    images = _images(setup.rng, part, np.tile(middle, (PROBES // 4, 1)))
    return bool(has_room and parted(setup.target, middle, images).any())


def _is_symmetry(setup: Setup, cloud: Numbers, part: Exchange | Turn) -> bool:
    x = setup.rng.choice(cloud, affordable(PROBES, cloud.shape[1], points_each=2, least=2))
    return leaves_alone(setup.target, x, _images(setup.rng, part, x))


def _images(rng: np.random.Generator, part: Exchange | Turn, x: Numbers) -> Numbers:
    return part.image(x, rng.standard_normal((len(x), part.noise_size)))


def _entries_of(parts: Sequence[Exchange | Turn]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(part.entries.ravel() for part in parts)])


def in_words(fold: Fold, names: list[str]) -> str:
    """Say what the symmetries are."""
    return "; ".join(map(functools.partial(_part_in_words, names), fold.parts))


def _part_in_words(names: list[str], part: Exchange | Turn) -> str:
    first = names[part.entries[0, 0]]
    if isinstance(part, Turn):
        return f"the matrix with {first} may turn"
    if len(part.units) == 1:
        others = part.units.size - 1
        return f"{first}{f' and {others} more entries' * bool(others)} may change sign"
    signs = " and signs" * (len(part.signs) > 1)
    return f"{len(part.units)} units, one with {first}, may change places{signs}"
