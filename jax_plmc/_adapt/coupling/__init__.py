"""The coupling map, fitted on the host to a cloud of points and their gradients."""

from jax_plmc._adapt.coupling.beyond import beyond_the_draws
from jax_plmc._adapt.coupling.choice import Scope, refit_coupling
from jax_plmc._adapt.coupling.frames import recoupled
from jax_plmc._adapt.coupling.necks import check_necks
from jax_plmc._adapt.coupling.tails import spread_along_tails
