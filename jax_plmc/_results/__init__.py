"""What a run returns."""

from jax_plmc._results.export import Source, in_batches, room
from jax_plmc._results.ladder import Tempering, log_ratios
from jax_plmc._results.narrowing import narrowed
from jax_plmc._results.result import Result, finished, make_result, with_source
from jax_plmc._results.summary import labels_of
