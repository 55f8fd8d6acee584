"""From a window's draws and gradients to new settings. Start at `adapt`, in `window.py`.

Each rule is a pure function, which takes NumPy's arrays in an eager call and JAX's in a traced one.
Only the coupling map is fitted on the host alone.
"""

from jax_plmc._adapt.begin import (
    begin,
    moved_to,
    start_chains,
    uncoupled,
    with_gamma,
    with_hubs,
    with_scheme,
)
from jax_plmc._adapt.budget import AMPLE_ESS, BURN_IN, CUT_IF_WARNING, Aim, Budget
from jax_plmc._adapt.controllers import ball
from jax_plmc._adapt.controllers.step import STABLE, step_factor
from jax_plmc._adapt.coupling import check_necks, spread_along_tails
from jax_plmc._adapt.curvature import Curvature
from jax_plmc._adapt.fisher import CHEAPLY_DENSE, MAX_DENSE, in_widest_form, refit
from jax_plmc._adapt.lbfgs import Descent, Objective, descend, descend_each
from jax_plmc._adapt.mixing import Mixing, mixing_in
from jax_plmc._adapt.population import (
    DRAWS,
    FEWEST_DRAWS,
    Population,
    Window,
    draws_for,
    typical,
    window_of,
)
from jax_plmc._adapt.setup import Fixed, Setup
from jax_plmc._adapt.start import first_geometry, first_positions, mirrored_cloud
from jax_plmc._adapt.window import Adaptation, arrive, run_window, settle
