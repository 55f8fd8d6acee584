"""The paper's five tables of weak errors, simulated and exact."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jax_plmc._arrays import array_module
from jax_plmc._noise import seed_from
from jax_plmc._types import Numbers
from jax_plmc.kernels import Kernel, plmc
from jax_plmc.studies import _printed
from jax_plmc.studies._curves import Curves, fit_order
from jax_plmc.studies._radial import RadialChain
from jax_plmc.studies._weak_errors import WeakErrors, weak_errors
from jax_plmc.targets import _double_well

STEP_SIZES = 2.0 ** -np.arange(5, 10)
DIMS = (6, 10, 50, 100)
TIME = 6.0
TABLE_5_DIMS, TABLE_5_STEP_SIZE, TABLE_5_STEPS = (10, 20, 50, 100), 2**-4, 80


def _staircase(*heights: float) -> Callable[[Numbers], Numbers]:
    """Return the function with these values on [0, ½), [½, 1), …, the last going on for ever."""
    edges = np.arange(1, len(heights)) / 2
    return lambda r: array_module(r).asarray(heights)[(r[..., None] >= edges).sum(axis=-1)]


TEST_FUNCTIONS: dict[str, Callable[[Numbers], Numbers]] = {
    "phi1": _staircase(1, 0, 0, 1, 0, 1, 0, 1, 0),
    "exp": lambda r: array_module(r).exp(-r),
    # The paper leaves phi2 undefined on [5/2, 3). Its Table 4 fits the value −1/2.
    "phi2": _staircase(0, 1, 1 / 2, -1, 1 / 4, -1 / 2, 1 / 3, -1 / 3, -1 / 2),
    "arctan": lambda r: array_module(r).arctan(r),
}
"""The paper's test functions, of the radius."""

_OF_POSITION = {name: lambda x, f=f: f(jnp.linalg.norm(x)) for name, f in TEST_FUNCTIONS.items()}


class Table(NamedTuple):
    """One table. Each dict maps a test function to its column, and errors are absolute values.

    Attributes:
        study: `"step_size"` or `"dimension"`: what varies down the rows.
        dims: Each row's d.
        step_sizes: Each row's h.
        errors: Simulated, against the reference run on the same path.
        standard_errors: Of `errors`.
        exact: By quadrature, against the target itself.
        printed: As in the paper.
        orders: The order fitted to `errors`, and its standard error.
    """

    study: str
    dims: np.ndarray
    step_sizes: np.ndarray
    errors: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    exact: dict[str, np.ndarray]
    printed: dict[str, np.ndarray]
    orders: dict[str, tuple[float, float]]

    def curves(self) -> Curves:
        """Return the paper's log-log figure of this table."""
        if self.study == "step_size":
            x, label, title = self.step_sizes, "step size $h$", f"$d = {self.dims[0]}$"
            slopes = {"order 1/2": 0.5, "order 1": 1.0}
        else:
            x, label, title = self.dims, "dimension $d$", "$h = 2^{-4}$, 80 steps"
            slopes = {"order 1": 1.0, "order 3/2": 1.5}
        return Curves(
            x, self.errors, label, "weak error", title, self.standard_errors, self.exact, slopes
        )

    def markdown(self) -> str:
        """Return the table with each cell as ours ± standard error / exact / the paper's."""
        by_step = self.study == "step_size"
        x = self.step_sizes if by_step else self.dims
        rows = [["h" if by_step else "d", *self.errors], ["---"] * (1 + len(self.errors))]
        for i, value in enumerate(x):
            cells = [
                f"{self.errors[n][i]:.2e} ± {self.standard_errors[n][i]:.0e} / "
                f"{self.exact[n][i]:.2e} / {self.printed[n][i]:.2e}"
                for n in self.errors
            ]
            rows.append([f"2^{np.log2(value):.0f}" if by_step else str(value), *cells])
        orders = [
            f"{order:.2f} ± {error:.2f} / {fit_order(x, self.exact[n])[0]:.2f} / "
            f"{fit_order(x, self.printed[n])[0]:.2f}"
            for n, (order, error) in self.orders.items()
        ]
        return "\n".join(f"| {' | '.join(row)} |" for row in [*rows, ["order", *orders]])


