"""One kernel at several step sizes on one Brownian path, packed so that the driver can run it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_plmc._driver import health
from jax_plmc._driver.devices import Placement
from jax_plmc._driver.ensemble import Ensemble
from jax_plmc._driver.job import Chains, Job
from jax_plmc._driver.simulate import Outcome, simulate
from jax_plmc._positions import Layout
from jax_plmc.kernels import Dynamics, Kernel, Scheme
from jax_plmc.kernels._frame import Frame
from jax_plmc.kernels._stepper import Stepper

_MAX_STRIDE = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coupled:
    """A kernel's chain (level 0), and copies whose steps are `ratios` times as long.

    One step of the driver is `stride` steps of level 0. The other levels sum its noise, and step
    when they have enough, so no path is stored.
    """

    kernel: Kernel
    layout: Layout = dataclasses.field(metadata={"static": True})
    ratios: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    centre = preconditioner = None  # The kernel's own frame applies to each level.

    @property
    def scheme(self) -> Scheme:
        return self.kernel.scheme

    @property
    def stride(self) -> int:
        common = math.gcd(*self.ratios)
        return max(k for k in range(1, _MAX_STRIDE + 1) if common % k == 0)

    def _bind(self, layout: Layout) -> Stepper:
        fine, dim = self.kernel._bind(self.layout), self.layout.dim
        ratios = jnp.array(self.ratios, layout.dtype)

        def coarse(ratio: Array) -> Stepper:
            return self.kernel._with_step_size(self.kernel.step_size * ratio)._bind(self.layout)

        def start(y: Array, noise: Array, unused: Dynamics) -> Any:
            y, noise = y.reshape(-1, dim), noise[:dim]
            memories = jax.vmap(lambda r, y: coarse(r).start(y, noise, 0))(ratios, y[1:])
            return (
                fine.start(y[0], noise, 0),
                memories,
                jnp.zeros_like(y[1:]),
                jnp.zeros_like(ratios),
            )

        def coarse_step(ratio: Array, y: Array, memory: Any, total: Array, terms: Array) -> Any:
            moved = coarse(ratio).move(y, memory, total / jnp.sqrt(ratio), 0)[:2]
            return jax.tree.map(
                lambda new, old: jnp.where(terms == ratio, new, old),
                (*moved, 0, 0),
                (y, memory, total, terms),
            )

        def update(y: Array, state: Any, noise: Array, unused: Dynamics) -> tuple[Array, Any]:
            y, noise = y.reshape(-1, dim), noise.reshape(self.stride, dim)
            memory, memories, totals, terms = state
            (first, memory, total), _ = lax.scan(
                lambda s, xi: ((*fine.move(s[0], s[1], xi, 0)[:2], s[2] + xi), None),
                (y[0], memory, jnp.zeros_like(y[0])),
                noise,
            )
            rest, *coarse_state = jax.vmap(coarse_step)(
                ratios, y[1:], memories, totals + total, terms + self.stride
            )
            return jnp.concatenate([first, rest.ravel()]), (memory, *coarse_state)

        scheme = Scheme("coupled", update, start, extra_noise=self.stride * dim - layout.dim)
        stepper = _Levels(scheme, layout, Frame(None, None, None), fine.potential, 1.0, 1.0, None)
        stepper.part = fine
        return stepper


class _Levels(Stepper):
    """Judges coupled levels by level 0. A non-finite position at any level still shows."""

    def value(self, y: Array, step: Any) -> Array:
        return self.part.value(y[: self.part.layout.dim], 0)

    def probe(self, y: Array, step: Any) -> tuple[Array, Array, Array]:
        dynamics = self.part.dynamics(0)
        point = dynamics.project(y[: self.part.layout.dim])
        value, gradient = jax.value_and_grad(dynamics.potential)(point)
        return value, jnp.isfinite(gradient).all(), jnp.zeros_like(value)


def run_coupled(
    key: Any,
    coupled: Coupled,
    y: np.ndarray,
    num_steps: int,
    placement: Placement,
    *,
    burn_in: int = 0,
    thin: int | None = None,
    progress: Any = False,
) -> Outcome:
    """Start all levels at `y`, in the kernel's frame, and return draws shaped (chains, draws,
    levels, d), also in that frame. Steps are counted in strides."""
    start = np.tile(y.astype(coupled.layout.dtype), 1 + len(coupled.ratios))
    job = Job(key, coupled, Layout.of(start[0]), Chains(start), num_steps, burn_in, thin)
    ensemble = Ensemble(job, placement)
    health.check_start(ensemble)
    outcome = simulate(ensemble, progress=progress)
    return outcome._replace(draws=outcome.draws.reshape(*outcome.draws.shape[:2], -1, y.shape[1]))


def check_couplable(kernel: Any) -> None:
    """Refuse a kernel that cannot be run at other step sizes on one path."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel, such as plmc(...); got {kernel!r}.")
    if callable(kernel.step_size):
        raise ValueError(
            "The kernel's step_size is a schedule; step sizes can be coupled only as numbers."
        )
    if kernel.scheme.extra_noise:
        raise ValueError(
            f"{kernel.scheme.name} needs more noise than a Brownian path gives, so its step sizes "
            "cannot be coupled. Use an unadjusted kernel, such as plmc."
        )
