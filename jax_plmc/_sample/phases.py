"""The phases of a warm-up, in order. A trace runs the same list, less those that need the host."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_plmc import _adapt
from jax_plmc._adapt import Adaptation, Fixed, Setup
from jax_plmc._checks import notify
from jax_plmc._findings import (
    NOTES,
    Findings,
    Place,
    check_coarseness,
    check_pits,
    check_smoothness,
    check_tails,
    failed,
    finding,
    hopeless,
    messages,
    refuse,
)
from jax_plmc._modes import (
    Modes,
    Multistart,
    find_fold,
    folded,
    look_among_chains,
    look_for_modes,
    look_on_circles,
    stuck_on_circles,
    temper,
    try_candidates,
    try_on_circles,
)
from jax_plmc._sample import method
from jax_plmc._sample.chains import HostChains
from jax_plmc._sample.problem import Problem
from jax_plmc._space import Geometry
from jax_plmc._types import Foreign, Scalar
from jax_plmc.kernels import PROJECTED_LM

_ANCHORINGS = 4  # Each gains three digits or more.
_DOUBT_WITH_ONE_MODE = 0.3  # Hubs or modes may yet show, but those that are plain have.


@dataclasses.dataclass
class WarmUp:
    """What the phases hand on to each other."""

    setup: Setup
    num_chains: int
    findings: Findings = dataclasses.field(default_factory=dict)
    first_fit: Geometry = dataclasses.field(init=False)
    state: Adaptation = dataclasses.field(init=False)
    modes: Modes = dataclasses.field(default_factory=Modes)
    why_temper: str | None = None

    @property
    def needs_settling(self) -> bool:
        """A ladder settles by itself. But only settled chains can try a candidate for a mode."""
        return not self.modes.separate and bool(self.modes.candidates or not self.why_temper)


@dataclasses.dataclass(kw_only=True)
class EagerWarmUp(WarmUp):
    """With what only the host's phases need."""

    problem: Problem
    report: Callable[[int], object]  # Is told the gradients of each window.
    multistart: Multistart = dataclasses.field(init=False)
    will_warn: bool = False  # Whatever the chains do, so that they get less of the budget.
    why_method: str = "asked"
    gamma: Scalar = 1.0  # As it was measured.
    bias: float = 0.0
    about_modes: str | None = None  # From a ladder, for the summary.
    unweighed: int = 0  # Minima that the first search left.


def first_setup(
    problem: Problem, rng: np.random.Generator, report: Callable[[int], object]
) -> Setup:
    """On their way in, the chains have no ball, and of the user's settings only an operator.

    No fit could take the place of that.
    """
    budget = problem.budget(dense=False)._replace(cheap=np.inf)
    operator = Geometry(scale=problem.given.scale if problem.given.is_operator else None)
    free = Fixed(kind=problem.settings.kind, geometry=operator, gamma=1.0)
    run = HostChains(problem, rng, report)
    return Setup(problem.target, run, rng, problem.distinct_starts, budget, free)


def _find_the_mass(w: WarmUp) -> None:
    w.first_fit, found = _adapt.first_geometry(w.setup.rng, w.setup.target, w.setup.starts)
    w.findings |= found


def _anchor_the_bounds(w: EagerWarmUp) -> None:
    """Measure an entry from a point near its mass, where the bounds are too far to resolve it."""
    for _ in range(_ANCHORINGS):
        bounds = w.problem.layout.bounds
        assert bounds is not None
        centre = w.first_fit.centre.astype(w.problem.layout.dtype)
        x = bounds.forward(centre)
        widths = np.maximum(w.first_fit.scale * bounds.slopes(centre), np.abs(np.spacing(x)))
        anchored = bounds.anchored(x, widths)
        if anchored == bounds:
            return
        w.problem = w.problem.anchored(anchored.anchors)
        w.setup = first_setup(w.problem, w.setup.rng, w.report)
        start = anchored.backward(x[None])
        w.first_fit, _ = _adapt.first_geometry(w.setup.rng, w.setup.target, start)


def _start_the_chains(w: WarmUp) -> None:
    w.state, found = _adapt.start_chains(w.setup, w.first_fit, w.num_chains)
    w.findings |= found


