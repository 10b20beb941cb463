"""Key schemes: what the key of a step follows from, and the tokens that a detector may score."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wmcore.errors import InputError
from wmcore.randomness import Ints, Words, hash_contexts


def _pack(values: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(values)}I", *values)


def _windows(data: bytes, tokens: int, count: int) -> list[bytes]:
    """The first `count` runs of `tokens` packed tokens. Numpy slices them faster than a loop."""
    if not tokens or not count:
        return [b""] * count
    return np.ndarray(count, f"V{4 * tokens}", data, strides=(4,)).tolist()


@dataclass(frozen=True)
class Ngram:
    """The key follows from the last `ngram` tokens."""

    repeats: str
    ngram: int = 5
    label = "ngram"

    def __post_init__(self) -> None:
        if not 0 <= self.ngram <= 1024:
            raise InputError(f"ngram must be from 0 to 1024, not {self.ngram}")
        if self.repeats not in ("skip", "reuse"):
            raise InputError(f"repeats must be skip or reuse, not {self.repeats!r}")
        if self.ngram == 0 and self.repeats == "skip":
            raise InputError("ngram: 0 needs repeats: reuse, or only the first token would be watermarked")

    def contexts(self, prefix: Sequence[int], text: Sequence[int]) -> list[bytes]:
        """That of each token of a text that follows `prefix`. The first may have fewer tokens."""
        data = _pack([*prefix, *text])
        ends = range(len(prefix), len(prefix) + len(text))
        return [data[4 * max(0, end - self.ngram) : 4 * end] for end in ends]

    def scored(self, text: Ints, share_keys: bool) -> tuple[Ints, list[bytes]]:
        """Places and contexts of the tokens whose scores are independent under the null.

        Different tokens under one key have independent `u` but the same `r`, so the caller says
        whether tokens that share a key may all be scored.
        """
        data, count = text.astype("<u4").tobytes(), max(len(text) - self.ngram, 0)
        contexts = _windows(data, self.ngram, count)
        seen = _windows(data, self.ngram + 1, count) if self.repeats == "reuse" and share_keys else contexts
        if len(set(seen)) == count:
            return np.arange(count) + self.ngram, contexts
        # Backwards, so that the first occurrence is the one that stays.
        first = sorted(dict(zip(reversed(seen), reversed(range(count)), strict=True)).values())
        return np.array(first) + self.ngram, [contexts[at] for at in first]


@dataclass(frozen=True)
class Position:
    """The key follows from the step number."""

    label = "position"

    def contexts(self, steps: int) -> list[bytes]:
        return [_pack([step]) for step in range(steps)]


@dataclass(frozen=True)
class Fixed:
    """A ring of keys. A generation starts at a random offset, and uses each key at most once.

    Detectors also go round only once: a looping text could otherwise meet a key twice with the
    same token, and count that score twice.
    """

    fixed_keys: int = 256
    label = "fixed"

    def __post_init__(self) -> None:
        if not 1 <= self.fixed_keys <= 16384:
            raise InputError(f"fixed_keys must be from 1 to 16384, not {self.fixed_keys}")

    def ring(self, secret: bytes) -> Words:
        return hash_contexts(secret, self.label, (_pack([index]) for index in range(self.fixed_keys)))


@dataclass(frozen=True)
class Window:
    """The last `width` tokens, as other libraries take them. Their rules set it, and a spec cannot."""

    width: int
    reads_prompt: bool = False  # Whether the first contexts are taken from the prompt.
    min_tokens: int = 0  # Steps with fewer tokens before them, the prompt's included, are not watermarked.
    padding: int | None = None  # Fills the first contexts. Without it, those steps are not watermarked.
    memory: int | None = 0  # A context that occurred within this many steps is skipped. None has no limit.
    remembers_prompt: bool = False  # Whether the contexts within the prompt count as having occurred.
    label = "window"

    def context(self, tokens: list[int], step: int) -> bytes | None:
        """After `tokens`, of which the last `step` are generated. None if the step is not watermarked."""
        if len(tokens) < self.min_tokens:
            return None
        if self.padding is None and not self.reads_prompt and step < self.width:
            return None
        if not (self.reads_prompt or self.remembers_prompt):
            tokens = tokens[len(tokens) - step :]
        if self.padding is not None:
            tokens = [self.padding] * self.width + tokens
        last = len(tokens) - self.width
        return None if self._occurred(tokens, last) else _pack(tokens[last:])

    def _occurred(self, tokens: list[int], last: int) -> bool:
        """Whether the context that starts at `last` also starts at one of the remembered places before it."""
        context, at = tokens[last:], 0 if self.memory is None else max(last - self.memory, 0)
        while at < last and (at := tokens.index(context[0], at)) < last:
            if tokens[at : at + self.width] == context:
                return True
            at += 1
        return False


Scheme = Ngram | Position | Fixed | Window
SCHEMES: dict[str, type[Scheme]] = {"ngram": Ngram, "position": Position, "fixed": Fixed}
