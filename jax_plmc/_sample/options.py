"""What the user asked of the warm-up and of the run, checked."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_plmc._adapt import AMPLE_ESS, Aim
from jax_plmc._checks import count, flag, is_traced, number
from jax_plmc._engine import check_fits
from jax_plmc._findings import stretches_for
from jax_plmc._noise import MAX_STEPS
from jax_plmc._space import Layout
from jax_plmc._types import Position, Unchecked
from jax_plmc.kernels import PLMC, PROJECTED_LM, PROJECTED_MALA, PROJECTED_MALT, Scheme

METHODS = {s.name: s for s in (PROJECTED_LM, PLMC, PROJECTED_MALA, PROJECTED_MALT)}
MIN_ESS = 400
"""Below this effective sample size every run warns."""

_LEAST_DEFAULT = 2000  # The default `min_ess` gives way to this with no warning.
_DRAWS = 100
_FEWEST_DRAWS = 32
FEWEST_STEPS = 32
"""Of a run that keeps only moments, as others have so many draws."""

_STAND_INS = 2  # Draws that a run makes for its own checks, when none is to be kept.
_ENTRIES = 2**25
_EFFECTIVE_SHARE = 0.62  # Of the draws: more would take much more thinning.
_TOO_EFFECTIVE = 0.8  # For a larger share, the default number of draws is raised.


class _Default(int):
    """A default that gives way where a value that the user wrote would not."""


DEFAULT_ESS = _Default(AMPLE_ESS)


@dataclasses.dataclass
class Settings:
    """The options of `warmup`. What is None is left to the warm-up."""

    method: str = "auto"
    tolerance: float = 0.02
    max_steps: int | None = None
    step_size: float | None = None
    gamma: float | None = None
    theta: float | None = None
    centre: Position = None
    preconditioner: Unchecked = None
    tempering: bool | None = None

    def __post_init__(self) -> None:
        if self.method not in ("auto", *METHODS):
            raise ValueError(
                f"method must be one of auto, {', '.join(METHODS)}; got method={self.method!r}."
            )
        if self.kind not in (None, "diagonal", "low_rank", "dense"):
            raise ValueError(
                'preconditioner must be "diagonal", "low_rank", "dense", "coupling", an array or '
                f"an Operator; got {self.kind!r}."
            )
        if self.tempering not in (None, True, False):
            raise TypeError(f"tempering must be None, True or False; got {self.tempering!r}.")
        self.tolerance = number("tolerance", self.tolerance, finite=False)
        if self.max_steps is not None:
            self.max_steps = count("max_steps", self.max_steps)
        for name, least in (("step_size", None), ("gamma", 1), ("theta", None)):
            if getattr(self, name) is not None:
                setattr(self, name, number(name, getattr(self, name), at_least=least))
        if self.tempering and not self.may_temper:
            raise ValueError(
                "Tempering moves its rungs by projected_malt, each with a step of its own. Leave "
                "out method and step_size, or tempering=True."
            )

    def refuse_under_trace(self, **others: Unchecked) -> None:
        """Refuse what needs the host, with any other option that is not None."""
        asked = [name for name, value in others.items() if value is not None]
        if self.coupling:
            asked.append('preconditioner="coupling"')
        if self.tempering:
            asked.insert(0, "tempering=True")
        if asked:
            raise ValueError(
                f"{asked[0]} needs an eager call: it cannot be traced by jit or vmap. Leave it "
                "out, or make one call for each data set."
            )
        if self.scheme not in (None, PROJECTED_MALT):
            raise ValueError(
                f"{self.scheme.name} needs an eager call: under jit and vmap the method is the "
                'exact one. Leave out method and step_size, or pass method="projected_malt".'
            )

    @property
    def scheme(self) -> Scheme | None:
        """The scheme that the user chose. A step size with no method is one of `projected_lm`."""
        return METHODS.get(self.method, None if self.step_size is None else PROJECTED_LM)

    @property
    def asks_for_test(self) -> bool:
        """Whether only a method with a Metropolis test will do."""
        return bool(self.tempering or self.coupling or (self.scheme and self.scheme.adjusted))

    @property
    def may_temper(self) -> bool:
        free = self.scheme in (None, PROJECTED_MALT) and not self.step_size
        return free and self.tempering in (None, True)

    @property
    def may_anchor(self) -> bool:
        """Whether bounds may have anchors. A fixed centre or scale is of the plain logits."""
        return self.centre is None and self.scale is None

    @property
    def coupling(self) -> bool | None:
        """Whether to fit a coupling map, or None for where it pays."""
        if isinstance(self.preconditioner, str):
            return self.preconditioner == "coupling"
        fixed = self.preconditioner, self.centre, self.step_size, self.theta
        free = all(value is None for value in fixed) and self.scheme in (None, PROJECTED_MALT)
        return None if free else False

    @property
    def kind(self) -> str | None:
        """The kind of linear preconditioner to fit, if the user named one."""
        named = isinstance(self.preconditioner, str) and not self.coupling
        return self.preconditioner if named else None

    @property
    def scale(self) -> Unchecked:
        """The preconditioner itself, if the user gave one."""
        return None if isinstance(self.preconditioner, str) else self.preconditioner


class Asked(NamedTuple):
    """The lengths that the user has set, with None for a default. A checkpoint stores them."""

    num_draws: int | None = None
    min_ess: float | None = None
    thin: int | None = None
    burn_in: int = 0


class Request(NamedTuple):
    """What the user asked of the run, with the defaults filled in."""

    num_draws: int
    burn_in: int = 0
    thin: int | None = None
    min_ess: float = 0
    insist: bool = False  # Whether to warn if `min_ess` is not reached.
    folder: Path | None = None
    interval: float = 0
    progress: bool | None = None
    yields: bool = False  # Whether `min_ess` is the default, which gives way where it is costly.
    shortens: bool = False  # Whether `num_draws` does so too.
    raised: bool = False  # Whether `min_ess` has raised the default `num_draws`.
    asked: Asked = Asked()
    moments: int = 0  # As for a `Job`.

    @classmethod
    def of(
        cls,
        layout: Layout,
        chains: int,
        num_draws: int | None,
        min_ess: float,
        folder: Path | None,
        burn_in: int = 0,
        thin: int | None = None,
        checkpoint_interval: float = 10.0,
        progress: bool | None = None,
        moments: bool = False,
        **unknown: Unchecked,
    ) -> "Request":
        """Refuse all that `run` would, before the warm-up is paid for."""
        for name in unknown:
            raise TypeError(
                f"sample got the unknown option {name!r}. Its length is set by num_draws."
            )
        if is_traced(min_ess):
            raise TypeError("min_ess fixes a shape, so it must be static under jit and vmap.")
        asked = Asked(
            num_draws=None if num_draws is None else count("num_draws", num_draws, at_least=0),
            min_ess=None if isinstance(min_ess, _Default) else number("min_ess", min_ess),
            thin=None if thin is None else count("thin", thin),
            burn_in=count("burn_in", burn_in, at_least=0),
        )
        num_draws = asked.num_draws or _default_draws(layout, chains)
        raised = (
            asked.num_draws is None and (asked.min_ess or 0) > _TOO_EFFECTIVE * chains * num_draws
        )
        if raised:
            num_draws = math.ceil(float(min_ess) / _EFFECTIVE_SHARE / chains)
        stretches = int(flag("moments", moments))
        most_ess: float = chains * num_draws
        if asked.num_draws == 0:
            if asked.thin:
                raise ValueError("thin spaces the draws, but num_draws=0 keeps none. Leave it out.")
            num_draws, stretches, most_ess = _STAND_INS, stretches_for(chains), math.inf
        if asked.min_ess and asked.min_ess > most_ess:
            raise ValueError(
                f"min_ess={asked.min_ess:,.0f} is more than the {chains * num_draws:,} draws of "
                f"{chains:,} chains. Raise num_draws or num_chains, or leave num_draws out."
            )
        check_fits(layout, chains, num_draws)
        if (steps := asked.burn_in + num_draws * (asked.thin or 1)) > MAX_STEPS:
            raise ValueError(
                f"burn_in + num_draws × thin is {steps:,} steps, which passes the limit of "
                f"{MAX_STEPS:,}. Lower them, or take more chains."
            )
        reachable = asked.min_ess or min(float(min_ess), _EFFECTIVE_SHARE * most_ess)
        return cls(
            num_draws=num_draws,
            burn_in=asked.burn_in,
            thin=asked.thin,
            min_ess=reachable,
            insist=bool(asked.min_ess) or (reachable == min_ess and thin is None),
            folder=folder,
            interval=number("checkpoint_interval", checkpoint_interval, at_least=0),
            progress=progress,
            yields=not asked.min_ess,
            shortens=asked.num_draws is None and not (asked.thin or asked.min_ess),
            raised=raised and not asked.thin,
            asked=asked,
            moments=stretches,
        )

    @property
    def only_moments(self) -> bool:
        return self.asked.num_draws == 0

    @property
    def least_ess(self) -> float:
        """The effective sample size below which the run warns."""
        if not self.insist:
            return MIN_ESS
        return _LEAST_DEFAULT if self.yields else self.min_ess

    def aim(self, chains: int) -> Aim:
        """Return what the warm-up is to prepare for."""
        draws = FEWEST_STEPS if self.only_moments else self.num_draws * (self.thin or 1)
        is_default = self.yields and self.min_ess == AMPLE_ESS
        return Aim(chains, draws, None if is_default else self.min_ess)

    def within(self, affordable_ess: float) -> "Request":
        """Lower a default `min_ess` to what is affordable."""
        return self._replace(min_ess=min(self.min_ess, affordable_ess)) if self.yields else self

    def shortened(self, draws: float) -> "Request":
        """Lower a default `num_draws` towards so many."""
        fewer = math.ceil(np.clip(draws, _FEWEST_DRAWS, self.num_draws))
        return self._replace(num_draws=fewer) if self.shortens else self


def _default_draws(layout: Layout, chains: int) -> int:
    """Return fewer draws for a large position."""
    return int(np.clip(_ENTRIES // (chains * layout.dim), _FEWEST_DRAWS, _DRAWS))
