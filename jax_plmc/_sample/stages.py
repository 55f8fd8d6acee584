"""The stages of an eager warm-up, in order."""

import numpy as np

from jax_plmc import _adapt
from jax_plmc._adapt import AMPLE_ESS, Limits, Setup
from jax_plmc._engine import explaining_errors, single_blas
from jax_plmc._findings import (
    NOTES,
    Findings,
    check_smoothness,
    check_tails,
    failed,
    finding,
    messages,
    refuse,
)
from jax_plmc._modes import Modes, Scouts, look_among_chains, look_for_modes, temper, try_candidates
from jax_plmc._noise import seed_from
from jax_plmc._run import progress_bar
from jax_plmc._sample.chains import HostChains
from jax_plmc._sample.method import Choice, choose, curved, finish
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.saved import Tuned
from jax_plmc._space import Geometry
from jax_plmc._types import Foreign, Scalar

_ANCHORINGS = 4  # Each gains three digits or more.
_PATIENCE = 4  # Times the effort that counts as cheap, before a run keeps fewer draws.


@np.errstate(all="ignore")  # Probing far from the mass overflows by design; all is checked.
def tune(problem: Problem, progress: bool | None) -> Tuned:
    """Warm up, with a bar."""
    before, show = problem.target.gradients, problem.placement.leads and progress
    with progress_bar(show, "warm-up", None, leave=False) as bar, single_blas, explaining_errors():
        stages = _stages(problem, bar, refresh=bool(progress))
    return _tuned(*stages, before)


def _stages(
    problem: Problem, bar: Foreign, refresh: bool
) -> tuple[Problem, Setup, Choice, Findings, list[str]]:
    def stage(name: str) -> None:
        bar.set_description(f"warm-up: {name}", refresh=refresh)

    settings, rng = problem.settings, np.random.default_rng(seed_from(problem.key, 2))
    stage("finding the mass")
    problem, geometry = _find_mass(problem, rng)
    # Nothing that the user has fixed binds the chains on their way there, and they have no ball.
    target, limits = problem.target, problem.limits(dense=False)
    free = Limits(*limits[:3], gamma=1.0)
    setup = Setup(target, HostChains(problem, rng, bar.update), rng, problem.distinct_starts, free)
    state = _adapt.arrive(setup, _adapt.start_chains(setup, geometry, problem.warm_up_chains)[0])

    stage("looking for other modes")
    setup = setup._replace(limits=free._replace(coupling=limits.coupling))
    scouts = Scouts(setup, problem.prior, thorough=bool(settings.tempering))
    state, modes = look_for_modes(scouts, state, settings.may_temper)
    plain = _adapt.uncoupled(setup, state)
    geometry = plain.tuning.geometry
    found, gamma = check_tails(rng, target, geometry)
    refuse(found, problem.layout)
    found |= {} if modes.separate else check_smoothness(rng, target, geometry, plain.chains.cloud)
    futile = not modes.separate and bool(failed(found, "noisy", "heavy_tails"))
    setup = setup._replace(limits=problem.limits(geometry.dense, futile))
    scouts.setup = setup
    choice = Choice(_adapt.with_gamma(setup, plain if futile else state, gamma))

    if not modes.separate:
        stage("choosing the method and its step")
        choice = choose(problem, setup, choice.state, found, bool(modes.candidates))
        modes = Modes() if futile else look_among_chains(setup, choice.state, modes)
    for_ladder = "asked" if settings.tempering else None
    if curved(problem, choice, found):  # Any map has failed to straighten it.
        choice = choice._replace(state=_adapt.uncoupled(setup, choice.state))
        for_ladder = for_ladder or "the target is curved"
    if not modes.separate and (modes.candidates or not for_ladder):
        stage("settling")
        choice = finish(problem, setup, choice)
        modes = try_candidates(setup, choice.state, modes)
    census = f"modes: {max(len(modes.separate), 1)} found"
    if modes.separate and settings.may_temper:
        for_ladder = "the target has separate modes"
    if for_ladder:
        stage("building the ladder")
        state, census, of_ladder = temper(scouts, choice.state, modes.separate)
        choice = Choice(state, for_ladder)
        found |= of_ladder
    notes = [f"method: {choice.state.tuning.scheme.name}, as {choice.reason}"]
    notes += [census, f"search for modes: {scouts.covered}"]
    return problem, setup, choice, found | _verdict(problem, choice, modes, found), notes


