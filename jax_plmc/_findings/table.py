"""What each check means to the user: the one table of errors, warnings and notes."""

import functools
import operator
from typing import NamedTuple, TypeAlias

import numpy as np

from jax_plmc._checks import is_traced
from jax_plmc._findings.terms import PLAIN, Place, Terms
from jax_plmc._space import Layout
from jax_plmc._types import Count, Flag, Scalar


class Finding(NamedTuple):
    """Whether a check failed, and what its message quotes. Only the host may quote words
    or a place.

    `entry` is the index of an entry, or −1 for a random direction. It is shown by its name.
    """

    failed: Flag
    quoted: dict[str, Scalar | Count | str | Place]


Findings: TypeAlias = dict[str, Finding]
"""Each finding under the name of its row below."""

_IMPROPER = (
    "exp(−potential) looks improper: {}. Check the sign: the potential is the negative log "
    "density. If the sign is right, give every parameter a proper prior."
).format
_DIVERGED = (
    "{{lost:,}} of {{chains:,}} chains diverged: they met a non-finite value. They are flagged in "
    "result.diverged and left out of the averages. {}. If the potential is finite only in a "
    "region, use projected_malt."
).format
_LADDER = (
    "{}, so the draws may be wrong, and with them the weights of the modes and log Z. Raise "
    "max_steps, start chains in each mode by passing {{in_each_mode}}, or reparameterise the "
    "target."
).format
_TAIL = "along {entry} its density falls only as distance^−{power:.1f}"

ERRORS = {
    "wrapped": "The potential reads integers beyond the range of int32, to which JAX cuts them. "
    "Subtract an origin and convert them to floats in NumPy first, or use 64 bits: {float64}.",
    "bad_start": "The potential is {value} at the start. Start where it is finite. For a bounded "
    "parameter, pass bounds=(lower, upper).",
    "nowhere_finite": "The potential or its gradient is not finite anywhere near the start. Start "
    "nearer to the mass, or look for a square root or logarithm of zero, also in the unused branch "
    "of a jnp.where.",
    "keeps_falling": _IMPROPER("the potential keeps falling far from the start"),
    "flat": _IMPROPER("the potential is flat in some direction, out to {width:g}"),
    "periodic": "exp(−potential) is improper: it looks periodic in {entry}. For an angle, pass "
    "period=2 * np.pi, or a pytree with that for the angles and None elsewhere. To cut the circle, "
    "pass bounds=(-np.pi, np.pi). In a model, give it the prior Uniform(-np.pi, np.pi).",
    "not_periodic": "The potential changes when {entry} is turned by its period of {period:.6g}. "
    "Give each angle its true period, and None for what is no angle. To keep an entry within an "
    "interval that has ends, pass bounds.",
    "falls": _IMPROPER("the potential falls without end along {entry}"),
    "levels_off": _IMPROPER("the potential levels off along {entry}"),
    "open_end": _IMPROPER("the mass does not thin out as {entry} goes to {limit:g}"),
    "level_shift": "exp(−potential) is improper: the potential does not change when {moved:,} "
    "entries, from {entry} on, are all moved alike, as when it depends only on their distances. "
    "Pin them: add a term such as jnp.sum(x.mean(axis=0) ** 2) / 2, which leaves the law of their "
    "differences as it is, or fix one of them.",
    "level_line": _IMPROPER(
        "the potential does not change along some combination of the parameters, as far as {dtype} "
        "can tell"
    ),
}
"""Why a target cannot be sampled. An eager call raises the first, and a traced one flags them."""

