"""How much the answers to one prompt differ, and how often their keys collide."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from evaluation.statistics.intervals import Bootstrap, rate
from evaluation.statistics.rows import ByPrompt, Row, floats, ordered


def variety_rows(variety: pd.DataFrame, bootstrap: Bootstrap) -> Iterator[Row]:
    variety = ordered(variety)
    # A prompt's only answer is always distinct and never collides, which says nothing about the arm.
    repeated = variety[variety["prompt_id"].duplicated(keep=False)]
    if len(repeated):
        texts = repeated.groupby("prompt_id")["text_hash"]
        shares = (texts.nunique() / texts.size()).to_numpy(dtype=np.float64)
        yield Row("distinct", "text", rate(shares, np.ones(len(shares)), len(repeated)))
    if self_bleu := ByPrompt.of(repeated, "self_bleu"):
        yield Row("mean", "self_bleu", self_bleu.mean(bootstrap))

    collided, steps = _over_steps(repeated, "collided_steps")
    if collided:
        yield Row(
            "collision", "keys", rate(collided.total(collided.values), collided.total(steps), len(collided))
        )
    moved, steps = _over_steps(variety, "total_variation")
    if moved:
        per_step = bootstrap.ratio(moved.total(moved.values * steps), moved.total(steps), len(moved))
        yield Row("total_variation", "step", per_step.clipped(0.0, 1.0))


def _over_steps(variety: pd.DataFrame, column: str) -> tuple[ByPrompt, np.ndarray]:
    """A column on the rows that have watermarked steps, and the number of those steps in each."""
    steps = floats(variety, "watermarked_steps")
    values = ByPrompt(variety["prompt_id"].to_numpy(), np.where(steps > 0, floats(variety, column), np.nan))
    return values, steps[values.kept]
