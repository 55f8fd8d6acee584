"""What `sample` keeps in a checkpoint, and under which names. docs/checkpoints.md has the schema.

The names here are the files', and must stay as they are when a field in the code is renamed.
"""

import dataclasses
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jax_plmc._adapt import AMPLE_ESS
from jax_plmc._engine import Chains, Job
from jax_plmc._sample.options import Request
from jax_plmc._sample.problem import Problem
from jax_plmc._space import Anchors, Basis, Coupling, Exchange, Fold, Geometry, Maps, Simplex, Turn
from jax_plmc._storage import digest, header_of, identity_of, read, refusal, write
from jax_plmc._tracing import freeze
from jax_plmc._types import Json, Numbers, PyTree
from jax_plmc.kernels import (
    OWN,
    PROJECTED_LM,
    PROJECTED_MALT,
    TEMPERED,
    Circles,
    Ladder,
    Mixture,
    Product,
    Rungs,
    Stepper,
    Traffic,
    Trajectory,
    Tuning,
    ula,
)

_WARM_UP = "warmup.npz"
_STATE = "state.npz"

_ARRAYS: dict[type, tuple[str, ...]] = {
    Geometry: ("centre", "scale", "axes", "stretches"),
    Coupling: ("origin", "scores", "reach", "floor", "rates", "prior", "likelihood", "slopes"),
    Basis: ("origin", "vectors", "inverse"),
    Exchange: ("units", "signs", "centres", "weights", "shares"),
    Simplex: ("entries", "pivot"),
    Turn: ("entries", "projection", "stiffness"),
    Trajectory: ("num_leapfrogs", "step_range", "friction"),
    Ladder: ("betas", "step_factors", "offsets", "reference", "trajectory"),
    Mixture: (
        *("log_weights", "means", "roots", "inverse_roots", "log_volumes"),
        *("product", "degrees", "circles"),
    ),
    Circles: ("periods", "means", "widths"),
    Product: ("log_weights", "means", "widths"),
    Rungs: ("y", "rising", "parity", "traffic"),
    Traffic: ("swapped", "accepted", "upward", "downward", "round_trips"),
}
"""The parts of each kind of value. An array's name is its path, as in `rungs.traffic.upward`."""

_NESTED = {
    "reference": Mixture,
    "trajectory": Trajectory,
    "product": Product,
    "circles": Circles,
    "traffic": Traffic,
    "shares": Simplex,
}
_FIELDS = {"reach": "knots"}  # Those that the code has renamed.
_MAPS = {Coupling: "coupling.", Basis: "basis."}  # In their order, and one of each kind at most.
_SYMMETRIES = {"exchange": Exchange, "turn": Turn}
_PARAMETERS = {PROJECTED_MALT.name: Trajectory, TEMPERED.name: Ladder}


class Tuned(NamedTuple):
    """The warm-up's choices and chains, in flat arrays."""

    tuning: Tuning
    positions: Numbers
    rungs: Rungs | None
    bias: float
    autocorrelation_time: float  # In steps, for the slowest feature,
    entry_time: float  # and for the slowest entry.
    max_steps: int  # In gradients.
    settled: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    gradients: int
    anchors: Anchors  # Of the bounds, in whose free variables all the arrays are.
    affordable_ess: float
    affordable_draws: float  # Of all chains together.
    format_1: bool = False  # That format had no further rounds,
    keeps_its_ball: bool = False  # and none before format 8 ran again with a wider ball.


class Lengths(NamedTuple):
    """Of one round of the run."""

    burn_in: int
    num_draws: int
    thin: int

    @property
    def num_steps(self) -> int:
        return self.burn_in + self.num_draws * self.thin


def save_warm_up(folder: Path, problem: Problem, tuned: Tuned) -> None:
    """Write `warmup.npz`."""
    tuning = tuned.tuning
    facts = {
        "scheme": tuning.scheme.name,
        "numbers": [float(tuning.step_size), float(tuning.gamma), float(tuning.theta)],
        "bias": tuned.bias,
        "autocorrelation_time": tuned.autocorrelation_time,
        "entry_time": tuned.entry_time,
        "max_steps": tuned.max_steps,
        "settled": tuned.settled,
        "doubts": tuned.warnings,
        "notes": tuned.notes,
        "gradients": tuned.gradients,
        "anchors": tuned.anchors,
        "affordable_ess": tuned.affordable_ess,
        "affordable_draws": tuned.affordable_draws,
        "format_1": tuned.format_1,
    }
    if tuning.fold:
        kinds = {kind: name for name, kind in _SYMMETRIES.items()}
        facts["fold"] = [kinds[type(part)] for part in tuning.fold.parts]
    geometry = tuning.geometry
    arrays = {
        "positions": tuned.positions,
        **_named("", Geometry(geometry.centre) if geometry.is_operator else geometry),
        **_named("parameters.", tuning.parameters),
        **_named("rungs.", tuned.rungs),
    }
    for part in tuning.maps.parts:
        arrays |= _named(_MAPS[type(part)], part)
    for number, part in enumerate(tuning.fold.parts):
        arrays |= _named(f"fold.{number}.", part)
    write(folder / _WARM_UP, _identity(problem), facts, arrays)


