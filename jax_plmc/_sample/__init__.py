"""`sample` and `warmup`. The order of the stages is in `stages.py`, or `traced.py` for a trace."""

from jax_plmc._sample.estimates import estimate_bias, estimate_gamma
from jax_plmc._sample.options import METHODS
from jax_plmc._sample.sample import OPTIONS, sample
from jax_plmc._sample.warmup import warmup
