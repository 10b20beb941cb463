"""From per-row scores to the rows of `summary.parquet`. docs/statistics.md defines each `stat`."""

from evaluation.statistics.summary import summarize_arm

__all__ = ["summarize_arm"]