def load_warm_up(folder: Path, problem: Problem) -> Tuned | None:
    """Read `warmup.npz`, if it is there. What an earlier format lacks gets its meaning of then."""
    path = folder / _WARM_UP
    if not problem.placement.agree(path.exists())[0]:
        if (folder / _STATE).exists():
            raise refusal(path, "has no warm-up: it comes from run, not from sample")
        return None
    identity = _identity(problem)
    first_scheme = (problem.settings.scheme or PROJECTED_LM).name  # The default in format 1.
    facts, arrays = read(path, identity, in_format_1=identity | {"method": first_scheme})

    scheme = facts.get("scheme", first_scheme)
    geometry = _built("", Geometry, arrays)
    if geometry.scale is None:  # The user's operator, which is a function.
        geometry = geometry._replace(scale=problem.given.scale)
    elif geometry.scale.ndim == 2:
        geometry = Geometry.of_matrix(geometry.centre, geometry.scale)
    step_size, gamma, theta = facts["numbers"]
    parameters = None
    if scheme in _PARAMETERS:
        parameters = _built("parameters.", _PARAMETERS[scheme], arrays)
    parts = (_built(prefix, kind, arrays) for kind, prefix in _MAPS.items())
    maps = Maps(tuple(part for part in parts if part is not None))
    kinds = enumerate(facts.get("fold", ()))
    fold = Fold(tuple(_built(f"fold.{i}.", _SYMMETRIES[kind], arrays) for i, kind in kinds))
    return Tuned(
        tuning=Tuning(OWN[scheme], geometry, step_size, gamma, theta, parameters, maps, fold=fold),
        positions=arrays["positions"],
        rungs=_built("rungs.", Rungs, arrays),
        bias=facts["bias"],
        autocorrelation_time=facts["autocorrelation_time"],
        entry_time=facts.get("entry_time", facts["autocorrelation_time"]),
        max_steps=facts["max_steps"],
        settled=facts["settled"],
        warnings=tuple(facts["doubts"]),
        notes=tuple(facts.get("notes", ())),
        gradients=facts.get("gradients", 0),
        anchors=tuple(map(tuple, facts.get("anchors", ()))),
        affordable_ess=facts.get("affordable_ess", AMPLE_ESS),
        affordable_draws=facts.get("affordable_draws", sys.maxsize),
        format_1=facts.get("format_1", True),
        keeps_its_ball=header_of(path)["format_version"] < 8,
    )


def has_warm_up(folder: Path | None) -> bool:
    """Whether a round began with a warm-up of its own."""
    return folder is not None and (folder / _WARM_UP).exists()


def stored_lengths(request: Request) -> Lengths | None:
    """Return the lengths of the round that the request's folder holds, if it asked for the same.

    Today's rules may plan others. A round that was asked for differently must be planned anew, and
    is refused if that changes its lengths.
    """
    if request.folder is None:
        return None
    header = header_of(request.folder / _STATE)
    try:
        settings = header["settings"]
        draws = (settings["num_steps"] - settings["burn_in"]) // settings["thin"]
        lengths = Lengths(settings["burn_in"], draws, settings["thin"])
        asked = header["facts"].get("asked")
    except (TypeError, KeyError, ZeroDivisionError):  # Opening it will say what is wrong.
        return None
    return lengths if asked in (None, request.asked._asdict()) else None


def could_have_been_asked(lengths: Lengths, request: Request) -> bool:
    """Whether a first round has the lengths that the user has set. Old files tell no more."""
    asked = request.asked
    same_draws = asked.num_draws in (None, 0, lengths.num_draws)
    return same_draws and asked.thin in (None, lengths.thin) and asked.burn_in <= lengths.burn_in


def _named(prefix: str, value: PyTree) -> dict[str, Numbers]:
    """Return a value's arrays under their names. A part that is None has none."""
    arrays: dict[str, Numbers] = {}
    for name in () if value is None else _ARRAYS[type(value)]:
        part = getattr(value, _FIELDS.get(name, name))
        if name in _NESTED:
            arrays |= _named(f"{prefix}{name}.", part)
        elif part is not None:
            arrays[prefix + name] = part
    return arrays


def _built(prefix: str, kind: type, arrays: Mapping[str, np.ndarray]) -> PyTree:
    """Undo `_named`."""
    if not any(name.startswith(prefix) for name in arrays):
        return None
    parts = {
        _FIELDS.get(name, name): _built(f"{prefix}{name}.", _NESTED[name], arrays)
        if name in _NESTED
        else arrays.get(prefix + name)
        for name in _ARRAYS[kind]
    }
    return kind(**parts)


def _identity(problem: Problem) -> dict[str, Json]:
    """Return all that decides the warm-up's outcome."""
    kernel = ula(problem.function, 1.0, args=problem.args)
    geometry = Geometry(scale=problem.given.scale if problem.given.is_operator else None)
    stepper = Stepper(kernel.scheme, geometry, 1.0, energy=problem.source)
    job = Job(problem.key, stepper, problem.observables, problem.layout, Chains(problem.starts), 1)
    described = identity_of(job, kernel, on_device=problem.target.energy)
    identity = {name: value for name, value in described.items() if "observables" not in name}
    for field in dataclasses.fields(problem.settings):
        value = getattr(problem.settings, field.name)
        plain = value is None or isinstance(value, str | int | float)
        identity[field.name] = value if plain else digest(jax.device_get(freeze(value)))
    return identity
