"""`sample` and `warmup`. `stages.py` has the order of an eager call, and `traced.py` of a traced one."""

from jax_plmc._sample.estimates import estimate_bias, estimate_gamma
from jax_plmc._sample.options import METHODS
from jax_plmc._sample.sample import OPTIONS, sample
from jax_plmc._sample.warmup import warmup
