"""The data of one figure, and the fit of an order."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike


@dataclasses.dataclass(frozen=True)
class Curves:
    """Named series over one axis, for `jax_plmc.plots.curves`.

    Attributes:
        x: The common abscissae.
        y: The series, by label.
        x_label: What `x` is.
        y_label: What `y` is.
        title: The setting.
        standard_errors: For the series that are simulated.
        exact: Exact values to set beside those.
        slopes: Reference orders, by label.
        log_x: Whether `x` belongs on a logarithmic axis, as `y` always does.
    """

    x: np.ndarray
    y: Mapping[str, np.ndarray]
    x_label: str
    y_label: str
    title: str = ""
    standard_errors: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    exact: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    slopes: Mapping[str, float] = dataclasses.field(default_factory=dict)
    log_x: bool = True


def fit_order(x: ArrayLike, y: ArrayLike, covariance: ArrayLike = 0.0) -> tuple[float, float]:
    """Return the least-squares slope of ln |y| on ln x, and its standard error.

    The error comes from the covariance of y by the delta method. Both are NaN with one point, or
    where some y is 0.
    """
    offsets, y = np.log(x) - np.log(x).mean(), np.asarray(y, float)
    if len(y) < 2 or not y.all():
        return np.nan, np.nan
    weights = offsets / np.sum(offsets**2)
    variance = np.sum(np.outer(weights / y, weights / y) * covariance)
    return float(weights @ np.log(np.abs(y))), float(np.sqrt(max(variance, 0)))
