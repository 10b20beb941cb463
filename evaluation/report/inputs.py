"""What a report is made from."""

from dataclasses import dataclass, field
from typing import Any

from evaluation.records import LEVELS, Summary


@dataclass(frozen=True)
class Example:
    """One prompt, and a few answers from each arm."""

    prompt: str
    # Arm -> answers -> (piece of text, its strength in [0, 1], or None if it was not scored).
    answers: dict[str, list[list[tuple[str, float | None]]]]


@dataclass(frozen=True)
class Report:
    name: str
    # All arms, concatenated.
    summary: Summary
    # In the spec's order: name -> the watermark's settings, or None if there is none or it is unknown.
    arms: dict[str, dict[str, Any] | None]
    # Label -> kind and strength: a rate, a token count for `crop`, or None.
    attacks: dict[str, tuple[str, float | None]] = field(default_factory=dict)
    # How the run was made, for the closing table.
    facts: dict[str, str] = field(default_factory=dict)
    # Warnings, shown near the top.
    notes: list[str] = field(default_factory=list)
    # What the run lacks. Anything here makes the report a partial one.
    missing: list[str] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list)
    lead_metric: str = "perplexity"
    level: float = 0.01
    # The tolerated `bias`, as a share of the unwatermarked mean of the lead metric.
    bias_budget: float = 0.05

    def __post_init__(self) -> None:
        if self.level not in LEVELS:
            raise ValueError(f"level must be one of {LEVELS}, not {self.level}")
        if not self.bias_budget >= 0:
            raise ValueError(f"bias_budget must be 0 or more, not {self.bias_budget}")
