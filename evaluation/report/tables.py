"""The report's tables. Each function gives those of one section, whether or not they have any cells."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from evaluation.records import LEVELS
from evaluation.report.frontier import Frontier
from evaluation.report.results import Results
from evaluation.report.table import Column, Table
from evaluation.report.wording import fraction, nominal, percent
from evaluation.statistics.intervals import Estimate


def filled(tables: Iterable[Table]) -> Iterator[Table]:
    """The tables without their empty rows and columns, and none that is empty throughout."""
    for table in tables:
        columns = [column for column in table.columns if any(arm in column.cells for arm in table.arms)]
        if arms := [arm for arm in table.arms if any(arm in column.cells for column in columns)]:
            yield replace(table, arms=arms, columns=columns)


def frontier_tables(results: Results, frontier: Frontier) -> Iterator[Table]:
    columns = [
        Column(frontier.power_name, frontier.power, frontier.show_power),
        Column(f"bias in {results.lead}", frontier.bias, flagged=frontier.biased),
    ]
    remarks = {
        "budget": {arm: frontier.fit(arm) for arm in frontier.arms},
        "standing": {arm: frontier.standing(arm) for arm in frontier.arms},
    }
    caption = (
        "Best detected first. Shaded: measurably biased, by a test that weighs each prompt by its own noise "
        "and so can disagree with the interval. Beaten within noise: the intervals overlap."
    )
    yield Table("frontier", "Standings", caption, frontier.ranked(frontier.arms), columns, remarks)


def quality_tables(results: Results) -> Iterator[Table]:
    corpus = [Column(f"corpus {m}", results.get("corpus", m)) for m in results.seen("corpus", "metric")]
    columns = [*_per_metric(results, "mean"), *corpus]
    yield Table("quality", "Quality of one answer", "The mean over all answers.", results.arms, columns)
    columns = [
        replace(column, flagged=[arm for arm, s in column.cells.items() if s.low > 0 or s.high < 0])
        for column in _per_metric(results, "shift")
    ]
    caption = "Paired by prompt. Shaded: the interval excludes 0, as about 1 in 20 do by chance."
    yield Table("shift", "Shift from no watermark", caption, results.arms, columns, folded=True)
    caption, columns = "The standard deviation over all answers.", _per_metric(results, "std")
    yield Table("spread", "Spread of one answer", caption, results.arms, columns, folded=True)


def bias_tables(results: Results, frontier: Frontier) -> Iterator[Table]:
    caption = "Only the excess over none-repeat is due to a watermark."
    yield Table("delta", "Δ", caption, results.arms, _per_metric(results, "delta"))
    caption, columns = "1 is what noise alone gives.", _per_metric(results, "delta_ratio")
    yield Table("delta-ratio", "Δ over the floor", caption, results.arms, columns, folded=True)
    p_values = {arm: Estimate(p, frontier.bias[arm].n) for arm, p in frontier.bias_p.items()}
    test = Column(f"p, {results.lead}", p_values, _p_value, frontier.biased)
    caption = "The root mean square gap, less its noise. The p-values are adjusted for the number of arms."
    yield Table("bias", "Bias", caption, results.arms, [*_per_metric(results, "bias"), test], folded=True)


def variety_tables(results: Results) -> Iterator[Table]:
    columns = [
        Column("distinct", results.get("distinct", "text"), percent),
        Column("Self-BLEU", results.get("mean", "self_bleu")),
        Column("key collisions", results.get("collision", "keys"), percent),
        Column("total variation", results.get("total_variation", "step"), fraction),
    ]
    caption = (
        "A high Self-BLEU means similar answers. A watermarked step collides if another answer to the prompt "
        "used its key. Total variation is how far a step moves the model's distribution."
    )
    yield Table("variety", "Variety among the answers to a prompt", caption, results.arms, columns)


def detection_tables(results: Results) -> Iterator[Table]:
    level, shaded = results.report.level, "Shaded: measurably above the nominal rate."
    for detector, name in _file_names(results.detectors).items():
        columns = [Column("AUC", results.get("auc", detector), fraction)]
        columns += [
            Column(f"TPR {nominal(x)}", results.get("tpr", detector, level=x), percent) for x in LEVELS
        ]
        columns += _false_positives(results, "fpr", detector)
        caption = f"At each nominal false-positive rate. FPR is measured on unwatermarked answers. {shaded}"
        yield Table(f"detection-{name}", f"The {detector} detector", caption, results.arms, columns)
        title, columns = f"FPR on human text, {detector}", _false_positives(results, "fpr_human", detector)
        yield Table(f"human-{name}", title, shaded, results.arms, columns, folded=True)
    columns = [
        Column(
            f"≤ {edge:.0f}", results.get("tpr_length", results.detector, level=level, tokens=edge), percent
        )
        for edge in sorted(results.seen("tpr_length", "tokens"))
    ]
    caption = f"The {results.detector} detector at {nominal(level)} FPR. Each bin starts where the last ends."
    yield Table("length", "TPR by length in tokens", caption, results.arms, columns, folded=True)
    columns = [
        Column("tokenize differently", results.get("share", "retokenized"), percent),
        Column("TPR on ids", results.get("tpr_ids", "exact", level=level), percent),
    ]
    caption = "Detectors tokenize an answer's text again, and do not always get the ids that the model drew."
    yield Table("tokenizing", "Text against ids", caption, results.arms, columns, folded=True)


def attack_tables(results: Results) -> Iterator[Table]:
    def per_attack(stat: str, metric: str, level: float | None = None) -> list[Column]:
        show = percent if stat == "tpr" or metric == "changed" else fraction
        return [Column(a, results.get(stat, metric, attack=a, level=level), show) for a in results.attacks]

    arms, level = results.arms, results.report.level
    for detector, name in _file_names(results.detectors).items():
        title, caption = f"AUC under attack, {detector}", "Against unwatermarked answers, attacked alike."
        folded = detector != results.detector
        yield Table(f"attack-auc-{name}", title, caption, arms, per_attack("auc", detector), folded=folded)
        title, caption = f"TPR under attack, {detector}", f"At {nominal(level)} FPR."
        yield Table(
            f"attack-tpr-{name}", title, caption, arms, per_attack("tpr", detector, level), folded=True
        )
    for effect, title in (
        ("changed", "Share of tokens changed"),
        ("similarity", "Similarity to the original"),
    ):
        columns = per_attack("attack", effect)
        yield Table(f"attack-{effect}", title, "The mean over attacked answers.", arms, columns, folded=True)


def calibration_tables(results: Results) -> Iterator[Table]:
    labels = {"_own": "this secret", "": "others: mean", "_min": "least", "_max": "most", "_std": "deviation"}
    labels["_rank"] = "others below this"
    for level in LEVELS:
        columns = [
            Column(label, results.get(f"fpr_secrets{end}", "exact", level=level), percent)
            for end, label in labels.items()
        ]
        title = f"FPR over secrets at a nominal {nominal(level)}"
        caption = "The exact detector, on the same unwatermarked answers. In the last column ties count half."
        folded = level != results.report.level
        yield Table(f"calibration-{level:g}", title, caption, results.arms, columns, folded=folded)


def _per_metric(results: Results, stat: str) -> list[Column]:
    return [Column(metric, results.get(stat, metric)) for metric in results.metrics]


def _false_positives(results: Results, stat: str, detector: str) -> list[Column]:
    rates = {level: results.get(stat, detector, level=level) for level in LEVELS}
    return [
        Column(f"FPR {nominal(level)}", found, percent, [arm for arm in found if found[arm].low > level])
        for level, found in rates.items()
    ]


def _p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def _file_names(detectors: list[str]) -> dict[str, str]:
    """A name that is unsafe in a path is replaced by a number."""
    return {d: d if re.fullmatch(r"[a-z][a-z0-9_-]{0,40}", d) else str(i) for i, d in enumerate(detectors, 1)}
