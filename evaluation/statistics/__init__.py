"""From per-row scores to the summary, the comparisons and the gate. docs/statistics.md defines each."""

from evaluation.statistics.comparisons import compare
from evaluation.statistics.gate import Judgement, judge
from evaluation.statistics.summary import summarize_arm

__all__ = ["Judgement", "compare", "judge", "summarize_arm"]
