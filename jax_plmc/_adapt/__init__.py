"""From a window's draws and gradients to new settings. Start at `window.py`.

Each rule is a pure function, which takes NumPy's arrays in an eager call and JAX's in a traced one.
Only the coupling map is fitted on the host alone.
"""

from jax_plmc._adapt.begin import (
    begin,
    start_chains,
    uncoupled,
    with_gamma,
    with_hubs,
    with_scheme,
)
from jax_plmc._adapt.lbfgs import Descent, Objective, descend, descend_each
from jax_plmc._adapt.mixing import Mixing, mixing_in
from jax_plmc._adapt.population import DRAWS, Population, Window, typical, window_of
from jax_plmc._adapt.preconditioner import CHEAPLY_DENSE, in_widest_form, refit
from jax_plmc._adapt.start import first_geometry, first_positions, mirrored_cloud
from jax_plmc._adapt.state import Adaptation, Limits, Setup, imposed
from jax_plmc._adapt.step_size import AMPLE_ESS, STABLE, Curvature, affordable_ess, step_factor
from jax_plmc._adapt.tuning import EXACT_BALL, Tuning, with_ball
from jax_plmc._adapt.window import arrive, run_window, settle
