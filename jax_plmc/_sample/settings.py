"""What the user asked of the warm-up, checked."""

import dataclasses
from typing import Any

from jax_plmc._checks import count, number
from jax_plmc.kernels import PLMC, PROJECTED_LM, PROJECTED_MALA, PROJECTED_MALT, Scheme

METHODS = {s.name: s for s in (PROJECTED_LM, PLMC, PROJECTED_MALA, PROJECTED_MALT)}


@dataclasses.dataclass
class Settings:
    """The options of `warmup`. What is None is left to the warm-up."""

    method: str = "auto"
    tolerance: float = 0.02
    max_steps: int | None = None
    step_size: float | None = None
    gamma: float | None = None
    theta: float | None = None
    centre: Any = None
    preconditioner: Any = None
    tempering: bool | None = None

    def __post_init__(self) -> None:
        if self.method not in ("auto", *METHODS):
            raise ValueError(
                f"method must be one of auto, {', '.join(METHODS)}; got method={self.method!r}."
            )
        if self.kind not in (None, "diagonal", "low_rank", "dense"):
            raise ValueError(
                'preconditioner must be "diagonal", "low_rank", "dense" or an array; '
                f"got {self.kind!r}."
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

    @property
    def scheme(self) -> Scheme | None:
        """The scheme that the user chose. A step size with no method is one of `projected_lm`."""
        return METHODS.get(self.method, PROJECTED_LM if self.step_size else None)

    @property
    def may_temper(self) -> bool:
        free = self.scheme in (None, PROJECTED_MALT) and not self.step_size
        return free and self.tempering in (None, True)

    @property
    def may_anchor(self) -> bool:
        """Whether bounds may have anchors. A fixed centre or scale is of the plain logits."""
        return self.centre is None and self.scale is None

    @property
    def kind(self) -> str | None:
        """The kind of preconditioner to fit, if the user named one."""
        return self.preconditioner if isinstance(self.preconditioner, str) else None

    @property
    def scale(self) -> Any:
        """The preconditioner itself, if the user gave one."""
        return None if self.kind else self.preconditioner
