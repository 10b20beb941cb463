"""Mistakes in typing."""

from actors.models.codec import Codec
from evaluation.edits import mistype
from flows.scorers.attacks.attack import Attack
from flows.spec.sections import Share


class Typo(Attack):
    strength_option = "rate"

    rate: Share

    def attack(self, texts: list[str], seeds: list[int], codec: Codec) -> list[str]:
        return [mistype(text, self.rate, seed) for text, seed in zip(texts, seeds, strict=True)]
