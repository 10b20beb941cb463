"""Plain settings that replicas are given. Importing them costs no torch."""

from dataclasses import dataclass

PLACEHOLDER = "{input}"


@dataclass(frozen=True)
class Sampling:
    max_new_tokens: int
    min_new_tokens: int = 0
    temperature: float = 1.0
    top_k: int = 50
    top_p: float = 1.0


@dataclass(frozen=True)
class Framing:
    """How a text is put to a model."""

    template: str | None = None
    chat: bool = False
    source_language: str | None = None
    target_language: str | None = None


@dataclass(frozen=True)
class SpecialTokens:
    """All that is taken from a checkpoint's generation settings."""

    # An encoder-decoder's start and forced tokens; they are neither watermarked nor scored.
    start: tuple[int, ...]
    ends: tuple[int, ...]
