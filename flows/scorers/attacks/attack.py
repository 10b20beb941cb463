"""What every attack does: it changes texts, without the secret, and reports how much it changed them."""

from typing import Any, ClassVar

import pyarrow as pa

from actors.models.codec import Codec
from evaluation.edits import changed_share, similarity
from flows.cluster.worker import working_on
from flows.digests import seed_for
from flows.folder.models import generator_checkpoint
from flows.folder.record import BASELINE
from flows.scorers.block import Block
from flows.scorers.scorer import Context, Scorer
from flows.spec.sections import Count

_TYPES = {"text": pa.string(), "changed": pa.float64(), "similarity": pa.float64()}


class Attack(Scorer):
    kind = "attack"
    # The option along which the report and MLflow draw a curve: `rate`, or else a whole number.
    strength_option: ClassVar[str | None] = None

    samples: Count | None = None

    def attack(self, texts: list[str], seeds: list[int], codec: Codec) -> list[str]:
        """The attacked texts. Any randomness should follow from each text's seed."""
        raise NotImplementedError

    @property
    def strength(self) -> float | None:
        return getattr(self, self.strength_option) if self.strength_option else None

    def default_label(self) -> str:
        return (
            self._name if self.strength is None else f"{self._name}-{str(self.strength).removesuffix('.0')}"
        )

    def qualifiers(self, context: Context) -> str:
        generator_checkpoint(context.record)  # Attacks are measured in the generating model's tokens.
        return f"|samples:{self.samples}" if self.samples else ""

    def arms(self, context: Context) -> list[str]:
        return [BASELINE, *(name for name, arm in context.record.arms.items() if arm.watermark)]

    def stored_settings(self) -> dict[str, Any]:
        return {"name": self._name, "strength": self.strength, "unit": self.strength_option}

    def run(self, block: Block) -> None:
        tables = {arm: block.read(arm, "text", samples=self.samples) for arm in block.arms}
        texts = [text for rows in tables.values() for text in rows["text"]]
        seeds = [
            seed_for(block.folder.record.spec.seed, self._name, arm, *key)
            for arm, rows in tables.items()
            for key in zip(rows["prompt_id"], rows["sample"], strict=True)
        ]
        with working_on(*block.prompts):
            attacked = list(self.attack(list(texts), seeds, block.codec))
            if len(attacked) != len(texts) or not all(isinstance(text, str) for text in attacked):
                raise TypeError(f"the attack {self._name} must return one text for each that it is given")
        for arm, rows in tables.items():
            before = rows["text"]
            after, attacked = attacked[: len(before)], attacked[len(before) :]
            rows["changed"] = list(map(changed_share, block.codec.encode(before), block.codec.encode(after)))
            block.write(
                arm, rows | {"text": after, "similarity": list(map(similarity, before, after))}, _TYPES
            )
