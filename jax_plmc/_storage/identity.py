"""All that decides a run's output, by which a checkpoint knows its own call."""

import hashlib

import jax
import numpy as np

from jax_plmc._checks import nan_allowed
from jax_plmc._engine import Job
from jax_plmc._noise import seed_from
from jax_plmc._potential import Energy
from jax_plmc._space import Fold, Geometry
from jax_plmc._storage.files import NUMBERS, OPTIONAL
from jax_plmc._tracing import Traced, freeze, operations_and_constants
from jax_plmc._types import Json, PyTree
from jax_plmc.kernels import Kernel, Stepper, gradients_at_steps, potential_of

_LISTED = 64  # Entries. A larger array is known by two sums.


def digest(tree: PyTree) -> str:
    """Return a hash of the shapes and values of the leaves."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(freeze(tree)):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        state.update(f"{np.shape(leaf)}".encode())
        state.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
    return state.hexdigest()[:32]


def identity_of(job: Job, kernel: Kernel, on_device: Energy | None = None) -> dict[str, Json]:
    """Describe a job. Functions are known by a few of their values, and by all that they read.

    `on_device` is the job's energy, if its data are on the device already.
    """
    stepper, layout, x = job.stepper, job.layout, np.asarray(job.start.positions)
    first = x[np.isfinite(x).all(axis=1).argmax()]
    wobble = np.sin(np.arange(1, 4 * layout.dim + 1) ** 2).reshape(4, -1)
    offsets = (wobble * [[0], [0.1], [1], [4]]).astype(layout.dtype)

    resident = stepper.but(energy=on_device or stepper.energy, fold=Fold())
    with nan_allowed():
        potential, observed = _values_near(resident, job.observables, first, offsets)
    args = jax.tree.leaves(potential_of(kernel))
    read = [leaf for leaf in stepper.energy.as_written.data if np.ndim(leaf)]
    step_size = kernel.step_size
    if callable(step_size):
        step_size = np.asarray(jax.vmap(step_size)(job.some_steps(64)), float)[:, None]
    return {
        "key": digest(seed_from(job.key)),
        "scheme": kernel.scheme.name,
        "potential": np.asarray(potential[0], float)[:, None],
        "gradient": np.asarray(potential[1], float)[:, :256],
        "args": digest([_as_jax_reads(a) for a in args]),
        # Another version of JAX may list other arrays for the same function.
        f"{OPTIONAL}data, under JAX {jax.__version__}": digest(read),
        **_numbers_in("the potential", stepper.energy.as_written),
        **_numbers_in("the observables", job.observables),
        "PerStep arguments": _in_contexts(resident, job, first),
        "step_size": step_size if isinstance(step_size, np.ndarray) else float(step_size),
        "gamma": float(kernel.gamma),
        "theta": float(kernel.theta),
        **({"parameters": digest(kernel.parameters)} if _has_parameters(kernel) else {}),
        f"{OPTIONAL}flags among the parameters": _flags_in(kernel.parameters),
        "period": layout.periods and digest(np.array(layout.periods.lengths)),
        "moments": job.moments or None,
        "from_gradient": None if stepper.energy.has_value else True,
        "operator": _image_of(stepper.geometry, offsets[1:]),
        **({"bounds": digest((layout.bounds.lower, layout.bounds.upper))} if layout.bounds else {}),
        **({"coupling": digest(stepper.maps)} if stepper.maps else {}),
        **({"fold": digest(stepper.fold)} if stepper.fold else {}),
        "centre": digest(kernel.centre),
        "preconditioner": digest(kernel.preconditioner),
        "start": digest((x, int(job.start.step), job.start.memory)),
        "shapes": [
            [name, *shape] for name, shape in zip(layout.leaf_names(), layout.shapes, strict=True)
        ],
        "dtype": layout.dtype.name,
        "num_chains": job.num_chains,
        "num_steps": job.num_steps,
        "burn_in": job.burn_in,
        "thin": job.thin or 0,
        "observables": sorted(map(str, observed)),
        "values of observables": np.array(
            [np.resize(np.real(leaf).T, 64) for leaf in jax.tree.leaves(observed)], float
        ),
    }


def _has_parameters(kernel: Kernel) -> bool:
    return bool(jax.tree.leaves(kernel.parameters))


def _flags_in(parameters: PyTree) -> list[str | bool]:
    return [leaf for leaf in jax.tree.leaves(parameters) if isinstance(leaf, str | bool)]


def _image_of(geometry: Geometry, offsets: np.ndarray) -> np.ndarray | None:
    """Return some values of an operator, which is a function."""
    return np.asarray(geometry.stretch(offsets), float)[:, :256] if geometry.is_operator else None


def _in_contexts(stepper: Stepper, job: Job, x: np.ndarray) -> np.ndarray | None:
    """Return the start of the gradient, with other keys at steps from all over the run."""
    if not stepper.energy.varies:
        return None
    steps = job.some_steps(16)
    with nan_allowed():
        return np.asarray(gradients_at_steps(stepper, x, steps, steps)[:, :256], float)


def _as_jax_reads(leaf: PyTree) -> PyTree:
    if isinstance(leaf, np.ndarray | np.generic):
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
    return leaf


@jax.jit
def _values_near(
    stepper: Stepper, observables: Traced, x: jax.Array, offsets: jax.Array
) -> tuple[PyTree, PyTree]:
    def values(offset: jax.Array) -> tuple[PyTree, PyTree]:
        y = stepper.map.backward(x) + offset
        return stepper.value_and_gradient(y), observables(stepper.map.forward(y))

    return jax.vmap(values)(offsets)


def _numbers_in(owner: str, function: Traced) -> dict[str, np.ndarray]:
    """List a function's constants, under a name that only the same operations share.

    Another version of a library may trace the same function to other operations with other
    constants, and must not be refused for that.
    """
    operations, constants = operations_and_constants(function)

    def numbers(constant: np.ndarray) -> np.ndarray:
        values = np.concatenate([part.ravel() for part in _parts(constant)]).astype(float)
        if len(values) <= _LISTED:
            return values
        # Sums that cannot cancel, with weights that tell the places apart.
        values, weights = np.nan_to_num(values, posinf=0, neginf=0), np.arange(len(values)) % 97 + 1
        return np.array([values.clip(0) @ weights, values.clip(max=0) @ weights])

    name = hashlib.sha256(repr(operations).encode()).hexdigest()[:16]
    return {f"{NUMBERS}{owner}, traced as {name}": np.concatenate([[], *map(numbers, constants)])}


def _parts(array: np.ndarray) -> tuple[np.ndarray, ...]:
    return (array.real, array.imag) if np.iscomplexobj(array) else (array,)