def kernel_for(beta: float, step_size: float, theta: float = 1.0) -> Kernel:
    """Return `plmc` on the paper's double well."""
    return plmc(_double_well, step_size, gamma=3, theta=theta, args=(1.0, beta))


@functools.lru_cache(maxsize=128)
def exact_chain(dim: int, beta: float, step_size: float, theta: float = 1.0) -> RadialChain:
    """Return the exact law of that kernel's chain."""
    return RadialChain(kernel_for(beta, step_size, theta), dim)


def step_size_table(key: Array, dim: int, *, quick: bool = False) -> Table:
    """Reproduce one of Tables 1–4: β = 4, T = 6, and `dim` one of 6, 10, 50 and 100.

    `quick` takes 256 paths for 3,000, and a reference step of 2⁻¹¹ for 2⁻¹³.
    """
    if dim not in DIMS:
        raise ValueError(f"The paper has tables for dim in {DIMS}; got dim={dim}. See weak_errors.")
    study = _simulate(key, dim, 4.0, STEP_SIZES, 2**-11 if quick else 2**-13, TIME, quick)
    orders = {name: (study.order[name], study.order_error[name]) for name in TEST_FUNCTIONS}
    dims, errors = np.full(len(STEP_SIZES), dim), _absolute(study.errors)
    exact = _exact_errors(dims, STEP_SIZES, 4.0, TIME)
    printed = _absolute(_printed.BY_STEP_SIZE[dim])
    columns = errors, study.standard_errors, exact, printed
    return Table("step_size", dims, STEP_SIZES, *columns, orders)


def dimension_table(key: Array, *, quick: bool = False) -> Table:
    """Reproduce Table 5: β = 1, h = 2⁻⁴, 80 steps. The paper names no reference; ours is 2⁻¹⁰."""
    dims, time = np.array(TABLE_5_DIMS), TABLE_5_STEP_SIZE * TABLE_5_STEPS
    # Only the first step size is used. The others let a quick run reuse earlier programs.
    levels = TABLE_5_STEP_SIZE / 2 ** np.arange(len(STEP_SIZES) if quick else 1)
    studies = [_simulate(key, d, 1.0, levels, 2**-10, time, quick) for d in TABLE_5_DIMS]
    errors = {n: np.array([s.errors[n][0] for s in studies]) for n in TEST_FUNCTIONS}
    noise = {n: np.array([s.standard_errors[n][0] for s in studies]) for n in TEST_FUNCTIONS}
    orders = {n: fit_order(dims, errors[n], np.diag(noise[n] ** 2)) for n in TEST_FUNCTIONS}
    sizes = np.full(len(dims), TABLE_5_STEP_SIZE)
    exact, printed = _exact_errors(dims, sizes, 1.0, time), _absolute(_printed.BY_DIMENSION)
    return Table("dimension", dims, sizes, _absolute(errors), noise, exact, printed, orders)


def _simulate(
    key: Array,
    dim: int,
    beta: float,
    sizes: np.ndarray,
    reference: float,
    time: float,
    quick: bool,
) -> WeakErrors:
    own_key, kernel = seed_from(seed_from(key, dim), int(beta)), kernel_for(beta, reference)
    return weak_errors(
        own_key,
        kernel,
        np.zeros(dim),
        sizes.tolist(),
        _OF_POSITION,
        time=time,
        num_chains=256 if quick else 3000,
        progress=False,
    )


def _exact_errors(
    dims: np.ndarray, sizes: np.ndarray, beta: float, time: float
) -> dict[str, np.ndarray]:
    def column(function: Callable[[Numbers], Numbers]) -> list[float]:
        rows = zip(dims.tolist(), sizes, strict=True)
        return [exact_chain(d, beta, h).weak_error(function, round(time / h)) for d, h in rows]

    return _absolute({name: column(function) for name, function in TEST_FUNCTIONS.items()})


def _absolute(columns: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    return {name: np.abs(values) for name, values in columns.items()}
