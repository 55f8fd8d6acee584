"""What a run returns, and what it doubts."""

from jax_plmc._results.health import doubts_of_run
from jax_plmc._results.result import Result, make_result
