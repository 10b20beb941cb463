"""All the statistics of one arm."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from evaluation.bleu import Name, corpus_score
from evaluation.records import BASELINE, FLOOR, SUMMARY_SCHEMA, ArmScores, Summary
from evaluation.statistics.calibration import calibration_rows
from evaluation.statistics.detection import detection_rows, roc_points
from evaluation.statistics.intervals import Bootstrap
from evaluation.statistics.quality import comparison_rows, one_time_rows
from evaluation.statistics.rows import ByPrompt, Row, ordered
from evaluation.statistics.texts import rows_on_ids, share_rows
from evaluation.statistics.variety import variety_rows

QUANTILES = np.linspace(0, 1, 101)


def summarize_arm(arm: ArmScores, baseline: ArmScores, floor: ArmScores | None, seed: int) -> Summary:
    """Summarize `arm`. Only `metrics` is read of the unwatermarked `baseline` and of its repeat, `floor`."""
    bootstrap = Bootstrap(seed)
    metrics = ordered(arm.metrics)
    names = [name for name in metrics.columns if name not in ("prompt_id", "sample")]

    rows = list(_metric_rows(arm.arm, metrics, names, baseline, floor, bootstrap))
    for name, (prompt_ids, statistics) in arm.corpus.items():
        if len(prompt_ids):
            sums = pd.DataFrame(statistics).groupby(prompt_ids).sum().to_numpy()
            sums = sums.astype(np.result_type(sums, np.int64))
            corpus = bootstrap.of_sums(partial(corpus_score, cast(Name, name)), sums, len(prompt_ids))
            rows.append(Row("corpus", name, corpus))
    if arm.variety is not None:
        rows += variety_rows(arm.variety, bootstrap)
    if arm.texts is not None:
        rows += share_rows(arm.texts)

    roc = []
    for found in arm.detections:
        rows += detection_rows(found)
        rows += () if arm.texts is None else rows_on_ids(arm.texts, found)
        if found.attack is None:
            roc += [(arm.arm, found.detector, *point) for point in roc_points(found)]
    for label, effects in arm.attacks.items():
        effects = ordered(effects)
        for effect in ("changed", "similarity"):
            if values := ByPrompt.of(effects, effect):
                rows.append(Row("attack", effect, values.mean(bootstrap), label))
    if arm.calibration is not None:
        rows += calibration_rows(arm.calibration, bootstrap)

    first = metrics.drop_duplicates("prompt_id")
    quantiles = [
        (arm.arm, name, value)
        for name in names
        if (values := ByPrompt.of(first, name))
        for value in np.quantile(values.values, QUANTILES)
    ]
    stats = [{"arm": arm.arm, **vars(row), **asdict(row.estimate)} for row in rows]
    numbers = dict.fromkeys(("level", "value", "low", "high"), "float64") | {"n": "int64", "tokens": "Int64"}
    return Summary(
        pd.DataFrame(stats, columns=SUMMARY_SCHEMA.names).astype(numbers),
        pd.DataFrame(roc, columns=["arm", "detector", "fpr", "tpr"]).astype({"fpr": float, "tpr": float}),
        pd.DataFrame(quantiles, columns=["arm", "metric", "value"]).astype({"value": float}),
    )


def _metric_rows(
    arm: str,
    metrics: pd.DataFrame,
    names: list[str],
    baseline: ArmScores,
    floor: ArmScores | None,
    bootstrap: Bootstrap,
) -> Iterator[Row]:
    unmarked = ordered(baseline.metrics)
    repeat = None if floor is None or arm == FLOOR else ordered(floor.metrics)
    for name in names:
        if not (values := ByPrompt.of(metrics, name)):
            continue
        yield from one_time_rows(name, values, bootstrap)
        if arm != BASELINE:
            noise = None if repeat is None else ByPrompt.of(repeat, name)
            yield from comparison_rows(name, values, ByPrompt.of(unmarked, name), noise, bootstrap)