def _find_mass(problem: Problem, rng: np.random.Generator) -> tuple[Problem, Geometry]:
    """Return a first fit, and the problem with anchors wherever that is too narrow to resolve."""
    layout = problem.layout
    geometry = _adapt.first_geometry(rng, problem.target, problem.distinct_starts)[0]
    for _ in range(_ANCHORINGS):
        bounds = problem.layout.bounds
        if bounds is None or not problem.settings.may_anchor:
            break
        centre = geometry.centre.astype(layout.dtype)
        x = bounds.forward(centre)
        widths = np.maximum(geometry.scale * bounds.slopes(centre), np.abs(np.spacing(x)))
        if (anchored := bounds.anchored(x, widths)) == bounds:
            break
        problem = problem.anchored(anchored.anchors)
        geometry = _adapt.first_geometry(rng, problem.target, anchored.backward(x[None]))[0]
    return problem, geometry


def _verdict(problem: Problem, choice: Choice, modes: Modes, found: Findings) -> Findings:
    """Check for what the chosen method cannot cope with."""
    settings, (tuning, chains, _, mixing, _) = problem.settings, choice.state
    bias, tolerance = choice.bias, settings.tolerance
    size = f"about {bias:.2g} standard deviations" if bias < np.inf else "unbounded"
    remedy = "Lower step_size" if settings.step_size else "Raise max_steps or tolerance"
    verdict = {
        "unsettled": finding(~mixing.settled & (chains.rungs is None), steps=chains.steps),
        "biased": finding(bias > tolerance, size=size, tolerance=tolerance, remedy=remedy),
    }
    if modes.separate and chains.rungs is None:
        centres = np.array([mode.geometry.centre for mode in modes.separate])
        other = centres[np.linalg.norm(tuning.geometry.backward(centres), axis=1).argmax()]
        where = np.array2string(other, precision=3, threshold=6)
        verdict["another_mode"] = finding(True, where=where)
    for name in ("jump", "wall"):
        if failed(found, name) and not tuning.scheme.adjusted:
            verdict["gradient_alone"] = finding(True, method=tuning.scheme.name, reason=NOTES[name])
    if not tuning.scheme.loops:  # Only a trajectory reaches such tails.
        verdict["heavy_tails"] = found["no_kurtosis"]
    return verdict


def _tuned(
    problem: Problem,
    setup: Setup,
    choice: Choice,
    found: Findings,
    notes: list[str],
    before: Scalar,
) -> Tuned:
    (tuning, chains, _, mixing, _), layout = choice.state, problem.layout
    if tuning.geometry.dense:  # With the inverse that a checkpoint of it will get.
        tuning = tuning.but(geometry=Geometry.of_matrix(*tuning.geometry[:2]))
    if tuning.hubs:
        names = layout.entry_names()
        notes.append(f"coupling map, with the hubs {', '.join(names[i] for i in tuning.hubs)}")
    if not failed(found, "heavy_tails"):
        notes += messages({"no_kurtosis": found["no_kurtosis"]}, layout, NOTES)
    affordable = _adapt.affordable_ess(tuning, mixing, setup.limits.effort)
    return Tuned(
        tuning,
        tuning.placed(chains.x).astype(layout.dtype),
        chains.rungs,
        bias=choice.bias,
        autocorrelation_time=float(min(mixing.time, setup.limits.run_steps)),
        max_steps=setup.limits.run_steps,
        settled=bool(mixing.settled),
        warnings=tuple(messages(found, layout)),
        notes=tuple(notes),
        gradients=int(problem.target.gradients - before),
        affordable_ess=float(AMPLE_ESS if problem.settings.tempering else affordable),
        affordable_draws=float(_PATIENCE * setup.limits.effort / tuning.gradients),
        anchors=layout.bounds.anchors if layout.bounds else (),
    )
