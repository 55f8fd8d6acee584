"""What a run returns, and what it doubts."""

from jax_plmc._results.export import Source, in_batches, room
from jax_plmc._results.health import doubts_of_run
from jax_plmc._results.ladder import log_ratios
from jax_plmc._results.moments import Moments, moments_of
from jax_plmc._results.result import Result, finished, make_result, with_source
