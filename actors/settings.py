"""Plain settings that replicas are given. Importing them costs no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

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
    system: str | None = None
    chat_options: Mapping[str, Any] = field(default_factory=dict)
    date: str | None = None  # What a chat template takes for the present time, in ISO format.
    placeholder: str = PLACEHOLDER  # Where the prompt's own text goes in the template.


@dataclass(frozen=True)
class PromptText:
    """What a framing is filled with. In a conversation, `text` is the user's last message."""

    text: str
    fields: Mapping[str, str] = field(default_factory=dict)
    messages: Sequence[Mapping[str, Any]] = ()


@dataclass(frozen=True)
class SpecialTokens:
    """All that is taken from a checkpoint's generation settings."""

    # An encoder-decoder's start and forced tokens; they are neither watermarked nor scored.
    start: tuple[int, ...]
    ends: tuple[int, ...]
