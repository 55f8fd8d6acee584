"""The pure loop, and where it runs. Start at `loop.py`."""

from jax_plmc._engine import prices
from jax_plmc._engine.callbacks import errors_unlogged, explaining_errors, raised_by_potential
from jax_plmc._engine.cost import Cost, cost_of
from jax_plmc._engine.devices import Placement, gpu_plan, on_devices
from jax_plmc._engine.ensemble import PROBED, Ensemble
from jax_plmc._engine.evaluator import Evaluator, HostEvaluator, over_rows
from jax_plmc._engine.host import (
    allocate,
    as_jax,
    check_chains_fit,
    check_fits,
    for_indexing,
    single_blas,
)
from jax_plmc._engine.job import Chains, Job, Outcome
from jax_plmc._engine.memory import memory_limit
from jax_plmc._engine.plan import cores
from jax_plmc._engine.programs import compile_once, quickly
from jax_plmc._engine.tally import Stretches
from jax_plmc._engine.totals import pool, segment_length, segment_lengths
from jax_plmc._engine.whole import run_thinned, run_whole
