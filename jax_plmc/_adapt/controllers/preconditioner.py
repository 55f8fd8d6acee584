"""The centre and the preconditioner, from the recent draws, and the curvature that they leave."""

from typing import NamedTuple

import numpy as np

from jax_plmc._adapt.curvature import Curvature, measure_curvature
from jax_plmc._adapt.fisher import refit
from jax_plmc._adapt.population import typical
from jax_plmc._adapt.setup import Setup
from jax_plmc._arrays import select, stand_ins, when
from jax_plmc._space import Geometry
from jax_plmc._types import Flag, Numbers, Scalar
from jax_plmc.kernels import Tuning


class Fit(NamedTuple):
    """A geometry, and what it leaves to the step."""

    geometry: Geometry
    change: Scalar  # The largest factor by which a scale differs from the last fit's.
    curvature: Curvature


def update(setup: Setup, tuning: Tuning, cloud: Numbers, refitting: Flag = np.True_) -> Fit:
    """Fit the geometry to a cloud of draws, or keep the tuning's, and measure the curvature."""
    target = setup.target.through(tuning.maps)
    value, gradient = target.where_valid(cloud)
    unchanged: tuple[Geometry, Scalar] = tuning.geometry, 1.0

    def fitted() -> tuple[Geometry, Scalar]:
        if setup.fixed.geometry.scale is not None:
            return tuning.geometry._replace(centre=cloud.mean(axis=0, dtype=float)), 1.0
        rows = stand_ins(typical(value))
        geometry, change = refit(tuning.geometry, cloud[rows], gradient[rows], setup.fixed.kind)
        # Chains that sit on one float would shrink the fit to nothing.
        resolved = (geometry.widths > target.epsilon * abs(geometry.centre) / 4).all()
        return select(resolved, (geometry, change), unchanged)

    geometry, change = when(refitting & (value < np.inf).any(), fitted, unchanged)
    geometry = setup.fixed.imposed_on(geometry)
    curvature = measure_curvature(setup.rng, target, geometry, cloud, gradient)
    return Fit(geometry, change, curvature)
