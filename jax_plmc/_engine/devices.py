"""The devices of a run: where its batches of chains live."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jax_plmc._checks import count, setting
from jax_plmc._engine.plan import cores
from jax_plmc._types import Foreign, PyTree, Unchecked

_REHEARSING = contextvars.ContextVar("rehearsing", default=False)


@contextlib.contextmanager
def gpu_plan() -> Iterator[None]:
    """Rehearse a GPU: make every choice as for one, on whatever device there is."""
    token = _REHEARSING.set(True)
    try:
        yield
    finally:
        _REHEARSING.reset(token)


def _resolve(devices: Unchecked) -> tuple[Foreign, ...]:
    if devices is None:
        default = setting("jax_default_device")
        if isinstance(default, jax.Device):
            return (default,)
        return (jax.local_devices(backend=default)[0],)
    if isinstance(devices, int | np.integer):
        if count("devices", devices) > jax.device_count():
            raise ValueError(f"devices={devices}, but JAX sees only {jax.device_count()}.")
        return tuple(jax.devices()[:devices])
    chosen = tuple(np.ravel(np.array(devices, object)))
    if not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be a number or a list like jax.devices(); got {devices!r}.")
    if len(set(chosen)) != len(chosen) or len({device.platform for device in chosen}) != 1:
        raise ValueError(f"devices must be distinct devices of one platform; got {devices!r}.")
    return chosen


def on_devices(devices: Unchecked) -> contextlib.AbstractContextManager[None]:
    """Return a context in which all that is not spread over `devices` runs on the first of them."""
    own: Sequence[Foreign] = [] if devices is None else _resolve(devices)
    own = [device for device in own if device.process_index == jax.process_index()]
    return jax.default_device(own[0]) if own else contextlib.nullcontext()


def _on_callers_mesh(leaf: PyTree) -> jax.Array:
    is_there = isinstance(leaf, jax.Array) and isinstance(leaf.sharding, NamedSharding)
    return leaf if is_there else jax.device_put(leaf, PartitionSpec())


class Placement:
    """The devices of a run. Chains are split among them; all else is copied to each."""

    def __init__(self, devices: Unchecked) -> None:
        self.devices = _resolve(devices)
        self.platform = "gpu" if _REHEARSING.get() else self.devices[0].platform  # To plan for.
        self.distributed = any(d.process_index != jax.process_index() for d in self.devices)
        if self.distributed and len({d.process_index for d in self.devices}) < jax.process_count():
            raise ValueError("devices must be this process's own, or include every process's.")
        self.leads = not self.distributed or jax.process_index() == 0
        self._mesh = Mesh(np.array(self.devices), ("chains",)) if len(self.devices) > 1 else None
        # Under `jax.set_mesh` each program runs on that whole mesh, and its data stay as they are.
        self._on_callers_mesh = not jax.sharding.get_abstract_mesh().empty
        if self._on_callers_mesh and devices is not None:
            raise ValueError(
                "devices cannot be chosen under jax.set_mesh, which has chosen them. Leave it out, "
                "or make the call with no mesh set."
            )

    def spread(
        self, function: Callable[[PyTree, PyTree], PyTree]
    ) -> Callable[[PyTree, PyTree], PyTree]:
        """Run `function(shared, batch)` on each device's own chains, with no communication."""
        if self._mesh is None:
            return function
        split = PartitionSpec("chains")
        return jax.shard_map(
            function,
            mesh=self._mesh,
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )

    def put(self, tree: PyTree, *, split: bool) -> PyTree:
        """Move arrays to the devices, split along their leading axis or whole."""
        if self._on_callers_mesh:
            return jax.tree.map(_on_callers_mesh, tree)
        if self._mesh is None:
            return jax.device_put(tree, self.devices[0])
        sharding = NamedSharding(self._mesh, PartitionSpec("chains") if split else PartitionSpec())
        if not self.distributed:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(
                np.shape(a), sharding, np.asarray(a).__getitem__
            ),
            tree,
        )

    def fetch(self, tree: PyTree) -> PyTree:
        """Bring arrays, whole, to the host of every process."""
        if self.distributed:
            return multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(np.asarray, jax.device_get(tree))

    def agree(self, *values: int) -> list[int]:
        """Return the first process's values, so that all processes act alike."""
        if self.distributed:
            return multihost_utils.broadcast_one_to_all(np.array(values, np.int32)).tolist()
        return list(values)

    def map(self, function: Callable[[PyTree], PyTree], items: Sequence[PyTree]) -> list[PyTree]:
        """Apply `function` to the batches: on a CPU from several threads, side by side.

        A GPU takes them in turn, since each fills it, and was sized for all of its memory.
        """
        if len(items) == 1 or self.platform != "cpu" or self._on_callers_mesh:
            return [function(item) for item in items]
        with ThreadPoolExecutor(min(len(items), cores())) as pool:
            return list(pool.map(function, items))
