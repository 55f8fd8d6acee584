"""From the user's pytree to the sampler's y: the layout, the maps, the periods, and the ball."""

import sys

from jax_plmc._space import bounds, layout, linear
from jax_plmc._space.ball import (
    norm,
    project,
    project_flat,
    project_in_one_pass,
    project_part,
    projection_radius,
)
from jax_plmc._space.basis import Basis
from jax_plmc._space.bounds import Anchors, Bounds
from jax_plmc._space.coupling import Coupling, features_of, growth
from jax_plmc._space.domain import Period, check_pair, flat_bounds, released, with_period
from jax_plmc._space.fold import Exchange, Fold, Turn
from jax_plmc._space.layout import Labels, Layout, ravel, sampled_leaves
from jax_plmc._space.linear import Geometry
from jax_plmc._space.maps import Map, Maps, pulled_back, pushed_forward
from jax_plmc._space.operator import Operator
from jax_plmc._space.periods import Periods
from jax_plmc._space.simplex import Simplex

# Pickled kernels and results of a release name their classes by these modules.
for _name, _module in (("_bounds", bounds), ("_geometry", linear), ("_positions", layout)):
    sys.modules[f"jax_plmc.{_name}"] = _module
