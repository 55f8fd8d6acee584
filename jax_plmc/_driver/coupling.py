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
    when they have enough, so no path is stored. They live in the scheme's memory. With `paired`,
    the position holds level 1 as well as level 0, so that the driver keeps draws of both.
    """

    kernel: Kernel
    layout: Layout = dataclasses.field(metadata={"static": True})
    ratios: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    paired: bool = dataclasses.field(default=False, metadata={"static": True})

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
            y, noise = y[:dim], noise[:dim]
            memories = jax.vmap(lambda ratio: coarse(ratio).start(y, noise, 0))(ratios)
            rest = jnp.broadcast_to(y, (len(ratios), dim))
            return fine.start(y, noise, 0), rest, memories, 0 * rest, 0 * ratios

        def coarse_step(ratio: Array, y: Array, memory: Any, total: Array, terms: Array) -> Any:
            moved = coarse(ratio).move(y, memory, total / jnp.sqrt(ratio), 0)[:2]
            return jax.tree.map(
                lambda new, old: jnp.where(terms == ratio, new, old),
                (*moved, 0, 0),
                (y, memory, total, terms),
            )

        def update(y: Array, state: Any, noise: Array, unused: Dynamics) -> tuple[Array, Any]:
            memory, rest, memories, totals, terms = state

            def fine_step(k: Array, state: Any) -> Any:
                # A slice, because a scan over the noise would first transpose all of it.
                xi = lax.dynamic_slice(noise, [jnp.uint32(k * dim)], [dim])
                return *fine.move(state[0], state[1], xi, 0)[:2], state[2] + xi

            start = y[:dim], memory, jnp.zeros(dim, y.dtype)
            first, memory, total = lax.fori_loop(0, self.stride, fine_step, start)
            rest, *coarse_state = jax.vmap(coarse_step)(
                ratios, rest, memories, totals + total[None], terms + self.stride
            )
            y = jnp.append(first, rest[0]) if self.paired else first
            return y, (memory, rest, *coarse_state)

        scheme = Scheme("coupled", update, start, extra_noise=self.stride * dim - layout.dim)
        stepper = _Levels(scheme, layout, Frame(None, None, None), fine.potential, 1.0, 1.0, None)
        stepper.part = fine
        return stepper


class _Levels(Stepper):
    """Judges coupled levels by level 0."""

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
    check_start: bool = True,
) -> Outcome:
    """Start all levels at `y`, in the kernel's frame. Steps are counted in strides.

    The draws are in that frame too, shaped (chains, draws, levels, d). Unless the levels are
    `paired`, there is just the last draw.
    """
    start = np.tile(y.astype(coupled.layout.dtype), 1 + coupled.paired)
    job = Job(key, coupled, Layout.of(start[0]), Chains(start), num_steps, burn_in, thin)
    ensemble = Ensemble(job, placement)
    if check_start:
        health.check_start(ensemble)
    outcome = simulate(ensemble, progress=progress)
    if coupled.paired:
        return outcome._replace(draws=outcome.draws.reshape(len(y), -1, 2, y.shape[1]))
    levels = np.concatenate([outcome.draws, outcome.carry.memory[1]], axis=1)
    diverged = outcome.diverged | ~np.isfinite(levels).all(axis=(1, 2))
    return outcome._replace(draws=levels[:, None], diverged=diverged)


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
