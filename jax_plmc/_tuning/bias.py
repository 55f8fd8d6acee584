"""The step-size bias, from coupled runs at h and h / 2."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jax_plmc._checks import count, warn
from jax_plmc._driver.coupling import Coupled, check_couplable, run_coupled
from jax_plmc._driver.devices import Placement
from jax_plmc._driver.job import Chains, flat_start
from jax_plmc._positions import Layout
from jax_plmc._tuning.geometry import Geometry
from jax_plmc.kernels import Kernel
from jax_plmc.kernels._frame import Frame


class Bias(NamedTuple):
    """An estimate of the step-size bias, in standard deviations of the target.

    Attributes:
        value: The largest bias in any entry's mean or standard deviation, less what noise explains.
        standard_error: The noise in the estimate for one entry. A smaller bias can go unseen.
        mean: The bias of each entry's mean, shaped like the position.
        sd: The relative bias of each entry's standard deviation.
    """

    value: float
    standard_error: float
    mean: Any
    sd: Any


def estimate_bias(
    key: Array, kernel: Kernel, chains: Chains, num_steps: int = 400, *, devices: Any = None
) -> Bias:
    """Estimate how far the step size moves the long-run means and standard deviations.

    The kernel runs beside a copy with half its step, on one Brownian path, and their difference is
    extrapolated to h = 0. It costs three times `num_steps` gradients. R-hat cannot see this bias.

    Args:
        key: A JAX random key.
        kernel: A kernel with a constant step size. An adjusted one has no bias, and is not run.
        chains: Chains that have reached the target, such as `result.chains`.
        num_steps: Several times the chains' autocorrelation time. The first quarter is dropped.
        devices: As for `run`.
    """
    if not isinstance(chains, Chains):
        raise TypeError(
            f"chains must be a Chains, such as result.chains; got {type(chains).__name__}."
        )
    layout, start = flat_start(chains, None)
    if isinstance(kernel, Kernel) and kernel.scheme.adjusted:
        return Bias(0.0, 0.0, *map(layout.unravel, np.zeros((2, layout.dim))))
    check_couplable(kernel)
    x = start.positions[np.isfinite(start.positions).all(axis=1)]
    bias = measure_bias(
        key, kernel, layout, x, count("num_steps", num_steps, at_least=8), Placement(devices)
    )
    if math.isinf(bias.value):
        warn("Chains diverged while the bias was estimated, so it is unbounded. Lower step_size.")
    return bias


def geometry_of(kernel: Kernel, layout: Layout) -> Geometry:
    """Return a kernel's centre and preconditioner as flat float64 arrays."""
    centre, scale, inverse = jax.device_get(Frame.of(layout, *kernel._frame))
    ones = np.ones(layout.dim)
    scale = ones if scale is None else ones * scale if inverse is None else scale.astype(float)
    return Geometry(ones * (0 if centre is None else centre), scale)


@np.errstate(all="ignore")
def measure_bias(
    key: Any,
    kernel: Kernel,
    layout: Layout,
    x: np.ndarray,
    num_steps: int,
    placement: Placement,
    check_start: bool = True,
) -> Bias:
    """Do the work of `estimate_bias`, on checked, flat positions."""
    geometry, burn_in = geometry_of(kernel, layout), num_steps // 4
    coupled = Coupled(kernel._with_step_size(kernel.step_size / 2), layout, (2,), paired=True)
    num_draws = int(np.clip(2**21 // x.size, 8, max(64, 4096 // len(x))))
    thin = max((num_steps - burn_in) // num_draws, 1)
    y = geometry.whiten(x)
    outcome = run_coupled(
        key, coupled, y, num_steps, placement, burn_in=burn_in, thin=thin, check_start=check_start
    )
    if outcome.diverged.mean() > 0.01:
        return Bias(math.inf, 0.0, *map(layout.unravel, np.full((2, layout.dim), np.nan)))

    draws = outcome.draws[~outcome.diverged]
    fine, coarse = draws.mean(axis=(0, 1), dtype=float)
    pieces = min(-(-32 // len(draws)), draws.shape[1])  # A few chains are cut up, for the error.
    draws = draws[:, draws.shape[1] % pieces :].reshape(len(draws) * pieces, -1, 2, layout.dim)
    draws = geometry.stretch(draws)
    draws -= draws.mean(axis=(0, 1))
    means, variances = draws.mean(axis=1), np.mean(draws**2, axis=1)
    sd = np.sqrt(variances.mean(axis=0))
    # Each piece's say in the change of the mean, and of ln sd, from h / 2 to h.
    of_mean = (means[:, 1] - means[:, 0] + geometry.stretch(coarse - fine)) / sd[0]
    of_sd = np.diff(variances / sd**2, axis=1)[:, 0] / 2 + np.log(sd[1] / sd[0])
    changes = np.stack([of_mean, of_sd]) / (1 - 2.0**-kernel.scheme.order)
    bias, error = changes.mean(axis=1), changes.std(axis=1, ddof=1) / math.sqrt(len(draws))
    bias[1] = np.expm1(bias[1])

    # The largest of many noisy values overstates. Pooling finds a small bias that all share.
    largest = np.max(np.abs(bias) - math.sqrt(2 * math.log(bias.size)) * error)
    pooled = np.sqrt(np.mean(bias**2 - error**2, axis=1).clip(0)).max()
    value = float(np.nan_to_num(max(largest, pooled), nan=math.inf, posinf=math.inf))
    return Bias(value, float(np.median(error, axis=1).max()), *map(layout.unravel, bias))
