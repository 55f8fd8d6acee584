"""The findings of a traced call, as its `Result` keeps them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jax_plmc._findings.table import ERRORS, Findings, finding, messages
from jax_plmc._space import Layout
from jax_plmc._types import Numbers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Record:
    """All findings in one array, which compiles much faster than many."""

    numbers: Numbers  # Each finding's flag, and then what it quotes.
    names: tuple[tuple[str, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, findings: Findings) -> "Record":
        """Pack findings."""
        numbers = [n for flag, quoted in findings.values() for n in (flag, *quoted.values())]
        names = tuple((name, *found.quoted) for name, found in findings.items())
        return cls(jnp.array(numbers, float), names)

    def reasons(self, layout: Layout) -> list[str]:
        """Return why the call did not converge. An error accounts for all that follows it."""
        values = np.asarray(self.numbers).tolist()
        numbers = (int(n) if n.is_integer() else n for n in values)
        findings = {
            name: finding(bool(next(numbers)), **{key: next(numbers) for key in keys})
            for name, *keys in self.names
        }
        return messages(findings, layout, ERRORS)[:1] or messages(findings, layout)