def _weigh_the_rounding(w: EagerWarmUp) -> None:
    """A test that rounding decides would shrink the step for ever, so the chains do without one."""
    w.findings |= check_coarseness(w.setup.target, w.first_fit)
    if not failed(w.findings, "coarse_value"):
        return
    if w.problem.settings.asks_for_test:  # The end may be a long way off.
        early = {"coarse_test": w.findings["coarse_value"]}
        notify(*messages(early, w.problem.layout))
    else:
        w.setup = w.setup._replace(fixed=w.setup.fixed._replace(coupling=False))
        state = _adapt.with_scheme(w.setup, w.state, PROJECTED_LM)
        w.state = state._replace(schedule=w.state.schedule)


def _bring_the_chains_in(w: EagerWarmUp) -> None:
    """A trace leaves this to `_settle`, whose loop it would otherwise compile twice."""
    w.state = _adapt.arrive(w.setup, w.state)


def _look_for_modes(w: EagerWarmUp) -> None:
    """This looks for hubs too, since the bottom of a neck must not be taken for a mode."""
    settings = w.problem.settings
    if w.state.tuning.scheme.adjusted:
        w.setup = w.setup._replace(fixed=w.setup.fixed._replace(coupling=w.problem.fixed.coupling))
    w.multistart = Multistart(w.setup, w.problem.prior, thorough=bool(settings.tempering))
    if w.problem.layout.periods:
        w.modes = look_on_circles(w.multistart, w.state)
    else:
        w.state, w.modes = look_for_modes(w.multistart, w.state, settings.may_temper)
    if settings.tempering:
        w.why_temper = "asked"


def _fold_the_copies(w: EagerWarmUp, tried: bool = False) -> None:
    """If a symmetry turns modes into each other, keep to one copy, and search that anew."""
    if not (fold := find_fold(w.setup, w.state, w.modes, tried)):
        return
    has_more_to_find = w.modes.separate or w.modes.candidates or w.state.tuning.maps
    w.setup = w.setup._replace(target=w.setup.target.folded(fold))
    w.multistart.setup = w.setup
    w.multistart.thorough |= bool(w.modes.separate)
    w.state = folded(w.setup, w.state)
    if has_more_to_find:
        w.state, w.modes = look_for_modes(w.multistart, w.state, True, known=w.modes.separate)


def _fold_slow_copies(w: EagerWarmUp) -> None:
    _fold_the_copies(w, tried=True)
    if w.state.tuning.fold:
        w.state = _adapt.with_gamma(w.setup, w.state, w.gamma)
        if _has_one_mode(w):
            _choose_the_method(w)


def _check_the_target(w: EagerWarmUp) -> None:
    """Check it anew from where the chains are. The user's settings bind them from here on."""
    rng = w.setup.rng
    target = w.setup.target.unfolded
    plain = _adapt.uncoupled(w.setup, w.state)
    geometry = plain.tuning.geometry
    was_coarse = failed(w.findings, "coarse_value")
    of_tails, w.gamma = check_tails(rng, target, geometry)
    w.findings = of_tails | {"main_mode_in_doubt": finding(w.modes.still_moving)}
    w.unweighed = len(w.modes.unweighed)
    refuse(w.findings, target.layout)
    if not w.modes.separate:
        w.findings |= check_smoothness(rng, target, geometry, plain.chains.cloud)
        if was_coarse and not w.problem.settings.asks_for_test:
            w.findings |= check_coarseness(target, geometry)
        if failed(w.findings, "coarse_value"):  # That accounts for these.
            w.findings |= dict.fromkeys(("noisy", "jump"), finding(False))
        w.will_warn = bool(failed(w.findings, "noisy", "heavy_tails"))

    fixed = w.problem.fixed
    if w.will_warn or failed(w.findings, "coarse_value"):
        fixed = fixed._replace(coupling=False)
        w.state = plain
    w.setup = w.setup._replace(budget=w.problem.budget(geometry.dense, w.will_warn), fixed=fixed)
    w.multistart.setup = w.setup
    w.state = _adapt.with_gamma(w.setup, w.state, w.gamma)


