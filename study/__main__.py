"""Prints the tables of docs/results.md from the folders in runs/, and draws its picture."""

from collections.abc import Iterable

from study import picture
from study.measures import LEVEL, Measure, after, bias, caught, distinct, size

MAIN = list(picture.ARMS)
OTHERS = ["synthid-30", "dipmark-0.45", "gumbel-position", "beta-0-position", "beta-0-fixed"]
OTHERS += ["inverse", "inverse-position", "inverse-fixed"]
PAPER = ["none-repeat", "gumbel", "inverse", "gumbel-fixed", "inverse-fixed"]
PAPER += ["beta-0", "beta-0.1", "beta-0.2", "beta-0.3", "soft-0.5", "soft-1", "soft-2"]


def table(title: str, arms: Iterable[str], measures: list[Measure]) -> None:
    print(f"{title}\n\n| Arm |", *(f"{measure.label} |" for measure in measures))
    print("|---|" + "--:|" * len(measures))
    for arm in arms:
        print(f"| `{arm}` |", *(f"{measure.text(arm)} |" for measure in measures))
    print()


def comparison(run: str) -> list[Measure]:
    attacks = [after(run, attack) for attack in ("paraphrase", "substitute-0.2", "restart-4")]
    return [bias(run), distinct(run), caught(run), size(run), *attacks]


def over_floor(run: str, metric: str) -> Measure:
    return Measure(f"Δ {metric} over the floor", run, "delta_ratio", metric, ".1f", interval=True)


table("News", [*MAIN, *OTHERS], comparison("news"))
table("Gemma", MAIN, comparison("gemma"))
table(
    "Sums",
    ["none", *MAIN],
    [
        *(Measure(f"pass@{k}", "sums", "pass_at_k", "correct", interval=True, k=k) for k in (1, 16)),
        Measure("majority@16", "sums", "majority_at_k", "correct", k=16),
        distinct("sums"),
        caught("sums"),
    ],
)
table(
    "Summaries and translations",
    MAIN,
    [
        measure
        for run, metric in (("summaries", "rouge1"), ("translations", "chrf"))
        for measure in (over_floor(run, metric), distinct(run), caught(run))
    ],
)
table(
    "The paper's measures",
    PAPER,
    [
        Measure("Shift", "news", "shift", "perplexity", ".2f", interval=True),
        Measure("Δ", "news", "delta", "perplexity", ".2f", interval=True),
        bias("news"),
        Measure("Caught", "news", "tpr", "exact", interval=True, level=LEVEL),
        Measure("By `hoeffding`", "news", "tpr", "hoeffding", level=LEVEL),
        *(
            Measure(f"AUC, ε = {rate}", "news", "auc", "exact", ".2f", attack=f"substitute-{rate}")
            for rate in (0.05, 0.1, 0.2, 0.3)
        ),
    ],
)
picture.draw("docs/study.png")
