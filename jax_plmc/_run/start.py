"""What a run refuses before its first step."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jax_plmc._bounds import Bounds
from jax_plmc._checks import count, is_traced
from jax_plmc._engine import Chains, Ensemble, Job
from jax_plmc._positions import Layout, array_module, sampled_leaves


def flat_start(start: Any, num_chains: int | None, bounds: Any = None) -> tuple[Layout, Chains]:
    """Check one position or a `Chains`, and return it as flat chains, released from any bounds."""
    num_chains = None if num_chains is None else count("num_chains", num_chains)
    if isinstance(start, Chains):
        layout = Layout.of(start.positions, "start", batch_axes=1)
        shapes = [np.shape(leaf) for leaf in sampled_leaves(start.positions)]
        if () in shapes or len({shape[0] for shape in shapes}) > 1:
            raise ValueError(f"Each leaf of a Chains must lead with the chain axis; got {shapes}.")
        if num_chains not in (None, shapes[0][0]):
            raise ValueError(f"num_chains={num_chains}, but start holds {shapes[0][0]} chains.")
        x = layout.ravel(start.positions, batch_axes=1)
    else:
        layout = Layout.of(start, "start")
        x, start = layout.ravel(start)[None], Chains(None)
    # Chains that diverged in an earlier run may go on, and stay flagged.
    if not is_traced((x, start.step)):
        bad = ~np.isfinite(x)
        if bad.any() and (np.all(start.step == 0) or bad.any(axis=1).all()):
            chain, entry = np.argwhere(bad)[0]
            raise ValueError(
                f"start must be finite in {layout.dtype}; got "
                f"{layout.entry_names()[entry]}={x[chain, entry]} in chain {chain}."
            )
    if bounds is not None:
        layout = layout.within(
            bounds if isinstance(bounds, Bounds) else _flat_bounds(bounds, layout)
        )
        x = _released(x, layout)
    x = array_module(x).broadcast_to(x, (num_chains or len(x), layout.dim))
    return layout, dataclasses.replace(start, positions=x)


def _flat_bounds(bounds: Any, layout: Layout) -> Bounds:
    """Spread `(lower, upper)` over the entries of a position."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper); got {bounds!r}.")
    position = layout.unravel(np.zeros(layout.dim))

    def flat(side: Any, none: float) -> np.ndarray:
        def fill(bound: Any, part: Any) -> np.ndarray:
            shapes = [np.shape(leaf) for leaf in sampled_leaves(part)]
            values = [np.broadcast_to(none if bound is None else bound, s).ravel() for s in shapes]
            return np.concatenate([[], *values])

        try:
            if jax.tree_util.treedef_is_leaf(layout.structure):  # A list is then an array.
                return fill(side, position)
            filled = jax.tree.map(fill, side, position, is_leaf=lambda bound: bound is None)
            return np.concatenate(jax.tree.leaves(filled))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"Each of the bounds must be a number, or a pytree shaped like the position, "
                f"{jax.tree.map(np.shape, position)}; got {side!r}."
            ) from error

    lower, upper = flat(bounds[0], -np.inf), flat(bounds[1], np.inf)
    for entry in np.flatnonzero(~(lower.astype(layout.dtype) < upper.astype(layout.dtype))):
        raise ValueError(
            f"bounds must be (lower, upper) with lower < upper; got ({lower[entry]:g}, "
            f"{upper[entry]:g}) for {layout.entry_names()[entry]}. Use ±inf for no bound."
        )
    return Bounds(tuple(lower.tolist()), tuple(upper.tolist()))


def _released(x: Any, layout: Layout) -> Any:
    assert layout.bounds is not None
    lower, upper = (np.array(b, layout.dtype) for b in (layout.bounds.lower, layout.bounds.upper))
    for chain, entry in () if is_traced(x) else np.argwhere((x < lower) | (x > upper)):
        raise ValueError(
            f"start is outside the bounds: {layout.entry_names()[entry]}={x[chain, entry]:g} is "
            f"not in [{lower[entry]:g}, {upper[entry]:g}]. Start inside them."
        )
    return layout.bounds.release(x, array_module(x))


def check_schedule(job: Job) -> None:
    """Refuse a schedule that is not positive at up to 256 steps spread over the run.

    A zero at the very first or last step is allowed, as Optax's ramps have one.
    """
    schedule = job.stepper.step_size
    if not callable(schedule):
        return
    steps = np.linspace(0, job.num_steps - 1, 256).astype(np.int32) + np.int32(job.start.step)
    sizes = np.asarray(jax.vmap(schedule)(steps), float)
    at_end = ((steps == steps[0]) | (steps == steps[-1])) & sizes.any()
    bad = ~np.isfinite(sizes) | (sizes < 0) | ((sizes == 0) & ~at_end)
    if bad.any():
        raise ValueError(
            f"step_size must be positive and finite; the schedule gives {sizes[bad][0]:g} at step "
            f"{steps[bad][0]}. Give it a positive floor."
        )


def check_start(ensemble: Ensemble) -> None:
    """Refuse a start where the potential or its gradient is not finite."""
    x = ensemble.positions
    x = x[:1] if (x == x[0]).all() else x
    probe, live = ensemble.probe(x, 0), np.isfinite(x).all(axis=1)
    for bad, message in (
        (
            ~np.isfinite(probe.value),
            "The potential is {value} at the start{where}. Start where it is finite. For a bounded "
            "parameter, pass bounds to sample, or sample its logarithm.",
        ),
        (
            ~probe.gradient_is_finite,
            "The gradient of the potential is not finite at the start{where}. A norm or square "
            "root has no derivative at 0: write jnp.sum(x**2) for norm(x)**2, or start elsewhere.",
        ),
    ):
        chains = np.flatnonzero(bad & live)
        if len(chains):
            where = "" if bad.all() else f" of {len(chains)} chains, the first being {chains[0]}"
            raise ValueError(message.format(value=probe.value[chains[0]], where=where))
