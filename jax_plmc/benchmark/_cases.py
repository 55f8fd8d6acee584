"""What is timed: the targets, and the grids of sizes."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jax_plmc import targets
from jax_plmc._types import Json, PyTree

LEAPFROGS = 8
"""In a trajectory, ours or a peer's."""

BATCH = 500
"""The rows in a minibatch."""

_ROWS = {"logistic": 1000, "tall_logistic": 100_000, "huge_logistic": 10**6}  # Of their data.
_MAX_ENTRIES = 2**24  # In all chains: a few hundred MB for the hungriest contestant.
_STEP_SIZE = 2**-10
_LAYERS, _NETWORK_ROWS = (24, 512, 512, 1), 64
_WEIGHTS = sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(_LAYERS))
_GRIDS = "full", "headline", "dimension", "devices", "calls", "research", "quick"


class Case(NamedTuple):
    """One timing. `sweep` names what varies among the cases that it is plotted with.

    `target` names a model, on which an eager `run` of `plmc` is timed. Another call follows a
    slash: `jit` is that run under `jit`, `step` is `kernel.step` in a loop of one's own, `draws`
    keeps every draw, `malt` runs `projected_malt`, `kinetic` runs `projected_kinetic`, `batches`
    gives each chain minibatches, `shared` gives all the same, and `sample` is a whole `sample`.
    """

    target: str
    dim: int
    chains: int
    dtype: str = "float32"
    sweep: str = "dim"

    @property
    def _model(self) -> str:
        return self.target.partition("/")[0]

    @property
    def _call(self) -> str:
        return self.target.partition("/")[2] or "run"

    @property
    def _rows(self) -> int:
        """Those that a gradient reads."""
        return BATCH if self._batched else _ROWS.get(self._model, 0)

    @property
    def _batched(self) -> bool:
        return self._call in ("batches", "shared")

    @property
    def _large(self) -> bool:
        return self.chains * max(self.dim, self._rows) > _MAX_ENTRIES

    @property
    def _bytes(self) -> int:
        """The least that a step moves: each gradient reads the data, and reads and writes x."""
        readers = self.chains if self._call == "batches" else 1
        entries = 2 * self.chains * self.dim + readers * self._rows * (self.dim + 1)
        gradients = LEAPFROGS if self._call == "malt" else 1
        return gradients * entries * np.dtype(self.dtype).itemsize

    def steps(self, work: float) -> int:
        """Return the number of steps that makes about `work` updates of a double-well entry."""
        cost = self.dim + self._rows * (3 + self.dim / 100)
        return int(np.clip(work / (self.chains * cost + 500), 16, 200_000))


HEADLINE = Case("double_well", 100, 4096)
WHOLE_CALL = Case("double_well/sample", 100, 1024)
LARGE_STATE = Case("double_well", 10_000, 2048)  # 82 MB, which no GPU's cache holds.
_RESEARCH = (
    Case("huge_logistic/batches", 25, 64),
    Case("huge_logistic/shared", 25, 64),
    Case("phi4/kinetic", 16**2, 256),
)
_ON_DEVICES = (  # The most telling first, since time may run out.
    HEADLINE,
    WHOLE_CALL,
    LARGE_STATE,
    Case("ginzburg_landau", 32**3, 256),
    Case("tall_logistic", 25, 256),
    Case("double_well/malt", 100, 1024),
    *_RESEARCH,
    Case("double_well", 1000, 1024),
    Case("double_well", 10, 4096),
    Case("double_well/sample", 10, 1024),
    Case("double_well/malt", 1000, 1024),
    Case("double_well/malt", 10, 1024),
    Case("double_well/sample", 1000, 1024),
)


def cases(grid: str = "full") -> list[Case]:
    """Return the cases of a grid.

    `"headline"`, `"dimension"` and `"quick"` time `plmc`. `"devices"` and `"full"` also time
    `projected_malt` and `sample` across dimension, and `"devices"` starts with the most telling
    cases. `"calls"` has the other ways to call a kernel. `"research"` has minibatches and
    `projected_kinetic`, which `"devices"` and `"full"` time too.
    """

    def by_dim(target: str, dims: tuple[int, ...], dtype: str = "float32") -> list[Case]:
        few = target == "logistic"
        return [Case(target, d, 4096 if d <= 100 and not few else 1024, dtype) for d in dims]

    if grid == "quick":
        return [Case("double_well", d, 256) for d in (2, 100)]
    if grid == "dimension":
        return by_dim("double_well", (2, 10, 100, 1000, 10_000))
    if grid == "devices":
        return list(_ON_DEVICES)
    if grid == "research":
        return list(_RESEARCH)
    if grid == "calls":
        return [
            *by_dim("double_well", (100, 1000)),
            *by_dim("double_well/jit", (100,)),
            *by_dim("double_well/step", (100,)),
            Case("double_well/draws", 3, 4),
            *by_dim("logistic", (25,)),
            Case("network", _WEIGHTS, 4),
        ]
    if grid == "headline":
        single = [Case("double_well", d, 1, sweep="chains") for d in (2, 100, 1000)]
        others = by_dim("ginzburg_landau", (1000,)) + by_dim("logistic", (25,))
        return by_dim("double_well", (2, 10, 100, 1000)) + others + single
    if grid != "full":
        raise ValueError(f"grid must be one of {', '.join(_GRIDS)}; got grid={grid!r}.")
    found = []
    for dtype in ("float32", "float64"):
        for target, dims, dim in (
            ("double_well", (2, 10, 100, 1000, 10_000), 100),
            ("ginzburg_landau", (8, 125, 1000, 9261), 125),
            ("logistic", (2, 25, 1000, 10_000), 25),
        ):
            found += by_dim(target, dims, dtype)
            found += [Case(target, dim, n, dtype, "chains") for n in (1, 16, 256, 4096, 65_536)]
    found = [case for case in found if not case._large]
    return found + [case for case in cases("devices") if case._call != "run"]