WARNINGS = {
    # Of the call and the target.
    "ambiguous_bounds": "bounds={given} can be read in two ways, and is taken as {taken}; pass "
    "that to say so.{hint}",
    "heavy_tails": f"The target has heavy tails: {_TAIL}. Chains reach such tails very slowly, so "
    "the draws may be too narrow. Rewrite the target in a variable with lighter tails, such as "
    "arcsinh x.",
    "noisy": "float32 is too coarse for this target: rounding makes the potential jump about, or "
    "fail, from one point to the next, so the draws may be wrong. Use float64: {float64}.",
    "wrong_gradient": "The potential and its gradient disagree, as in {entry}, so the draws may "
    "not be those that you meant: {method} follows {followed}. Look for a stop_gradient or a "
    "custom derivative. What is not to be sampled belongs in args, and each term needs its value. "
    "To follow a gradient that has no potential, use run with from_gradient.",
    "coarse_test_needed": "The potential is about {value:.2g}, which {dtype} rounds too coarsely "
    "for the Metropolis–Hastings test. But {need}, so the draws may be wrong. Subtract a constant "
    "from each of its terms{or_float64}.",
    "gradient_alone": "{method} has no Metropolis test and follows the gradient alone, but "
    '{reason}, so the draws may be wrong. Use method="projected_malt".',
    "another_mode": "The target has another mode, near {where}, that the chains do not cross to, "
    "so the draws may miss much of its mass. Parallel tempering would reach it, but your options "
    "rule that out: call again without method, step_size and tempering.",
    # Of the warm-up.
    "unsettled": "The chains did not settle in {steps:,} steps of warm-up, so the draws may be "
    "wrong. The target may have separate modes, heavy tails, scales that vary widely from place to "
    "place, or terms too large for {dtype}. Reparameterise it, or raise max_steps{or_float64}.",
    "biased": "The step-size bias is {size}, above the tolerance of {tolerance:g}. {remedy}, or "
    'use method="projected_malt".',
    "unbounded_bias": "Chains diverged while the bias was estimated, so it is unbounded. Lower "
    "step_size.",
    "main_mode_in_doubt": "Each time that the chains moved to a heavier mode, the search found one "
    "far heavier still, so the draws may be wrong altogether. Start nearer to the mass, or give "
    "the parameters tighter priors.",
    "search_unfinished": "The search for modes was still finding mass when it stopped, so the "
    "draws may be wrong: they and log Z may lack some modes. It has found {modes:,}, and its last "
    "round added {share:.0%} of their mass. Narrow the bounds or the prior, or start chains in "
    "each mode by passing {in_each_mode}.",
    "mode_not_reached": _LADDER("The chains never reached a heavy mode near {where}"),
    "ladder_unsettled": _LADDER("The warm-up ended before the tempered chains settled"),
    "ladder_broken": _LADDER(
        "The tempering ladder does not connect: in the last {steps:,} steps each chain made "
        "{trips:.2g} round trips between its ends, and the worst pair of neighbouring temperatures "
        "accepted {swaps:.0%} of its swaps"
    ),
    # Of any run.
    "in_pits": "Some chains are caught far out in {entry}, where the potential's terms are too "
    "large for {dtype} and rounding decides it, so the draws may be wrong. Give that parameter "
    "bounds or a tighter prior{or_float64}.",
    "unlike_float64": "The model's log density in float32 differs from that in float64 at "
    "{share:.1%} of the points in and just beyond the draws, so the draws may be wrong. Use "
    "float64: {float64}.",
    "coarse_data": "The data need float64: they reach {largest:.2g}, where float32 has gaps of "
    "{gap:.2g}, and such rounding moves the draws. Subtract an origin from them in NumPy "
    "first{or_float64}.",
    "diverged": _DIVERGED("Lower step_size"),
    "diverged_with_no_ball": _DIVERGED(
        "Lower step_size, or use plmc with the gradient's growth order as gamma"
    ),
    "unstable": "The step is unstable: {share:.0%} of the chains overshoot the minimum and bounce "
    "back, and {projected:.0%} of the steps in the run's second half were projected. The draws are "
    "finite but wrong. Lower step_size, by half or more, or let jax_plmc.sample choose it.",
    "cut_by_ball": "The projection ball cuts off part of the target: {projected:.1%} of the steps "
    "in the run's second half were projected. Raise theta to widen the ball, move it with centre "
    "and preconditioner, lower step_size, or let jax_plmc.sample choose them.",
    "trapped": "{trapped:,} of {chains:,} chains are trapped at the edge of the projection ball, "
    "so their draws are wrong. Nearly all of their steps in the run's second half were projected, "
    "as when each overshoots to the ball's far side. Lower step_size, or start them nearer to the "
    "mass.",
    "gradient_noise": "The noise of the minibatches, or of other random arguments, widens the "
    "draws by up to about {widening:.0%}, as in {entry}. Lower step_size or enlarge the batch: the "
    "added variance follows the step over the batch's size. estimate_bias measures it.",
    "coarse_test": "The potential is about {value:.2g}, which {dtype} rounds too coarsely for the "
    "Metropolis–Hastings test. Subtract a constant from each of its terms, use float64, or use "
    "projected_lm, which needs only the gradient.",
    "stuck": "Chains hardly move: {accepted:.1%} of the proposals were accepted, and {stuck:,} "
    "chains accepted none. Lower step_size.",
    # Of the draws.
    "unresolved": "{entry} varies too little to be resolved in {dtype}, so its draws may be wrong: "
    "its standard deviation is tiny beside its value or its bounds. Sample its difference from a "
    "typical value{or_float64}.",
    "lost_at_bound": "Part of the mass of {entry} lies within rounding of a bound, or beyond the "
    "range of {dtype}, so its draws and log Z may be wrong. Write the potential in the logarithm "
    "of the distance from the bound{or_float64}.",
    "infinite_density": "The potential is −inf just beyond the draws, so the mass there is "
    "missing. If the support ends there, return +inf instead. If not, some term underflows in "
    "{dtype}, as a truncated distribution's normalising constant can: compute it in "
    "logarithms{or_float64}.",
    "lost_gradient": "The gradient is not finite right beside the draws, as in {entry}, although "
    "the potential is. No chain can go there, so the draws may be wrong. Look for a square root, "
    "logarithm or overflow in the unused branch of a jnp.where, or for a tail probability that "
    "underflows. Clip that operation's input to where it is safe.",
    "short_of_a_neck": "The chains fall short of a narrow neck, so the draws may be wrong: mass is "
    "missing beyond the {end} draws of {entry}. Write the entries that depend on it in "
    "non-centred form, as location + scale × z, and give a positive scale its bounds. If they "
    "are so already, raise min_ess.",
    "not_symmetric": "The modes were taken for copies of each other, but U differs between some "
    "draws and their images, so the draws may be wrong. Order the labels or fix the signs in "
    "U, or sample each mode by itself with tempering=False.",
    "runaways": "A few chains ran far from the rest in {entry} and stayed there, so its mean and "
    "standard deviation may be wrong. The target may have a long, flat ridge: give that parameter "
    "a tighter prior, or raise max_steps.",
    "not_mixed": "The chains remember their start: nested R-hat is {r_hat:.3f} for {entry}, so the "
    "draws may be wrong. Raise burn_in, or look for separate modes.",
    "drifting": "The draws still drift, so they may be wrong: the two halves of the run differ by "
    "{drift:.2f} standard deviations. Raise burn_in and max_steps, or reparameterise the target.",
    "few_draws": "The effective sample size is only about {ess:,.0f}, so the averages are noisy. "
    "Raise num_chains, num_draws, thin or max_steps.",
    "left_out": "The draws of {names} would not fit in memory, and are left out. Compute them from "
    "some of the other draws, with NumPyro's Predictive or PyMC's compute_deterministics.",
}
"""Why an answer may be wrong."""

