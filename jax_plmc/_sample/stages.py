"""The stages of an eager warm-up, in order."""

import numpy as np

from jax_plmc._adapt import (
    Setup,
    arrive,
    first_geometry,
    first_of_kind,
    first_tuning,
    look_at_tails,
    start_chains,
)
from jax_plmc._engine import explaining_errors, single_blas
from jax_plmc._findings import (
    MAX_ROUNDS,
    NOTES,
    Findings,
    check_smoothness,
    failed,
    finding,
    messages,
)
from jax_plmc._modes import Modes, look_among_chains, look_for_modes, temper, try_candidates
from jax_plmc._noise import seed_from
from jax_plmc._run import progress_bar
from jax_plmc._sample.chains import HostChains, started
from jax_plmc._sample.method import Choice, choose, finish
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.saved import Tuned
from jax_plmc._space import Geometry


@np.errstate(all="ignore")  # Probing far from the mass overflows by design; all is checked.
def tune(problem: Problem, progress: bool | None) -> Tuned:
    """The whole warm-up."""
    settings, before = problem.settings, problem.target.gradients
    rng, show = (
        np.random.default_rng(seed_from(problem.key, 2)),
        problem.placement.leads and progress,
    )
    with progress_bar(show, "warm-up", None, leave=False) as bar, single_blas, explaining_errors():

        def stage(name: str) -> None:
            bar.set_description(f"warm-up: {name}", refresh=bool(progress))

        stage("finding the mass")
        problem, geometry = _find_mass(problem, rng)
        free = Setup(
            problem.target,
            HostChains(problem, rng, bar.update),
            rng,
            problem.distinct_starts,
            problem.limits(False).freed(),
        )
        state = arrive(free, start_chains(free, geometry, problem.warm_up_chains)[0])
        stage("looking for other modes")
        state, modes = look_for_modes(free, state, settings.may_temper)
        state, found = look_at_tails(free, state, settings.gamma)
        if not modes.separate:
            found |= check_smoothness(rng, free.target, state.tuning.geometry, state.chains.cloud)
        # No number of steps would spare such a run its warning.
        futile = bool(failed(found, "noisy", "heavy_tails")) and not modes.separate
        setup, choice = (
            free._replace(limits=problem.limits(state.tuning.geometry.dense, futile)),
            Choice(state),
        )
        if not modes.separate:
            stage("choosing the method and its step")
            choice = choose(problem, setup, state, found, bool(modes.candidates))
            modes = Modes() if futile else look_among_chains(setup, choice.state, modes)
        if not modes.separate and (modes.candidates or not settings.tempering):
            stage("settling")
            choice = finish(problem, setup, choice)
            modes = try_candidates(setup, choice.state, modes)
        if settings.tempering or (modes.separate and settings.may_temper):
            stage("building the ladder")
            state, reason, of_ladder = temper(setup, choice.state, modes.separate)
            choice, found = Choice(state, reason), found | of_ladder
    found |= _verdict(problem, choice, modes, found)
    return _tuned(problem, setup, choice, found, int(problem.target.gradients - before))


def _find_mass(problem: Problem, rng: np.random.Generator) -> tuple[Problem, Geometry]:
    """Return a first fit, and the problem with anchors wherever that is too narrow to resolve."""
    layout = problem.layout
    unit = first_of_kind(Geometry(np.zeros(layout.dim), np.ones(layout.dim)), problem.settings.kind)
    job = problem.job(problem.key, first_tuning(unit), problem.distinct_starts[:1], 1, 0, 1)
    started(job, problem)  # The loop compiles meanwhile.
    geometry = first_geometry(rng, problem.target, problem.distinct_starts)[0]
    for _ in range(MAX_ROUNDS // 10):  # Each gains three digits or more.
        bounds = problem.layout.bounds
        if bounds is None or not problem.settings.may_anchor:
            break
        centre = geometry.centre.astype(layout.dtype)
        x = bounds.forward(centre)
        widths = np.maximum(geometry.scale * bounds.slopes(centre), np.abs(np.spacing(x)))
        if (anchored := bounds.anchored(x, widths)) == bounds:
            break
        problem = problem.anchored(anchored.anchors)
        geometry = first_geometry(rng, problem.target, anchored.backward(x[None]))[0]
    return problem, geometry


def _verdict(problem: Problem, choice: Choice, modes: Modes, found: Findings) -> Findings:
    """Check for what the chosen method cannot cope with."""
    settings, (tuning, chains, _, mixing, _) = problem.settings, choice.state
    verdict = {
        "unsettled": finding(~mixing.settled & (chains.rungs is None), steps=chains.steps),
        "biased": finding(
            choice.bias > settings.tolerance,
            size=f"about {choice.bias:.2g} standard deviations"
            if choice.bias < np.inf
            else "unbounded",
            tolerance=settings.tolerance,
            remedy="Lower step_size" if settings.step_size else "Raise max_steps or tolerance",
        ),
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
    problem: Problem, setup: Setup, choice: Choice, found: Findings, gradients: int
) -> Tuned:
    (tuning, chains, _, mixing, _), layout = choice.state, problem.layout
    if tuning.geometry.dense:  # With the inverse that a checkpoint of it will get.
        tuning = tuning.but(geometry=Geometry.of_matrix(*tuning.geometry[:2]))
    notes = [f"method: {tuning.scheme.name}, as {choice.reason}"]
    if not failed(found, "heavy_tails"):
        notes += messages({"no_kurtosis": found["no_kurtosis"]}, layout, NOTES)
    return Tuned(
        tuning,
        chains.x.astype(layout.dtype),
        chains.rungs,
        bias=choice.bias,
        autocorrelation_time=float(min(mixing.time, setup.limits.run_steps)),
        max_steps=setup.limits.run_steps,
        settled=bool(mixing.settled),
        warnings=tuple(messages(found, layout)),
        notes=tuple(notes),
        gradients=gradients,
        anchors=layout.bounds.anchors if layout.bounds else (),
    )
