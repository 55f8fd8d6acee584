"""The stages of the warm-up.

1. L-BFGS finds a centre and a first scale, and the chains start as a cloud there.
2. `approach`: adjusted steps, which cannot blow up, bring the chains to the target while the
   preconditioner is refitted.
3. `settle`: the chosen method runs in doubling windows, until one holds a few independent draws
   of each chain.
4. `meet_tolerance`: the step shrinks until its bias is within the tolerance.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from jax_plmc._driver.devices import Placement
from jax_plmc._positions import Layout
from jax_plmc._projection import projection_radius
from jax_plmc._tuning import tails
from jax_plmc._tuning.bias import geometry_of, measure_bias
from jax_plmc._tuning.centre import first_geometry
from jax_plmc._tuning.geometry import MAX_DENSE, Geometry, refit, widest_direction
from jax_plmc._tuning.landscape import Landscape
from jax_plmc._tuning.mixing import MAX_DRIFT, Mixing, mixing_of
from jax_plmc._tuning.modes import missed_mode
from jax_plmc._tuning.population import Population, Window, typical
from jax_plmc._tuning.settings import Settings
from jax_plmc.kernels import Kernel, Scheme
from jax_plmc.kernels._kernel import Potential
from jax_plmc.kernels._projected_mala import PROJECTED_MALA

_ALWAYS_DENSE = 32  # Up to this dimension a dense preconditioner costs next to nothing.
_MAX_GAMMA = 9.0  # Stands in for exponential growth; theta then sets the radius anyway.
_STEP_TIMES_CURVATURE = 1.2  # Stability ends at 2.
_ACCEPTANCE = 0.65
_MAX_MEMORY = 0.35  # A window is then five relaxation times long.
_MAX_RESCALING = 1.5


class Numbers(NamedTuple):
    """A kernel's scalar settings. The defaults give it no ball."""

    step_size: float
    gamma: float = 1.0
    theta: float = 1.0


class Tuned(NamedTuple):
    """The warm-up's choices, in flat arrays."""

    positions: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    numbers: Numbers
    bias: float
    autocorrelation_time: float  # In steps, for the slowest feature.
    max_steps: int
    settled: bool
    doubts: list[str]


def make_kernel(
    scheme: Scheme,
    target: tuple[Potential, Any],
    layout: Layout,
    geometry: Geometry,
    numbers: Numbers,
) -> Kernel:
    """Return a kernel for a potential and its args, in the frame of `geometry`."""
    centre, scale = (part.astype(layout.dtype) for part in geometry)
    frame = {"centre": layout.unravel(centre), "preconditioner": scale}
    return Kernel(scheme, target[0], args=target[1], **frame, **numbers._asdict())


