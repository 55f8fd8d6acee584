"""Rewrites of a traced function. Each keeps its value and its gradient, up to rounding."""

from jax_plmc._rewrites.long_sums import in_blocks, needs_blocks
from jax_plmc._rewrites.slopes import with_quick_slopes
from jax_plmc._rewrites.stacking import stacked
