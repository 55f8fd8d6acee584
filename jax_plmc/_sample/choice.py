"""The choice of a method, from measurements of the target, and the doubts that remain."""

import math

from jax_plmc._sample import settling
from jax_plmc._sample.smoothness import Flaw, find_flaw
from jax_plmc._sample.state import State
from jax_plmc._sample.steps import Curvature, curvature
from jax_plmc.kernels import PROJECTED_LM, PROJECTED_MALT

_MAX_VARIATION = 7.0  # Of the curvature, from its median to its 98th percentile.
_QUICK, _SLOW = 8, 400  # Autocorrelation times, in gradients. Between them the two methods race.
_LEAD = 2.0
_NO_VARIANCE, _NO_KURTOSIS = 3.05, 5.05  # Powers of a tail.


def patience(state: State) -> float:
    """Return the gradients in a window after which separate modes become the likelier cause."""
    return max(state.max_steps / 64, min(state.max_steps / 4, 1024))


def choose(state: State) -> State:
    """Settle the method that the user named or, if none, the one that suits the target."""
    settings, flaw = state.problem.settings, find_flaw(state)
    doomed = flaw is Flaw.ROUNDING or state.tail_power < _NO_VARIANCE
    state = state._replace(flaw=flaw, doomed=doomed)
    if settings.scheme is not None:
        state = settling.with_scheme(state, settings.scheme)
        state = state.noting(f"method: {settings.scheme.name}, as asked")
        return settling.settle(state, patience(state))
    reason = "tempering needs it" if settings.tempering else state.problem.needs_exact
    reason = reason or (flaw and flaw.value) or (state.suspects and "the target has distant basins")
    if reason or state.tail_power < _NO_KURTOSIS:
        return _exact(state, reason or "the tails are heavy")
    found = curvature(state.chains, state.geometry)
    if reason := _uneven(found):
        return _exact(state, reason)

    # The exact scheme is compiled already, so where the other looks slow it is timed first.
    exact, fast = None, settling.with_scheme(state, PROJECTED_LM)._replace(time=2 * found.high)
    if fast.time > _QUICK:
        exact = _exact(state, "projected_lm would need short steps")
        # Settled chains have been farther into a neck than those that first arrived.
        uneven = _uneven(curvature(exact.chains, exact.geometry))
        if uneven or not exact.settled or _prefer(exact, fast):
            return exact
        fast = settling.with_scheme(state.retuned(geometry=exact.geometry), PROJECTED_LM)
    settling.prepare_bias(fast)
    fast = settling.settle(fast, min(patience(state), 8 * _SLOW))
    if reason := _uneven(curvature(fast.chains, fast.geometry)):
        return exact or _exact(state.retuned(geometry=fast.geometry), reason)
    # Half the tolerance, since here there is a method with no bias to turn to.
    fast = settling.meet_tolerance(fast, settings.tolerance / 2, _SLOW) if fast.settled else fast
    if fast.settled and fast.bias > settings.tolerance / 2:
        return exact or _exact(state, f"projected_lm has a bias of {fast.bias:.2g} sd")
    if fast.time > 2 * _QUICK or not fast.settled:
        exact = exact or _exact(state.retuned(geometry=fast.geometry), "projected_lm mixes slowly")
        if not fast.settled or (exact.settled and _prefer(exact, fast)):
            return exact
    return fast.noting("method: projected_lm, as the target is smooth and its curvature even")


def _uneven(found: Curvature) -> str | None:
    """Say so if no single step suits the curvature.

    projected_lm misses the mass where its step is unstable, and its bias estimate may as well.
    """
    unstable = settling.stable_step(found) * found.highest > 2
    if unstable or found.high > _MAX_VARIATION * found.typical:
        return f"the curvature varies {found.highest / found.typical:,.0f}-fold"
    return None


def _prefer(exact: State, fast: State) -> bool:
    """Whether the exact scheme is faster by more than the noise in these estimates."""
    return _LEAD * _cost(exact) < _cost(fast)


def _exact(state: State, reason: str) -> State:
    state = settling.with_scheme(state, PROJECTED_MALT)
    return settling.settle(state.noting(f"method: projected_malt, as {reason}"), patience(state))


def _cost(state: State) -> float:
    """Return the work of one independent draw, in array entries."""
    cost, tuning = state.problem.landscape.cost, state.tuning
    exact = tuning.scheme.adjusted  # It draws more noise, and evaluates U once a trajectory.
    gradient = cost.work + (24 if exact else 8) * cost.dim
    return state.time * (tuning.gradients * gradient + exact * cost.work / 2)


def finish(state: State) -> State:
    """Spend what is left of the budget on a method that has not settled, and on its bias."""
    settings = state.problem.settings
    if not state.settled:
        state = settling.settle(state, math.inf)
    if settings.scheme is not None and not settings.scheme.adjusted:
        state = settling.meet_tolerance(state, settings.tolerance, math.inf)
    return state


def with_doubts(state: State) -> State:
    """Warn of what the chosen method cannot cope with."""
    settings, exact = state.problem.settings, state.tuning.scheme.adjusted
    if not state.settled and not state.basins and not settings.tempering:
        state = state.doubting(
            f"The chains did not settle in {state.chains.steps:,} steps of warm-up, so the draws "
            "may be wrong. The target may have separate modes, heavy tails, or scales that vary "
            "widely from place to place. Reparameterise it, or raise max_steps."
        )
    if state.bias > settings.tolerance:
        remedy = "Lower step_size" if settings.step_size else "Raise max_steps or tolerance"
        size = f"about {state.bias:.2g} standard deviations"
        state = state.doubting(
            f"The step-size bias is {size if state.bias < math.inf else 'unbounded'}, above the "
            f'tolerance of {settings.tolerance:g}. {remedy}, or use method="projected_malt".'
        )
    if state.flaw is Flaw.ROUNDING:
        state = state.doubting(
            f"float32 is too coarse for this target: {state.flaw.value}, so the draws may be wrong."
            ' Use float64: call jax.config.update("jax_enable_x64", True), and start from float64.'
        )
    elif state.flaw and not exact:
        state = state.doubting(
            f"{state.tuning.scheme.name} follows the gradient alone, but {state.flaw.value}, so "
            'the draws may be wrong. Use method="projected_malt".'
        )
    if state.tail_power < (_NO_VARIANCE if state.tuning.scheme.loops else _NO_KURTOSIS):
        state = state.doubting(
            f"The target has heavy tails: {state.heavy_tail}. Chains reach such tails very slowly, "
            "so the draws may be too narrow. Sample a transform with lighter ones, like arcsinh x."
        )
    elif state.heavy_tail:
        state = state.noting(f"heavy tails: {state.heavy_tail}, so its sd is noisy")
    return state
