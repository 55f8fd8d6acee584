"""Generated targets with independent truths, and a verdict on what `sample` makes of each."""

from conformance.cases import names
from conformance.judge import Verdict, judge, judge_in_unchecked_float32

__all__ = ["Verdict", "judge", "judge_in_unchecked_float32", "names"]
