"""An eager warm-up: its phases under a bar, and what it leaves for the run."""

import contextlib

import numpy as np

from jax_plmc._adapt import AMPLE_ESS
from jax_plmc._engine import explaining_errors, single_blas
from jax_plmc._findings import NOTES, failed, messages
from jax_plmc._modes import in_words
from jax_plmc._noise import seed_from
from jax_plmc._run import progress_bar
from jax_plmc._sample.phases import PHASES, EagerWarmUp, first_setup, run_phases
from jax_plmc._sample.problem import Problem
from jax_plmc._sample.saved import Tuned
from jax_plmc._space import Geometry


class _Bar:
    """It counts the phases, which differ too much in length to foretell the time that is left."""

    _FORMAT = "{desc} {bar} {n}/{total} phases [{elapsed}{postfix}]"

    def __init__(self, show: bool | None) -> None:
        options = {"bar_format": self._FORMAT, "miniters": 0, "leave": False}
        self._bar = progress_bar(show, "warm-up", len(PHASES), **options)
        self._at_once = bool(show)
        self._steps = 0

    def begin_phase(self, place: int) -> None:
        self._bar.update(place - self._bar.n)
        self._bar.set_description_str(f"warm-up: {PHASES[place].name}", self._at_once)

    def add_steps(self, steps: int) -> None:
        self._steps += steps
        self._bar.set_postfix_str(f"{self._steps:,} steps", refresh=False)
        self._bar.update(0)

    def close(self) -> None:
        self._bar.close()


@np.errstate(all="ignore")  # Probing far from the mass overflows by design; all is checked.
def tune(problem: Problem, progress: bool | None) -> Tuned:
    """Warm up, with a bar."""
    spent_before = problem.target.gradients
    rng = np.random.default_rng(seed_from(problem.key, 2))
    bar = _Bar(problem.placement.leads and progress)
    with contextlib.closing(bar), single_blas, explaining_errors():
        setup = first_setup(problem, rng, bar.add_steps)
        warm_up = EagerWarmUp(setup, problem.warm_up_chains, problem=problem, report=bar.add_steps)
        run_phases(warm_up, bar.begin_phase)
    return _tuned(warm_up, int(warm_up.problem.target.gradients - spent_before))


def _tuned(warm_up: EagerWarmUp, gradients: int) -> Tuned:
    layout = warm_up.problem.layout
    budget = warm_up.setup.budget
    state = warm_up.state
    tuning = state.tuning
    if tuning.geometry.dense:  # With the inverse that a checkpoint of it will get.
        geometry = Geometry.of_matrix(tuning.geometry.centre, tuning.geometry.scale)
        tuning = tuning.but(geometry=geometry)
    ess = budget.affordable_ess(state.mixing.time * tuning.gradients)
    time = float(min(state.mixing.time, budget.run))
    return Tuned(
        tuning=tuning,
        positions=tuning.maps.forward(state.chains.x).astype(layout.dtype),
        rungs=state.chains.rungs,
        bias=warm_up.bias,
        autocorrelation_time=time,
        entry_time=float(min(state.mixing.entry_time, time)),
        max_steps=warm_up.problem.run_budget(budget, bool(state.mixing.settled)),
        settled=bool(state.mixing.settled),
        warnings=tuple(messages(warm_up.findings, layout, terms=warm_up.problem.terms)),
        notes=_notes(warm_up),
        gradients=gradients,
        anchors=layout.bounds.anchors if layout.bounds else (),
        affordable_ess=float(AMPLE_ESS if warm_up.problem.settings.tempering else ess),
        affordable_draws=float(budget.for_all_draws / tuning.gradients),
    )


def _notes(warm_up: EagerWarmUp) -> tuple[str, ...]:
    """Return the summary's lines on what was chosen, and why."""
    layout = warm_up.problem.layout
    terms = warm_up.problem.terms
    tuning = warm_up.state.tuning
    modes = max(len(warm_up.modes.separate), 1) * tuning.fold.copies
    notes = [
        f"method: {tuning.scheme.name}, as {warm_up.why_method}",
        warm_up.about_modes or f"modes: {modes:,.0f} found",
        f"search for modes: {warm_up.multistart.covered}",
    ]
    if tuning.fold:
        symmetries = in_words(tuning.fold, layout.entry_names(terms.labels))
        counted = "left out of that count" if warm_up.about_modes else "counted there"
        notes.insert(2, f"copies of a mode have equal weights, and are {counted}: {symmetries}")
    if warm_up.unweighed and not (warm_up.modes.separate or warm_up.about_modes):
        notes.append(f"{warm_up.unweighed} further minima were not weighed, to save time")
    if tuning.hubs:
        names = layout.entry_names(terms.labels)
        notes.append(f"coupling map, with the hubs {', '.join(names[i] for i in tuning.hubs)}")
    if not failed(warm_up.findings, "heavy_tails"):
        notes += messages({"no_kurtosis": warm_up.findings["no_kurtosis"]}, layout, NOTES, terms)
    return tuple(notes)
