"""Generated targets with independent truths, and a verdict on what `sample` makes of each."""

from conformance.cases import names
from conformance.judge import Verdict, judge

__all__ = ["Verdict", "judge", "names"]