def _choose_the_method(w: EagerWarmUp) -> None:
    assert isinstance(w.setup.run, HostChains)
    w.setup.run.doubt = _DOUBT_WITH_ONE_MODE
    choice = method.choose(w.problem, w.setup, w.state, w.findings, bool(w.modes.candidates))
    w.state = choice.state
    w.why_method = choice.reason
    w.bias = choice.bias
    _give_in_to_pits(w)
    look = stuck_on_circles if w.problem.layout.periods else look_among_chains
    w.modes = Modes() if w.will_warn else look(w.setup, w.state, w.modes)


def _give_in_to_pits(w: EagerWarmUp) -> None:
    """Neither time nor a ladder would settle chains that rounding has caught."""
    tuning = w.state.tuning
    if w.state.mixing.settled or w.will_warn or not tuning.scheme.adjusted:
        return
    draws = tuning.maps.forward(w.state.chains.cloud)
    w.findings |= check_pits(w.problem.target, draws, home=w.first_fit)
    if failed(w.findings, "in_pits"):
        w.will_warn = True
        w.setup = w.setup._replace(budget=w.problem.budget(tuning.geometry.dense, will_warn=True))


def _give_up_the_map(w: EagerWarmUp) -> None:
    """No map has straightened the target, so a ladder will follow its ridge."""
    w.state = _adapt.uncoupled(w.setup, w.state)
    w.why_temper = w.why_temper or "the target is curved"


def _settle(w: WarmUp) -> None:
    """Spend what is left of the budget on chains that have not settled."""
    if not w.state.mixing.settled:
        schedule = w.state.schedule._replace(done=hopeless(w.findings))
        w.state = _adapt.settle(w.setup, w.state._replace(schedule=schedule))


def _meet_the_tolerance(w: EagerWarmUp) -> None:
    """Under "auto", the trial of the method has done so."""
    tolerance = w.problem.settings.tolerance
    w.state, w.bias = method.meet_tolerance(w.problem, w.setup, w.state, tolerance)


def _try_the_candidates(w: EagerWarmUp) -> None:
    attempt = try_on_circles if w.problem.layout.periods else try_candidates
    w.modes = attempt(w.setup, w.state, w.modes)


def _give_up_the_operator(w: EagerWarmUp) -> None:
    """A ladder needs the determinant of L, so it takes a matrix or, if that is large, scales."""
    geometry = w.state.tuning.geometry
    if not geometry.is_operator:
        return
    small = w.problem.layout.dim <= _adapt.MAX_DENSE
    geometry = geometry.as_dense() if small else Geometry(geometry.centre, geometry.widths)
    w.state = w.state._replace(tuning=w.state.tuning.but(geometry=geometry))
    fixed = w.setup.fixed._replace(geometry=geometry._replace(centre=w.problem.given.centre))
    w.multistart.setup = w.setup = w.setup._replace(fixed=fixed)


def _build_the_ladder(w: EagerWarmUp) -> None:
    if w.modes.separate:
        w.why_temper = "the target has separate modes"
    w.why_method = str(w.why_temper)
    _give_up_the_operator(w)
    w.state, w.about_modes, found = temper(w.multistart, w.state, w.modes.separate)
    w.findings |= found
    w.bias = 0.0


def _check_the_chains(w: WarmUp) -> None:
    chains = w.state.chains
    unsettled = ~w.state.mixing.settled & (chains.rungs is None)  # A ladder has its own finding.
    w.findings["unsettled"] = finding(unsettled, steps=chains.steps)


