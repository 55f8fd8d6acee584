"""The exact law of ‖Yₙ‖ when the potential depends on ‖x‖ alone.

The radius is then a Markov chain on the half-line: if a step without noise leads to radius m, the
next radius is ‖m e₁ + √(2h) ξ‖. Quadrature gives its law with no Monte Carlo noise.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from numpy.typing import ArrayLike

from jax_plmc._checks import count, number
from jax_plmc._space import Layout
from jax_plmc._types import Numbers
from jax_plmc.kernels import Kernel, Stepper, stepper_of
from jax_plmc.studies._quadrature import Panels

_MASS_TOLERANCE = 1e-6
_MAX_PANELS = 8192
_MAX_STEPS = 10**6
_BATCH = 256


class RadialLaw(NamedTuple):
    """A rotation-invariant law in `dim` dimensions, as `masses` on spheres of the given `radii`."""

    radii: np.ndarray
    masses: np.ndarray
    dim: int

    def mean(self, function: Callable[[np.ndarray], Numbers]) -> float:
        """Return the expectation of a function of the radius, which gets an array of radii."""
        return float(self.masses @ np.asarray(function(self.radii), float))

    def marginal(self, x: ArrayLike) -> np.ndarray:
        """Return the density of one coordinate at the points `x`. It needs `dim` of 3 or more."""
        count("dim", self.dim, at_least=3)
        gap = 1 - (np.asarray(x, float)[..., None] / self.radii) ** 2
        on_sphere = np.where(gap > 0, gap.clip(0) ** ((self.dim - 3) / 2), 0) / self.radii
        return on_sphere @ self.masses / scipy.special.beta(0.5, (self.dim - 1) / 2)


class RadialChain:
    """The exact laws of a kernel's chain and of its target, for a radial potential.

    Args:
        kernel: `plmc`, `ula`, `mtlmc` or `tula`, with a constant step size.
        dim: The length of a position.
        start_radius: The chain starts uniformly on this sphere: by default, at the origin.
        max_radius: Where the grid ends. By default it grows until it holds all the mass.
        panel_width: The width of an 8-point panel. By default it resolves one step's noise.

    >>> from jax_plmc import ula
    >>> chain = RadialChain(ula(lambda x: jnp.sum(x**2) / 2, step_size=0.5), dim=3)
    >>> round(chain.law(100).mean(lambda r: r**2) / 3, 4)  # 1 / (1 − h / 2)
    1.3333
    """

    def __init__(
        self,
        kernel: Kernel,
        dim: int,
        *,
        start_radius: float = 0.0,
        max_radius: float | None = None,
        panel_width: float | None = None,
    ) -> None:
        self._kernel, self.dim = kernel, count("dim", dim)
        self._start = number("start_radius", start_radius, at_least=0)
        self._check_kernel()
        self._stepper = stepper_of(kernel, Layout.of(np.zeros(self.dim)))
        self._sigma = math.sqrt(2 * kernel.step_size)
        reach, spread = self._target_extent()
        self._check_radial(reach / 2)
        # A power of two puts the jumps of the paper's test functions on the edges of panels.
        width = 2.0 ** math.floor(math.log2(1.5 * min(self._sigma, spread)))
        self._width = width if panel_width is None else number("panel_width", panel_width)
        self._may_grow = max_radius is None
        reach = max(reach, self._start) + self._sigma * (9 + math.sqrt(self.dim) / 2)
        self._limit = min(16 * reach, self._width * _MAX_PANELS)
        self._build(reach if max_radius is None else number("max_radius", max_radius))
        cut_short = self._panels.edges[-1] < reach
        if cut_short and self.target.mean(lambda r: r > 0.98 * r.max()) > _MASS_TOLERANCE:
            raise ValueError(
                f"The grid loses mass: the target reaches past max_radius={max_radius}."
            )

    @property
    def target(self) -> RadialLaw:
        """The law exp(−U)."""
        return RadialLaw(self._panels.fine_nodes, self._panels.refine(self._target), self.dim)

    def law(self, num_steps: int) -> RadialLaw:
        """Return the law after `num_steps` steps."""
        num_steps = count("num_steps", num_steps)
        while not self._holds(masses := self._after(num_steps)):
            pass
        return RadialLaw(self._panels.fine_nodes, self._panels.refine(masses), self.dim)

    def weak_error(self, function: Callable[[np.ndarray], Numbers], num_steps: int) -> float:
        """Return E f(‖Yₙ‖) − E f(‖X‖), where X follows the target."""
        return self.law(num_steps).mean(function) - self.target.mean(function)

    def total_variation(self, num_steps: int) -> float:
        """Return the distance to the target as the paper defines it: L1, between 0 and 2."""
        return float(np.abs(self.law(num_steps).masses - self.target.masses).sum())

    def steps_to_reach(self, epsilon: float) -> int | None:
        """Return the step from which the total variation stays within ε, or None if never."""
        above = np.flatnonzero(self._distances > number("epsilon", epsilon))
        if len(above) and above[-1] == len(self._distances) - 1:
            return None
        return int(above[-1]) + 2 if len(above) else 1

    @functools.cached_property
    def _distances(self) -> np.ndarray:
        """The total variation after 1, 2, … steps, until the law stands still."""
        masses, distances = self._first, []
        for _ in range(_MAX_STEPS):
            distances.append(np.abs(self._panels.refine(masses - self._target)).sum())
            masses, previous = self._transition @ masses, masses
            if not self._holds(masses):
                return self._distances
            if np.abs(masses - previous).sum() < 1e-5 * self._kernel.step_size:
                return np.array(distances)
        raise ValueError(f"The law still changes after {_MAX_STEPS:,} steps. Raise step_size.")

    def _after(self, num_steps: int) -> np.ndarray:
        if num_steps not in self._laws:
            masses, matrix, left = self._first, self._transition, num_steps - 1
            # Squaring pays when it saves more than the dense product costs.
            while left * matrix.size > len(masses) ** 3 / 4:
                matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
                masses = matrix @ masses if left % 2 else masses
                matrix[matrix < 1e-100] = 0  # Subnormal products are slow.
                matrix, left = matrix @ matrix, left // 2
            for _ in range(left):
                masses = matrix @ masses
            self._laws[num_steps] = masses
        return self._laws[num_steps]

    def _holds(self, masses: np.ndarray) -> bool:
        """Whether the grid has kept all the mass. If not, double the grid, or give up."""
        lost, end = 1 - masses.sum(), self._panels.edges[-1]
        if abs(lost) <= _MASS_TOLERANCE:
            return True
        if not self._may_grow:
            raise ValueError(
                f"The grid loses mass: {lost:.2g} of the chain goes past radius {end:g}. Leave "
                "max_radius to be chosen."
            )
        if 2 * end >= self._limit:
            raise ValueError(
                f"The grid loses mass: {lost:.2g} of the chain goes past radius {end:g}, so "
                f"{self._kernel.scheme.name} is unstable here. Lower step_size, or use plmc."
            )
        self._build(2 * end)
        return False

    def _build(self, end: float) -> None:
        if end / self._width > _MAX_PANELS:
            raise ValueError(
                f"A grid out to radius {end:g} needs over {_MAX_PANELS:,} panels of width "
                f"{self._width:g}. Raise step_size, or lower start_radius."
            )
        edges = self._width * np.arange(math.ceil(end / self._width) + 1)
        ball = self._stepper.dynamics(0).radius
        if ball is not None and ball < edges[-1]:  # The drift has a kink there.
            edges = np.union1d(edges, [float(ball)])
        self._panels = Panels(edges)
        radii = self._panels.nodes
        value, drifted = self._on_axis(np.append(radii, self._start))
        log_density = (self.dim - 1) * np.log(radii) - value[:-1]
        masses = np.exp(log_density - log_density.max()) * self._panels.weights
        self._target = masses / masses.sum()

        rows = self._panels.spread(drifted, self._sigma, self.dim)
        inside = np.hypot(drifted, self._sigma * math.sqrt(self.dim)) + 9 * self._sigma < edges[-1]
        totals = np.where(inside, rows.sum(axis=1), 1)
        if np.abs(totals - 1).max() > _MASS_TOLERANCE:
            raise ValueError(
                f"The grid loses mass: panels of width {self._width:g} are too coarse for one "
                f"step's noise of {self._sigma:.3g}. Lower panel_width, or leave it to be chosen."
            )
        rows = scipy.sparse.diags_array(1 / totals) @ rows
        self._first, self._transition = rows[-1:].toarray()[0], rows[:-1].T.tocsr()
        self._laws: dict[int, np.ndarray] = {}

    def _on_axis(
        self, radii: np.ndarray, direction: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return U at these radii, and the radii to which a step without noise leads."""
        direction = np.eye(1, self.dim)[0] if direction is None else direction
        padded = np.resize(radii, (math.ceil(len(radii) / _BATCH), _BATCH))
        parts = [_drift(self._stepper, np.outer(part, direction)) for part in padded]
        value, length = np.concatenate(parts, axis=1, dtype=float)[:, : len(radii)]
        # Where norm(x) makes the gradient at the origin NaN, symmetry makes it 0.
        length = np.where(radii == 0, 0, np.nan_to_num(length, nan=1e30, posinf=1e30))
        return np.nan_to_num(value, nan=np.inf), length

    def _target_extent(self) -> tuple[float, float]:
        """Return a radius that holds the target's mass, and the spread of the radius."""
        radii = np.geomspace(1e-6, 1e6, 8 * _BATCH)
        log_mass = self.dim * np.log(radii) - self._on_axis(radii)[0]
        end = np.flatnonzero(log_mass >= log_mass.max() - 30)[-1] + 1
        if end == len(radii):
            raise ValueError("The target is improper, or its tails are too heavy for a grid.")
        masses = scipy.special.softmax(log_mass)
        spread = math.sqrt(masses @ (radii - masses @ radii) ** 2)
        return radii[end], max(spread, radii[end] * 1e-3)

    def _check_kernel(self) -> None:
        kernel = self._kernel
        if not isinstance(kernel, Kernel) or callable(kernel.step_size):
            raise TypeError(f"kernel must be a kernel with a constant step size; got {kernel!r}.")
        if kernel.centre is not None or kernel.preconditioner is not None:
            raise ValueError("The exact law needs a kernel with no centre and no preconditioner.")
        if jax.tree.leaves(jax.eval_shape(kernel.init, np.zeros(self.dim)).memory):
            raise ValueError(
                f"{kernel.scheme.name} has a memory, so its radius is not a Markov chain. The "
                "exact law covers plmc, ula, mtlmc and tula; for others, use weak_errors."
            )

    def _check_radial(self, radius: float) -> None:
        radii, oblique = radius * np.array([0.3, 0.7, 1.1]), np.cos(np.arange(2, self.dim + 2))
        along = [self._on_axis(radii, v) for v in (None, oblique / np.linalg.norm(oblique))]
        if not np.allclose(along[0], along[1], rtol=1e-4, atol=1e-4 * radius):
            raise ValueError(
                "The potential is not radial: it differs between points of equal norm. For other "
                "potentials, use weak_errors."
            )


@jax.jit
def _drift(stepper: Stepper, x: jax.Array) -> jax.Array:
    moved = jax.vmap(lambda y: stepper.move(y, (), jnp.zeros_like(y), stepper.dynamics(0))[0])(x)
    return jnp.stack([jax.vmap(stepper.potential)(x), jnp.linalg.norm(moved, axis=1)])
