"""What the statistics take and give. Every per-row frame has the columns `prompt_id` and `sample`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

BASELINE = "none"
FLOOR = "none-repeat"
LEVELS = (0.1, 0.05, 0.01, 0.001)

SUMMARY_SCHEMA = pa.schema(
    [
        ("arm", pa.string()),
        ("stat", pa.string()),
        ("metric", pa.string()),
        ("attack", pa.string()),
        ("level", pa.float64()),
        ("value", pa.float64()),
        ("low", pa.float64()),
        ("high", pa.float64()),
        ("n", pa.int64()),
        ("tokens", pa.int64()),
    ]
)


@dataclass(frozen=True)
class Detections:
    """One detector's verdicts under one attack. Frames hold `log10_p` and the text's length, `tokens`."""

    detector: str
    attack: str | None
    marked: pd.DataFrame
    unmarked: pd.DataFrame
    human: pd.DataFrame | None = None
    # False for an imported score that ranks texts (negated into `log10_p`) but is no p-value.
    calibrated: bool = True


@dataclass(frozen=True)
class ArmScores:
    """All per-row scores of one arm."""

    arm: str
    # One float column per metric; NaN where a text has no value, such as the perplexity of an empty one.
    metrics: pd.DataFrame
    # `text_hash`, `self_bleu`, `watermarked_steps`, `collided_steps`, `total_variation` (a mean per
    # watermarked step). All but the first may be absent or NaN.
    variety: pd.DataFrame | None = None
    # `retokenized`, `unfinished_reasoning`, and `log10_p_ids`: the exact detector on a text's ids.
    texts: pd.DataFrame | None = None
    # "bleu" or "chrf" -> the prompt id of each row, and its sufficient statistics [rows, k].
    corpus: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    # Read once, so that a large run holds one detector's rows at a time.
    detections: Iterable[Detections] = ()
    # Attack label -> `changed`, `similarity`.
    attacks: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    # The `exact` detector on unwatermarked texts: `secret` (0 is the run's own), `log10_p`.
    calibration: pd.DataFrame | None = None


@dataclass(frozen=True)
class Summary:
    """The aggregates of one arm or, concatenated, of a run."""

    # The columns of SUMMARY_SCHEMA.
    stats: pd.DataFrame
    # `arm`, `detector`, `fpr`, `tpr`: points of the ROC curve on untouched text.
    roc: pd.DataFrame
    # `arm`, `metric`, `value`: evenly spaced quantiles over each prompt's first sample, for the violins.
    quantiles: pd.DataFrame
