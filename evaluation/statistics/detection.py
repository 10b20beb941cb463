"""Detection rates at thresholds fixed beforehand, AUC and the ROC curve."""

from collections.abc import Iterator
from math import log10

import numpy as np
import pandas as pd

from evaluation.records import LEVELS, Detections
from evaluation.statistics.intervals import Estimate, share
from evaluation.statistics.rows import ByPrompt, Row, floats

SHORTEST_BIN = 8
ROC_THRESHOLDS = 60


def verdicts(frame: pd.DataFrame, calibrated: bool = True) -> ByPrompt:
    """`log10_p` by prompt. A text with no score counts as the least likely to be marked."""
    largest = np.finfo(np.float64).max
    log10_p = np.nan_to_num(floats(frame, "log10_p"), nan=0.0 if calibrated else largest)
    return ByPrompt(frame["prompt_id"].to_numpy(), log10_p)


def flagged(texts: ByPrompt, level: float) -> Estimate:
    return texts.share(texts.values <= log10(level))


def detection_rows(found: Detections) -> Iterator[Row]:
    marked, unmarked = verdicts(found.marked, found.calibrated), verdicts(found.unmarked, found.calibrated)
    if marked and unmarked:
        yield Row("auc", found.detector, _auc(marked, unmarked), found.attack)
    if not found.calibrated:
        return
    human = None if found.human is None else verdicts(found.human)
    for stat, texts in (("tpr", marked), ("fpr", unmarked), ("fpr_human", human)):
        if texts:
            for level in LEVELS:
                yield Row(stat, found.detector, flagged(texts, level), found.attack, level)
    if found.attack is None:
        edges = 2 ** np.ceil(np.log2(np.maximum(floats(found.marked, "tokens"), SHORTEST_BIN)))
        for edge in np.unique(edges[np.isfinite(edges)]):
            texts = verdicts(found.marked[edges == edge])
            for level in LEVELS:
                yield Row("tpr_length", found.detector, flagged(texts, level), level=level, tokens=int(edge))


def roc_points(found: Detections) -> list[tuple[float, float]]:
    """(FPR, TPR) at a subset of the exact curve's corners, dense on both a linear and a log axis."""
    marked, unmarked = (np.sort(verdicts(f, found.calibrated).values) for f in (found.marked, found.unmarked))
    if not len(marked) or not len(unmarked):
        return []
    ranks = np.r_[
        np.geomspace(1, len(unmarked), ROC_THRESHOLDS), np.linspace(1, len(unmarked), ROC_THRESHOLDS)
    ]
    thresholds = unmarked[ranks.round().astype(int) - 1]
    points = {(0.0, 0.0), (1.0, 1.0)}
    for side in ("left", "right"):
        fpr, tpr = (np.searchsorted(texts, thresholds, side) / len(texts) for texts in (unmarked, marked))
        points.update(zip(fpr.tolist(), tpr.tolist(), strict=True))
    return sorted(points)


def _auc(marked: ByPrompt, unmarked: ByPrompt) -> Estimate:
    """The chance that a marked text has a smaller p than an unmarked one, ties counting half."""
    pairs = len(marked) * len(unmarked)
    wins = marked.total(len(unmarked) - _smaller(unmarked.values, marked.values))
    losses = unmarked.total(_smaller(marked.values, unmarked.values))
    auc = float(wins.sum() / pairs)
    if min(len(marked.ids), len(unmarked.ids)) < 2:
        return Estimate(auc, len(marked))
    # Adding a prompt's marked and unmarked placements before squaring keeps them paired.
    ids = np.union1d(marked.ids, unmarked.ids)
    influence = np.zeros(len(ids))
    for side, placements in ((marked, wins), (unmarked, losses)):
        influence[np.searchsorted(ids, side.ids)] += placements / pairs - auc * side.counts / len(side)
    return share(auc, influence, len(marked))


def _smaller(others: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each value, how many of `others` are smaller, ties counting half."""
    others, (distinct, index) = np.sort(others), np.unique(values, return_inverse=True)
    return (np.searchsorted(others, distinct, "left") + np.searchsorted(others, distinct, "right"))[index] / 2