def _check_the_method(w: EagerWarmUp) -> None:
    """Look for what the chosen method cannot cope with."""
    settings = w.problem.settings
    scheme = w.state.tuning.scheme
    size = f"about {w.bias:.2g} standard deviations" if w.bias < np.inf else "unbounded"
    remedy = "Lower step_size" if settings.step_size else "Raise max_steps or tolerance"
    quoted: Foreign = {"size": size, "tolerance": settings.tolerance, "remedy": remedy}
    w.findings["biased"] = finding(w.bias > settings.tolerance, **quoted)

    if w.modes.separate and w.state.chains.rungs is None:
        centres = np.array([mode.geometry.centre for mode in w.modes.separate])
        distances = np.linalg.norm(w.state.tuning.geometry.backward(centres), axis=1)
        draws = w.state.tuning.maps.forward(w.state.chains.cloud)
        where = Place(centres[distances.argmax()], draws)
        w.findings["another_mode"] = finding(True, where=where)
    if failed(w.findings, "coarse_value") and (need := method.need_of_a_test(w.state)):
        value = w.findings["coarse_value"].quoted["value"]
        w.findings["coarse_test_needed"] = finding(True, value=value, need=need)
    if disagrees := failed(w.findings, "wrong_gradient"):
        followed = "the value" if scheme.adjusted else "the gradient"
        w.findings["wrong_gradient"].quoted.update(method=scheme.name, followed=followed)
    for name in ("wall",) if disagrees else ("jump", "wall"):
        if failed(w.findings, name) and not scheme.adjusted:
            w.findings["gradient_alone"] = finding(True, method=scheme.name, reason=NOTES[name])
    if not scheme.loops:  # Only a trajectory reaches such tails.
        w.findings["heavy_tails"] = w.findings["no_kurtosis"]


def _may_anchor(w: EagerWarmUp) -> bool:
    return w.problem.layout.bounds is not None and w.problem.settings.may_anchor


def _may_fold(w: EagerWarmUp) -> bool:
    """Only a Metropolis test sees the fold's walls."""
    tuning = w.state.tuning
    is_open = tuning.scheme.adjusted and not (tuning.fold or tuning.periods or w.will_warn)
    return is_open and w.problem.settings.may_temper


def _has_one_mode(w: EagerWarmUp) -> bool:
    return not w.modes.separate


def _is_curved(w: EagerWarmUp) -> bool:
    return method.is_curved(w.problem, w.state, w.findings)


def _needs_settling(w: WarmUp) -> bool:
    return w.needs_settling


def _has_a_biased_method(w: EagerWarmUp) -> bool:
    named = w.problem.settings.scheme
    return w.needs_settling and named is not None and not named.adjusted


def _needs_a_ladder(w: EagerWarmUp) -> bool:
    return bool(w.why_temper or (w.modes.separate and w.problem.settings.may_temper))


class Phase(NamedTuple):
    """A part of the warm-up. The bar shows its name."""

    name: str
    run: Callable[[Foreign], None]
    only_if: Callable[[Foreign], bool] = lambda _: True
    traceable: bool = False


PHASES = (
    Phase("finding the mass", _find_the_mass, traceable=True),
    Phase("anchoring the bounds", _anchor_the_bounds, only_if=_may_anchor),
    Phase("starting the chains", _start_the_chains, traceable=True),
    Phase("weighing the rounding", _weigh_the_rounding),
    Phase("bringing the chains in", _bring_the_chains_in),
    Phase("looking for other modes", _look_for_modes),
    Phase("folding the copies", _fold_the_copies, only_if=_may_fold),
    Phase("checking the target", _check_the_target),
    Phase("choosing the method and its step", _choose_the_method, only_if=_has_one_mode),
    Phase("folding slow copies", _fold_slow_copies, only_if=_may_fold),
    Phase("giving up the map", _give_up_the_map, only_if=_is_curved),
    Phase("settling", _settle, only_if=_needs_settling, traceable=True),
    Phase("meeting the tolerance", _meet_the_tolerance, only_if=_has_a_biased_method),
    Phase("trying distant modes", _try_the_candidates, only_if=_needs_settling),
    Phase("building the ladder", _build_the_ladder, only_if=_needs_a_ladder),
    Phase("checking the chains", _check_the_chains, traceable=True),
    Phase("checking the method", _check_the_method),
)


def run_phases(warm_up: WarmUp, announce: Callable[[int], object] = lambda _: None) -> None:
    """Run each phase that applies, and `announce` its place in the list first."""
    on_host = isinstance(warm_up, EagerWarmUp)
    for place, phase in enumerate(PHASES):
        if (on_host or phase.traceable) and phase.only_if(warm_up):
            announce(place)
            phase.run(warm_up)
