"""The eager shell around the engine: checks, chunks and the bar. Start at `run.py`."""

from jax_plmc._run.chunks import run_chunks
from jax_plmc._run.progress import progress_bar
from jax_plmc._run.run import run, under_transformation
from jax_plmc._run.start import check_start, flat_start
