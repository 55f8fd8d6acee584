"""The warning for a derivative through a Metropolis test."""

import jax

from jax_plmc._checks import is_traced, notify
from jax_plmc._types import PyTree
from jax_plmc.kernels._scheme import Scheme


def watched_for_derivatives(scheme: Scheme, outputs: PyTree) -> PyTree:
    """Return a scheme's outputs as they are. To differentiate those of an adjusted one warns."""
    if not (scheme.adjusted and is_traced(outputs)):
        return outputs

    def with_warning(values: PyTree, changes: PyTree) -> tuple[PyTree, PyTree]:
        notify(
            f"The Metropolis test of {scheme.name} has no derivative, so this one leaves out how "
            "the acceptance changes, and is biased. Differentiate plmc or projected_lm, or hold "
            "the draws fixed with jax.lax.stop_gradient on the kernel."
        )
        return values[0], changes[0]

    same = jax.custom_jvp(lambda values: values)
    same.defjvp(with_warning)
    return same(outputs)
