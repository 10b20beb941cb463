"""The one table that the terminal shows."""

from evaluation.report.inputs import Report
from evaluation.report.results import ByArm, Results
from evaluation.report.wording import Format, fraction, nominal, number, percent


def headline(report: Report) -> tuple[list[str], list[list[str]]]:
    """The header and a row for each arm. Columns that no arm has are left out."""
    results, level = Results(report), report.level
    lead, detector = results.lead, results.detector
    columns: list[tuple[str, ByArm, Format]] = [
        (lead, results.get("mean", lead), number),
        ("Δ", results.get("delta", lead), number),
        ("Δ/floor", results.get("delta_ratio", lead), number),
        ("distinct", results.get("distinct", "text"), percent),
        ("AUC", results.get("auc", detector), fraction),
        (f"TPR@{nominal(level)}", results.get("tpr", detector, level=level), percent),
        ("FPR", results.get("fpr", detector, level=level), percent),
    ]
    if (attack := results.strongest_attack) is not None:
        columns.append((f"AUC {attack}", results.get("auc", detector, attack=attack), fraction))
    columns = [column for column in columns if column[1]]
    rows = [
        [arm, *(show(found[arm].value) if arm in found else "" for _, found, show in columns)]
        for arm in results.arms
    ]
    return ["arm", *(label for label, _, _ in columns)], rows
