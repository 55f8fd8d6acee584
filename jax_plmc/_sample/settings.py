"""What the user asked of the warm-up, checked."""

import dataclasses
from typing import Any

from jax_plmc._checks import count, number
from jax_plmc.kernels import PLMC, PROJECTED_LM, PROJECTED_MALA, Scheme

METHODS = {scheme.name: scheme for scheme in (PROJECTED_LM, PLMC, PROJECTED_MALA)}


@dataclasses.dataclass
class Settings:
    """The options of `warmup`. What is None is left to the warm-up."""

    method: str = "projected_lm"
    tolerance: float = 0.02
    max_steps: int | None = None
    step_size: float | None = None
    gamma: float | None = None
    theta: float | None = None
    centre: Any = None
    preconditioner: Any = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(
                f"method must be one of {', '.join(METHODS)}; got method={self.method!r}."
            )
        if self.kind not in (None, "diagonal", "dense"):
            raise ValueError(
                f'preconditioner must be "diagonal", "dense" or an array; got {self.kind!r}.'
            )
        self.tolerance = number("tolerance", self.tolerance, finite=False)
        if self.max_steps is not None:
            self.max_steps = count("max_steps", self.max_steps)
        for name, least in (("step_size", None), ("gamma", 1), ("theta", None)):
            if getattr(self, name) is not None:
                setattr(self, name, number(name, getattr(self, name), at_least=least))

    @property
    def scheme(self) -> Scheme:
        return METHODS[self.method]

    @property
    def kind(self) -> str | None:
        """The kind of preconditioner to fit, if the user named one."""
        return self.preconditioner if isinstance(self.preconditioner, str) else None

    @property
    def scale(self) -> Any:
        """The preconditioner itself, if the user gave one."""
        return None if self.kind else self.preconditioner