class Model(NamedTuple):
    """A target for all contestants. `numpy_gradient` is derived by hand, for rows of chains."""

    potential: Callable[..., Array]
    args: tuple[Json, ...]
    numpy_gradient: Callable[[np.ndarray], np.ndarray] | None
    gamma: float
    step_size: float = _STEP_SIZE  # Plain Langevin must be stable at it.
    start: PyTree = None  # Of one chain, if it is no vector of zeros.


def logistic_potential(w: Array, design: Array, labels: Array) -> Array:
    """Return U of a logistic regression with a standard normal prior."""
    logits = design @ w
    return jnp.sum(jnp.logaddexp(0, logits) - labels * logits) + jnp.sum(w**2) / 2


def batch_potential(w: Array, batch: tuple[Array, Array], factor: float) -> Array:
    """Return an estimate of that U from some rows, each of which stands for `factor` rows."""
    return factor * logistic_potential(w, *batch) + (1 - factor) * jnp.sum(w**2) / 2


def logistic_data(
    dim: int, dtype: str = "float32", rows: int = _ROWS["logistic"]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a synthetic design and its labels."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((rows, dim)) / np.sqrt(dim)
    labels = rng.random(rows) < scipy.special.expit(design @ rng.standard_normal(dim))
    return design.astype(dtype), labels.astype(dtype)


def model(case: Case) -> Model:
    """Build a case's target."""
    if case._model == "double_well":
        potential = targets.double_well(case.dim, 1.0, 4.0).potential
        return Model(potential, (), _well_gradient, gamma=3)
    if case._model == "ginzburg_landau":
        side = round(case.dim ** (1 / 3))
        potential = targets.ginzburg_landau(side).potential
        return Model(potential, (), functools.partial(_lattice_gradient, side), gamma=3)
    if case._model == "phi4":
        side = round(case.dim**0.5)
        return Model(_phi4, (), None, 3, 0.05, np.zeros((side, side), case.dtype))
    if case._model == "network":
        return _network(case.dtype)
    if case._model not in _ROWS:
        raise ValueError(
            "target must be double_well, ginzburg_landau, phi4, logistic, tall_logistic, "
            f"huge_logistic or network; got {case}."
        )
    rows = _ROWS[case._model]
    data = logistic_data(case.dim, case.dtype, rows)
    if case._batched:  # The step is so short that the batches' noise widens the draws by 3%.
        args = jax.device_put(data), rows / BATCH
        return Model(batch_potential, args, None, 1, step_size=0.5 * case.dim * BATCH / rows**2)
    gradient = functools.partial(_logistic_gradient, *data)
    curvature = case._rows / case.dim / 4  # At w = 0, where it is largest.
    step_size = min(_STEP_SIZE, 0.25 / curvature)
    return Model(logistic_potential, data, gradient, gamma=1, step_size=step_size)


def _phi4(field: Array) -> Array:
    """A scalar field on a torus, near its critical point."""
    kinetic = sum((field - jnp.roll(field, 1, axis)) ** 2 for axis in (0, 1))
    return jnp.sum(kinetic - 4 * field**2 + 4.5 * field**4)


def _network(dtype: str) -> Model:
    """Return a regression by a network of tanh units, whose position is a list of layers."""

    def potential(layers: PyTree, inputs: Array, outputs: Array) -> Array:
        for layer in layers:
            linear = inputs @ layer["w"] / len(layer["w"]) ** 0.5 + layer["b"]
            inputs = jnp.tanh(linear)
        prior = sum(jnp.sum(a**2) for layer in layers for a in layer.values())
        return (jnp.sum((linear[:, 0] - outputs) ** 2) + prior) / 2

    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((_NETWORK_ROWS, _LAYERS[0])).astype(dtype)
    start = [
        {"w": rng.standard_normal(shape).astype(dtype), "b": np.zeros(shape[1], dtype)}
        for shape in itertools.pairwise(_LAYERS)
    ]
    return Model(potential, (inputs, np.sin(inputs[:, 0])), None, gamma=3, start=start)


def _well_gradient(x: np.ndarray) -> np.ndarray:
    return (4 * np.einsum("ij,ij->i", x, x) - 1)[:, None] * x


def _logistic_gradient(design: np.ndarray, labels: np.ndarray, w: np.ndarray) -> np.ndarray:
    return (scipy.special.expit(w @ design.T) - labels) @ design + w


def _lattice_gradient(side: int, x: np.ndarray) -> np.ndarray:
    field = x.reshape(-1, side, side, side)
    neighbours = sum(np.roll(field, shift, axis) for axis in (1, 2, 3) for shift in (1, -1))
    return (field * (field * field + 0.2) - 0.2 * neighbours).reshape(x.shape)
