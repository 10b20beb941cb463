"""From a run's summary to findings in words, tables, figures and one HTML page."""

from evaluation.report.decision import key_figures
from evaluation.report.inputs import Example, Growth, Report
from evaluation.report.page import render
from evaluation.report.terminal import headline
from evaluation.report.verdicts import findings

__all__ = ["Example", "Growth", "Report", "findings", "headline", "key_figures", "render"]
