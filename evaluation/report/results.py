"""Look-up in the summary, and the choices that findings, tables and figures must share."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from statistics import fmean
from typing import Any, NamedTuple

from evaluation.records import BASELINE, FLOOR
from evaluation.report.inputs import Report
from evaluation.statistics.intervals import Estimate

ByArm = dict[str, Estimate]


class Key(NamedTuple):
    """What names a row within one arm."""

    stat: str
    metric: str
    attack: str | None = None
    level: float | None = None
    tokens: int | None = None


class Results:
    def __init__(self, report: Report) -> None:
        self.report = report
        stats = report.summary.stats
        self.arms = list(dict.fromkeys([*report.arms, *stats["arm"]]))
        self.marked = [arm for arm in self.arms if arm not in (BASELINE, FLOOR)]
        keys = stats[list(Key._fields)].astype(object)
        keys = keys.where(keys.notna(), None).itertuples(index=False)
        numbers = stats.astype({"low": float, "high": float})[["arm", "value", "n", "low", "high"]]
        self._rows: dict[Key, ByArm] = defaultdict(dict)
        for key, (arm, *estimate) in zip(keys, numbers.itertuples(index=False), strict=True):
            self._rows[Key(*key)][arm] = Estimate(*estimate)

    def get(self, stat: str, metric: str, **where: Any) -> ByArm:
        """One statistic of every arm that has it, in the spec's order."""
        found = self._rows.get(Key(stat, metric, **where), {})
        return {arm: found[arm] for arm in self.arms if arm in found}

    def of_marked(self, stat: str, metric: str, **where: Any) -> ByArm:
        return {arm: found for arm, found in self.get(stat, metric, **where).items() if arm in self.marked}

    def seen(self, stat: str, field: str) -> list[Any]:
        """The values that a field of the key takes for one statistic."""
        values = (getattr(key, field) for key in self._rows if key.stat == stat)
        return [value for value in dict.fromkeys(values) if value is not None]

    @cached_property
    def metrics(self) -> list[str]:
        """The lead metric comes first. Length and emptiness say little about quality, so they come last."""
        names = [name for name in self.seen("mean", "metric") if name != "self_bleu"]
        # A fixed length, or no empty answer anywhere, is not worth a column.
        dull = [
            m for m in ("length", "empty") if len({mean.value for mean in self.get("mean", m).values()}) == 1
        ]
        names = [name for name in names if name not in dull] or names
        return sorted(names, key=lambda m: (m != self.report.lead_metric, m == "empty", m == "length"))

    @property
    def lead(self) -> str:
        return self.metrics[0] if self.metrics else self.report.lead_metric

    @cached_property
    def detectors(self) -> list[str]:
        """The lead detector first: the one that most arms have, `exact` or one with p-values on a tie."""
        calibrated = self.seen("tpr", "metric")

        def rank(name: str) -> tuple[int, bool, bool]:
            return -len(self.get("auc", name)), name != "exact", name not in calibrated

        return sorted(dict.fromkeys([*self.seen("auc", "metric"), *calibrated]), key=rank)

    @property
    def detector(self) -> str:
        return self.detectors[0] if self.detectors else "exact"

    @cached_property
    def attacks(self) -> list[str]:
        labels = [*self.report.attacks, *self.seen("auc", "attack"), *self.seen("attack", "attack")]
        return list(dict.fromkeys(labels))

    @cached_property
    def strongest_attack(self) -> str | None:
        """The one that leaves the lowest AUC, averaged over arms."""
        aucs = {label: self.of_marked("auc", self.detector, attack=label) for label in self.attacks}
        means = {label: average(found.values()) for label, found in aucs.items() if found}
        return min(means, key=means.__getitem__, default=None)


def average(estimates: Iterable[Estimate]) -> float:
    return fmean(estimate.value for estimate in estimates)
