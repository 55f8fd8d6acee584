"""`sample` and `warmup`. Start at `PHASES`, in `phases.py`; the run is in `drawing.py`."""

from jax_plmc._sample.estimates import estimate_bias, estimate_gamma
from jax_plmc._sample.options import METHODS
from jax_plmc._sample.problem import default_chains
from jax_plmc._sample.sample import OPTIONS, sample
from jax_plmc._sample.warmup import warmup
