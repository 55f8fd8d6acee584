"""What a run refuses before its first step."""

import dataclasses

import jax
import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._checks import count, is_traced, warn
from jax_plmc._engine import Chains, Ensemble, Job
from jax_plmc._findings import finding, messages
from jax_plmc._space import Layout, released, sampled_leaves
from jax_plmc._types import Unchecked
from jax_plmc.kernels import Kernel, domain_of


def flat_start(
    start: Unchecked, num_chains: int | None, kernel: Kernel | None = None
) -> tuple[Layout, Chains]:
    """Check one position or a `Chains`, and return it as flat chains in a kernel's variables."""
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
    if kernel is not None:
        layout, doubt = domain_of(kernel, layout, x)
        for message in messages({"ambiguous_bounds": finding(bool(doubt), **doubt)}, layout):
            warn(message)
    x = released(x, layout)
    x = array_module(x).broadcast_to(x, (num_chains or len(x), layout.dim))
    return layout, dataclasses.replace(start, positions=x)


def check_schedule(job: Job) -> None:
    """Refuse a schedule that is not positive at up to 256 steps spread over the run.

    A zero at the very first or last step is allowed, as Optax's ramps have one.
    """
    schedule = job.stepper.step_size
    if not callable(schedule):
        return
    steps = job.some_steps(256)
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
            ~np.isfinite(probe.value) & ensemble.job.stepper.energy.has_value,
            "The potential is {value} at the start{where}. Start where it is finite. For a bounded "
            "parameter, pass bounds, or sample its logarithm.",
        ),
        (
            np.logical_not(probe.gradient_is_finite),
            "The gradient of the potential is not finite at the start{where}. A norm or square "
            "root has no derivative at 0: write jnp.sum(x**2) for norm(x)**2, or start elsewhere.",
        ),
    ):
        chains = np.flatnonzero(bad & live)
        if len(chains):
            where = "" if bad.all() else f" of {len(chains)} chains, the first being {chains[0]}"
            raise ValueError(message.format(value=probe.value[chains[0]], where=where))