NOTES = {
    "wall": "the potential has a wall near its mass",
    "jump": "the potential has a jump that its gradient does not show",
    "coarse_value": "rounding spoils the potential, but not its gradient",
    "no_kurtosis": f"heavy tails: {_TAIL}, so its sd is noisy",
}
"""What the choice of method copes with, and the summary tells."""


def finding(failed: Flag | bool, **quoted: Scalar | Count | str | Place) -> Finding:
    """Return the outcome of a check."""
    return Finding(np.bool_(failed) if isinstance(failed, bool) else failed, quoted)


def failed(findings: Findings, *names: str) -> Flag:
    """Whether any of the checks with these names was made, and failed."""
    flags = (findings[name].failed for name in names if name in findings)
    return functools.reduce(operator.or_, flags, np.False_)


def passed(findings: Findings) -> Flag:
    """Whether there is neither an error nor a warning."""
    return ~failed(findings, *ERRORS, *WARNINGS)


def messages(
    findings: Findings, layout: Layout, rows: dict[str, str] = WARNINGS, terms: Terms = PLAIN
) -> list[str]:
    """Return the words for the checks that failed, in the order of the table."""
    phrases = {
        "dtype": layout.dtype,
        "float64": terms.float64,
        "or_float64": f", or use float64: {terms.float64}" if layout.dtype == np.float32 else "",
        "in_each_mode": terms.in_each_mode,
    }

    def shown(key: str, value: Scalar | Count | str | Place) -> object:
        if isinstance(value, Place):
            return terms.locate(value, layout)
        plain = np.asarray(value).item()
        if key == "entry":
            return [*layout.entry_names(terms.labels), "a random direction"][plain]
        return plain

    def worded(name: str) -> str:
        quoted = {key: shown(key, value) for key, value in findings[name].quoted.items()}
        return rows[name].format(**phrases, **quoted)

    return [worded(name) for name in rows if failed(findings, name)]


def refuse(findings: Findings, layout: Layout) -> Findings:
    """Raise the first error, if there is any. A trace cannot, and must carry the findings on."""
    for message in () if is_traced(findings) else messages(findings, layout, ERRORS):
        raise ValueError(message)
    return findings


def hopeless(findings: Findings) -> Flag:
    """Whether there is an error."""
    return failed(findings, *ERRORS)
