"""Per-answer scores grouped by prompt, and one row of the summary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from evaluation.statistics.intervals import Bootstrap, Estimate, rate


@dataclass(frozen=True)
class Row:
    stat: str
    metric: str
    estimate: Estimate
    attack: str | None = None
    level: float | None = None
    tokens: int | None = None


def ordered(frame: pd.DataFrame) -> pd.DataFrame:
    """Floating-point sums depend on the order of their terms, and the summary must not."""
    return frame.sort_values(["prompt_id", "sample"], ignore_index=True)


def floats(frame: pd.DataFrame, column: str) -> np.ndarray:
    """A column as floats: NaN where it is null, and throughout if it is absent."""
    if column not in frame:
        return np.full(len(frame), np.nan)
    return frame[column].to_numpy(dtype=np.float64, na_value=np.nan)


class ByPrompt:
    """The finite values of one column, grouped by prompt. Per-prompt arrays follow `ids`, which is sorted."""

    def __init__(self, prompt_ids: np.ndarray, values: np.ndarray) -> None:
        self.kept = np.isfinite(values)
        self.values = values[self.kept]
        self.index, self.ids = pd.factorize(prompt_ids[self.kept], sort=True)
        self.counts = np.bincount(self.index)

    @classmethod
    def of(cls, frame: pd.DataFrame, column: str) -> "ByPrompt":
        return cls(frame["prompt_id"].to_numpy(), floats(frame, column))

    def __len__(self) -> int:
        return len(self.values)

    def total(self, per_row: np.ndarray) -> np.ndarray:
        return np.bincount(self.index, weights=per_row, minlength=len(self.ids))

    @cached_property
    def means(self) -> np.ndarray:
        # Summed around the first value, so that equal answers have exactly that value as their mean.
        first = self.values[np.unique(self.index, return_index=True)[1]]
        return first + self.total(self.values - first[self.index]) / self.counts

    def central(self, power: int) -> np.ndarray:
        """Each prompt's sum of a power of the deviations from its mean."""
        return self.total((self.values - self.means[self.index]) ** power)

    def share(self, flags: np.ndarray) -> Estimate:
        return rate(self.total(flags), self.counts, len(self))

    def mean(self, bootstrap: Bootstrap) -> Estimate:
        if np.isin(self.values, (0.0, 1.0)).all():
            return self.share(self.values)
        return bootstrap.ratio(self.total(self.values), self.counts, len(self))
