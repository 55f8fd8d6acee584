"""The coupling map, fitted on the host to a cloud of points and their gradients."""

from jax_plmc._adapt.coupling.choice import Scope, refit_coupling
from jax_plmc._adapt.coupling.frames import recoupled
from jax_plmc._adapt.coupling.necks import check_necks
from jax_plmc._adapt.coupling.tails import across_long_tails, spread_along_tails