class Tuner:
    """Carries one warm-up through its stages."""

    def __init__(
        self,
        rng: np.random.Generator,
        target: tuple[Potential, Any],
        landscape: Landscape,
        starts: np.ndarray,
        settings: Settings,
        placement: Placement,
        bar: Any,
    ) -> None:
        self.rng, self.target, self.landscape = rng, target, landscape
        self.starts, self.settings, self.layout = starts, settings, landscape.layout
        given = Kernel(
            settings.scheme, target[0], 1.0, centre=settings.centre, preconditioner=settings.scale
        )
        self.given = geometry_of(given, self.layout)
        self.doubts: list[str] = []

        value = landscape(starts)[0]
        self.origin = starts[np.argmin(np.where(np.isfinite(value), value, np.inf))].astype(float)
        if not np.isfinite(value).any():
            raise ValueError(
                f"The potential is {value[0]} at the start. Start where it is finite. For a "
                "bounded parameter, sample an unbounded transform of it, such as its logarithm."
            )
        self.geometry = first_geometry(rng, landscape, self.origin)
        tails.Rays(rng, landscape, self.geometry).check_proper()
        tails.check_no_level_line(rng, landscape, self.geometry)
        self.chains = Population(rng, landscape, placement, bar, self._first_positions())
        if settings.kind == "dense" or (settings.kind is None and self.layout.dim <= _ALWAYS_DENSE):
            self.geometry = self.geometry.as_dense()
        self.step_size, self.gamma = 0.5 * self.layout.dim ** (-1 / 3), 1.0
        self.step_cap = math.inf  # Falls whenever chains stray.
        self.length = 2 * self.chains.num_draws

    def _first_positions(self) -> np.ndarray:
        """Return a cloud around the centre. Distinct starts that are as good as it are kept."""
        x = self.geometry.colour(self.rng.standard_normal(self.starts.shape))
        value = self.landscape.where_valid(x)[0]
        sound = typical(value)
        if not sound.any():
            raise ValueError(
                "The potential or its gradient is not finite anywhere near the start. Look for a "
                "square root or logarithm of zero, also in the unused branch of a jnp.where."
            )
        x = np.where(sound[:, None], x, x[self.rng.choice(np.flatnonzero(sound), len(x))])
        if (self.starts != self.starts[0]).any():
            keep = self.landscape.where_valid(self.starts)[0] <= value[sound].max()
            x[keep] = self.starts[keep]
        return x

    @property
    def max_steps(self) -> int:
        """The budget: roughly half a minute of two cores at 1,024 chains, within fixed limits."""
        dim = self.layout.dim
        nanoseconds = 3 * dim + self.landscape.survey.work / 2 + self.geometry.dense * dim**2 / 20
        return self.settings.max_steps or int(np.clip(2.5e7 / nanoseconds, 5000, 300_000))

    def tune(self) -> Tuned:
        """Run the stages, and look for what they cannot see."""
        self.approach()
        rays = tails.Rays(self.rng, self.landscape, self.geometry)
        rays.check_proper()
        self.gamma = self.settings.gamma or min(rays.gamma(), _MAX_GAMMA)
        mixing, settled = self.settle()
        # A short window understates the autocorrelation time, by about the last factor.
        steps = mixing.memory * self.length / mixing.pieces / max(1 - mixing.memory / 1.5, 0.1)
        time = steps * self.step_size
        bias = 0.0 if self.settings.scheme.adjusted else self.meet_tolerance(shrink=settled)
        cloud = self.chains.cloud
        other_mode = missed_mode(self.rng, self.landscape, self.geometry, cloud, self.starts)
        doubts = [rays.heavy_tail(), other_mode, self._too_fine(), *self.doubts]
        return Tuned(
            self.chains.x,
            self.geometry.centre,
            self.geometry.scale,
            self._numbers(),
            bias,
            time / self.step_size,
            self.max_steps,
            settled,
            [doubt for doubt in doubts if doubt],
        )

    def approach(self) -> None:
        """Run adjusted steps and refit, until neither the scales nor the height U change much."""
        height = math.inf
        for _ in range(40):
            window = self._adjusted_window(self.length, final=False)
            change = self._refit()
            value = self.landscape.where_valid(self.chains.x)[0]
            fall, height = height - np.median(value), np.median(value)
            calm = abs(fall) < 0.5 + value.std() * (0.5 + 4 / math.sqrt(len(value)))
            if (calm and change < _MAX_RESCALING and window.strayed < 0.1) or (
                self.chains.steps > self.max_steps / 3 and math.isfinite(fall)
            ):
                return

    def _adjusted_window(self, length: int, final: bool) -> Window:
        """Find a step size that is accepted often enough, in short trials, and run a window."""

        def kernel() -> Kernel:
            if final:
                return self.kernel()
            numbers = Numbers(self.step_size)
            return make_kernel(PROJECTED_MALA, self.target, self.layout, self.geometry, numbers)

        for _ in range(0 if final and self.settings.step_size else 20):
            rate = self.chains.run(kernel(), max(6, 128 // len(self.chains.x))).accepted.mean()
            # For small steps the rate is 2 Φ(−K h^(3/2)) (Roberts and Rosenthal).
            now, wanted = scipy.special.ndtri([np.clip(rate, 1e-9, 0.999) / 2, _ACCEPTANCE / 2])
            previous, factor = self.step_size, min((wanted / now) ** (2 / 3), 3)
            self.step_size = min(previous * factor, self.step_cap if final else 2.0)
            if 0.7 < self.step_size / previous < 1.4:
                break
        return self.chains.run(kernel(), length)

    def _refit(self, impose: bool = False) -> float:
        """Refit the geometry to the recent draws. Return by what factor its scales changed."""
        may_turn_dense = self.settings.kind is None and self.layout.dim <= MAX_DENSE
        self.geometry, change = refit(self.geometry, *self.chains.gradients(), may_turn_dense)
        tails.check_bounded(self.geometry, self.origin)
        if impose:
            self._impose()
        return change if self.settings.scale is None or not impose else 1.0

    def _impose(self) -> None:
        if self.settings.centre is not None:
            self.geometry = self.geometry._replace(centre=self.given.centre)
        if self.settings.scale is not None:
            self.geometry = self.geometry._replace(scale=self.given.scale)

    def _numbers(self) -> Numbers:
        """Return the step size, γ, and the ϑ that puts the ball well outside the recent draws."""
        radii = np.linalg.norm(self.geometry.whiten(self.chains.cloud), axis=1)
        radius = radii.max() + 0.75 * (radii.max() - np.median(radii))
        theta = radius / projection_radius(self.layout.dim, self.step_size, self.gamma)
        return Numbers(
            float(self.step_size), self.gamma, self.settings.theta or float(theta) or 1.0
        )

    def kernel(self) -> Kernel:
        """Return the chosen method's kernel, as tuned so far."""
        return make_kernel(
            self.settings.scheme, self.target, self.layout, self.geometry, self._numbers()
        )

    def settle(self) -> tuple[Mixing, bool]:
        """Double the window until the chains forget their past within it."""
        self._impose()
        mixing = Mixing(1.0, 1, math.inf)
        for _ in range(40):
            window, step_too_long = self._chosen_window()
            spent = self.chains.steps + 2 * self.length > 0.6 * self.max_steps
            if window.strayed <= 0.5:
                mixing = self._mixing(window)
            if step_too_long and not self.settings.step_size and not spent:
                self.step_cap = self.step_size / (4 if window.strayed > 0.05 else 1.5)
                continue
            if mixing.memory < _MAX_MEMORY and mixing.drift < MAX_DRIFT:
                return mixing, True
            if spent or window.strayed > 0.5:
                break
            if self._refit(impose=True) < _MAX_RESCALING:
                self.length *= 2
        self.doubts.append(
            f"The chains did not settle in {self.chains.steps:,} steps of warm-up, so the draws "
            "may be wrong. The target may have separate modes, heavy tails, hard walls, or scales "
            "that vary from place to place as in a funnel. Reparameterise it, or raise max_steps."
        )
        return mixing, False

    def _chosen_window(self) -> tuple[Window, bool]:
        """Choose a step and run the chosen method. Also return whether the step proved too long."""
        fixed = self.settings.step_size
        if self.settings.scheme.adjusted:
            self.step_size = fixed or min(self.step_size, self.step_cap)
            window = self._adjusted_window(self.length, final=True)
            # Chains that hardly move are in a region that the step is too long for.
            return window, bool(np.mean(window.accepted < 0.1) > 0.002)
        stable = _STEP_TIMES_CURVATURE / self.chains.curvature(self.geometry)
        self.step_size = fixed or min(stable, self.step_cap)
        window = self.chains.run(self.kernel(), self.length)
        return window, window.strayed > 0 or (window.projected > 1e-3 and not self.settings.theta)

    def _mixing(self, window: Window) -> Mixing:
        """Judge the entries, and two features that can be slower: the widest direction, and ‖y‖."""
        y = self.geometry.whiten(window.draws)
        y -= y.mean(axis=(0, 1))
        # Each half of the chains finds the direction for the other, or noise would look slow.
        halves = np.array_split(y, min(len(y), 2))
        axes = [widest_direction(half.reshape(-1, y.shape[2])) for half in halves]
        along = np.concatenate([half @ axis for half, axis in zip(halves, axes[::-1], strict=True)])
        return mixing_of(window.draws, np.stack([along, np.linalg.norm(y, axis=2)], axis=2))

    def meet_tolerance(self, shrink: bool) -> float:
        """Shrink the step until the estimated bias is within the tolerance or the budget is out."""
        chains, tolerance = self.chains, self.settings.tolerance
        while True:
            steps = max(min(2 * self.length, (self.max_steps - chains.steps) // 3), 16)
            # The chains are known to be sound, and checking them would cost a compilation.
            inputs = chains.key(), self.kernel(), self.layout, chains.x, steps, chains.placement
            bias = measure_bias(*inputs, check_start=False).value
            chains.spend(3 * steps)
            if bias <= tolerance:
                return bias
            wanted = max((0.7 * tolerance / bias) ** (1 / self.settings.scheme.order), 0.1)
            factor = max(wanted, 7 * self.length / max(self.max_steps - chains.steps, 1))
            if not shrink or self.settings.step_size or factor > max(wanted, 0.8):
                break
            self.step_size, self.length = self.step_size * factor, math.ceil(self.length / factor)
            chains.run(self.kernel(), self.length)
        remedy = "Lower step_size" if self.settings.step_size else "Raise max_steps or tolerance"
        size = (
            f"about {bias:.2g} standard deviations"
            if bias < math.inf
            else "unbounded, as chains diverge"
        )
        self.doubts.append(
            f"The step-size bias is {size}, above the tolerance of {tolerance:g}. {remedy}, or use "
            'method="projected_mala", which has no such bias.'
        )
        return bias

    def _too_fine(self) -> str | None:
        """Return a warning if the float type can hardly resolve the target."""
        resolution = self.landscape.epsilon * np.abs(self.chains.cloud).max(axis=0)
        coarse = resolution > 0.2 * self.chains.cloud.std(axis=0, dtype=float)
        if not coarse.any():
            return None
        return (
            f"{self.layout.entry_names()[coarse.argmax()]} varies too little, for its size, to be "
            f"resolved in {self.layout.dtype}. Subtract its typical value, or use float64."
        )
