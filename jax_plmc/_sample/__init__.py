"""`sample` and its warm-up. `warmup.py` puts the stages in order."""

from jax_plmc._sample.bias import estimate_bias
from jax_plmc._sample.mixing import MAX_DRIFT
from jax_plmc._sample.rounding import Variables, rounding_doubt
from jax_plmc._sample.sample import OPTIONS, sample
from jax_plmc._sample.settings import METHODS
from jax_plmc._sample.tails import estimate_gamma
from jax_plmc._sample.warmup import warmup
