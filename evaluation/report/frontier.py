"""Bias against detection: which arms are biased, which are beaten, and which to choose."""

from evaluation.records import BASELINE
from evaluation.report.results import Results
from evaluation.report.wording import Format, fraction, nominal, percent

SIGNIFICANCE = 0.05
# On a handful of prompts even an AUC of 1 has an interval that reaches chance.
PROMISING_AUC = 0.7


class Frontier:
    """A missing bound is NaN and compares false, so nothing is claimed for an arm with no interval."""

    def __init__(self, results: Results) -> None:
        report = results.report
        self.bias = results.of_marked("bias", results.lead)
        self.bias_p = holm({arm: p.value for arm, p in results.of_marked("bias_p", results.lead).items()})
        self.biased = [arm for arm in self.bias if self.bias_p.get(arm, 1.0) <= SIGNIFICANCE]
        unmarked = results.get("mean", results.lead).get(BASELINE)
        self.budget = report.bias_budget * abs(unmarked.value) if unmarked else float("nan")

        auc = results.of_marked("auc", results.detector)
        doubtful = [arm for arm, found in auc.items() if found.low <= 0.5]
        self.at_chance = [arm for arm in doubtful if auc[arm].value < PROMISING_AUC]
        self.unconfirmed = [arm for arm in doubtful if arm not in self.at_chance]
        tpr = results.of_marked("tpr", results.detector, level=report.level)
        # Scores that are no p-values have no TPR.
        self.power = tpr or auc
        self.power_name = f"TPR at {nominal(report.level)} FPR" if tpr else "AUC"
        self.show_power: Format = percent if tpr else fraction

        self.arms = [arm for arm in self.bias if arm in self.power]
        self.unbeaten = [arm for arm in self.arms if not self._beaten_by(arm)]

    def standing(self, arm: str) -> str:
        rivals = self._beaten_by(arm)
        if not rivals:
            return "unbeaten"
        clearly = any(self.bias[r].high < self.bias[arm].low or self.detects_better(r, arm) for r in rivals)
        return "beaten" if clearly else "beaten within noise"

    def fit(self, arm: str) -> str:
        """Whether the arm's bias interval is within the budget."""
        if self.bias[arm].high <= self.budget:
            return "within"
        return "over" if self.bias[arm].low > self.budget else "cannot tell"

    def detects_better(self, arm: str, other: str) -> bool:
        return self.power[arm].low > self.power[other].high

    def ranked(self, arms: list[str]) -> list[str]:
        """The best detected first; on a tie, the least biased."""
        return sorted(arms, key=lambda a: (-self.power[a].value, self.bias[a].value if a in self.bias else 0))

    def candidates(self) -> list[str]:
        """Detectable arms whose estimated bias is within the budget, best first."""
        detectable = [arm for arm in self.arms if arm not in self.at_chance]
        return self.ranked([arm for arm in detectable if self.bias[arm].value <= self.budget])

    def contenders(self) -> list[str]:
        """Arms that a larger run might well show to be within the budget, best first."""
        unlikely = [arm for arm in self.biased if self.bias[arm].value > self.budget]
        return self.ranked([a for a in self.arms if self.fit(a) == "cannot tell" and a not in unlikely])

    def _beaten_by(self, arm: str) -> list[str]:
        points = {a: (-self.bias[a].value, self.power[a].value) for a in self.arms}
        x, y = points[arm]
        return [a for a, point in points.items() if point[0] >= x and point[1] >= y and point != (x, y)]


def holm(p_values: dict[str, float]) -> dict[str, float]:
    """P-values adjusted by Holm's method, which controls the family-wise error rate."""
    adjusted, largest = {}, 0.0
    for rank, arm in enumerate(sorted(p_values, key=p_values.__getitem__)):
        largest = max(largest, (len(p_values) - rank) * p_values[arm])
        adjusted[arm] = min(largest, 1.0)
    return adjusted
