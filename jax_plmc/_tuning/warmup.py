"""`warmup`: a tuned kernel and chains that have reached the target."""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jax_plmc._checks import warn
from jax_plmc._driver import host, store
from jax_plmc._driver.checkpoint import settings_of
from jax_plmc._driver.devices import Placement
from jax_plmc._driver.job import Chains, Job, flat_start
from jax_plmc._driver.progress import progress_bar
from jax_plmc._driver.run import under_transformation
from jax_plmc._noise import seed_from
from jax_plmc._positions import Layout
from jax_plmc._tuning.geometry import Geometry
from jax_plmc._tuning.landscape import Landscape
from jax_plmc._tuning.settings import Settings
from jax_plmc._tuning.tuner import Numbers, Tuned, Tuner, make_kernel
from jax_plmc.kernels import Kernel
from jax_plmc.kernels._kernel import Potential
from jax_plmc.kernels._plmc import ula


def warmup(
    key: Array,
    potential: Potential,
    start: Any,
    *,
    args: tuple[Any, ...] = (),
    num_chains: int | None = None,
    method: str = "projected_lm",
    tolerance: float = 0.02,
    max_steps: int | None = None,
    step_size: float | None = None,
    gamma: float | None = None,
    theta: float | None = None,
    centre: Any = None,
    preconditioner: Any = None,
    devices: Any = None,
    progress: bool | None = None,
) -> tuple[Kernel, Chains]:
    """Tune a kernel and warm up chains, ready for `run`. Read the choices off the kernel.

    Args:
        key: A JAX random key.
        potential: `potential(position, *args) -> scalar`, the negative log density.
        start: One position, or a `Chains`. It need not be near the mass.
        args: Data for the potential.
        num_chains: 1,024 by default, and 256 above 2,048 dimensions.
        method: `"projected_lm"`, `"plmc"` or `"projected_mala"`.
        tolerance: The step-size bias to accept, in standard deviations of the target.
        max_steps: Roughly the most steps to spend. The default follows the potential's cost.
        step_size: Fixes h, which applies in the preconditioned coordinates.
        gamma: Fixes γ.
        theta: Fixes ϑ.
        centre: Fixes the centre.
        preconditioner: Fixes the preconditioner, or only its kind: `"diagonal"` or `"dense"`.
        devices: As for `run`.
        progress: As for `run`.
    """
    settings = Settings(
        method, tolerance, max_steps, step_size, gamma, theta, centre, preconditioner
    )
    problem = Problem.of(key, potential, args, start, num_chains)
    kernel, tuned = tune(problem, settings, devices, progress)
    return kernel, host.as_jax(Chains(problem.layout.unravel(tuned.positions)))


class Problem(NamedTuple):
    """A checked target and start."""

    key: Array
    potential: Potential
    args: tuple[Any, ...]
    landscape: Landscape
    starts: np.ndarray

    @classmethod
    def of(
        cls, key: Array, potential: Potential, args: Any, start: Any, num_chains: int | None
    ) -> "Problem":
        if num_chains is None and not isinstance(start, Chains):
            num_chains = 1024 if Layout.of(start, "start").dim <= 2048 else 256
        layout, chains = flat_start(start, num_chains)
        args = ula(potential, 1.0, args=args)._args  # On the device once, for every kernel to come.
        landscape = Landscape(potential, args, layout)
        if under_transformation(key, args, chains) or landscape.survey.closes_over_tracers:
            raise TypeError(
                "warmup and sample decide as they go, so they cannot run under jit, vmap or grad. "
                "Call warmup outside, and run inside."
            )
        return cls(key, potential, args, landscape, chains.positions)

    @property
    def layout(self) -> Layout:
        return self.landscape.layout


def tune(
    problem: Problem,
    settings: Settings,
    devices: Any,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> tuple[Kernel, Tuned]:
    """Warm up, or read the warm-up back from a checkpoint, and raise its warnings."""
    placement, target = Placement(devices), (problem.potential, problem.args)
    path = None if checkpoint is None else Path(checkpoint, "warmup.npz")
    identity = _identity(problem, settings) if path else {}
    if path and placement.agree(path.exists()) == [True]:
        facts, arrays = store.read(path, identity)
        tuned = Tuned(**facts | arrays)
    else:
        if path and path.with_name("state.npz").exists():
            raise store.refusal(path, "has no warm-up: it comes from run, not from sample")
        rng = np.random.default_rng(seed_from(problem.key, 2))
        bar = progress_bar(progress if placement.leads else False, "warm-up", None, leave=False)
        # Probing a potential far from its mass overflows by design; every result is checked.
        with bar, np.errstate(all="ignore"):
            tuner = Tuner(rng, target, problem.landscape, problem.starts, settings, placement, bar)
            tuned = tuner.tune()
        if path and placement.leads:
            arrays = {k: v for k, v in tuned._asdict().items() if isinstance(v, np.ndarray)}
            facts = {k: v for k, v in tuned._asdict().items() if k not in arrays}
            store.write(path, identity, facts, arrays)
    for doubt in tuned.doubts:
        warn(doubt)
    geometry, numbers = Geometry(tuned.centre, tuned.scale), Numbers(*tuned.numbers)
    return make_kernel(settings.scheme, target, problem.layout, geometry, numbers), tuned


def _identity(problem: Problem, settings: Settings) -> dict[str, Any]:
    """Return all that decides the warm-up's outcome."""
    kernel = ula(problem.potential, 1.0, args=problem.args)
    identity = settings_of(Job(problem.key, kernel, problem.layout, Chains(problem.starts), 1))
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        plain = value is None or isinstance(value, str | int | float)
        identity[field.name] = value if plain else store.digest(jax.device_get(value))
    return identity
