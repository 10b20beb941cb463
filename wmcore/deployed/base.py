"""What the watermarks of other libraries have in common."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from wmcore.deployed.key import Key, KeyValue
from wmcore.deployed.user_code import Code
from wmcore.detection import Detection
from wmcore.laws import Law
from wmcore.randomness import Floats, Ints
from wmcore.rule import Rule
from wmcore.schemes import Window
from wmcore.traits import SettingKinds, Traits

if TYPE_CHECKING:
    from torch import Tensor

    from wmcore.step import Step


@dataclass(frozen=True)
class Deployed(Rule):
    """A rule that brings its own keyed randomness, key scheme and detectors. Its fields are its spec keys."""

    detectors: ClassVar[tuple[str, ...]]
    kinds: ClassVar[SettingKinds]

    @classmethod
    def spec_keys(cls) -> dict[str, str]:
        """Each key's annotation."""
        return {field.name: str(field.type) for field in fields(cls) if field.compare}

    @property
    def settings(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.spec_keys()}
        return {name: _as_setting(value) for name, value in values.items()}

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def window(self) -> Window:
        raise NotImplementedError

    def for_model(self, **facts: Any) -> Self:
        """With those facts about the model that this rule uses, and has not been given yet."""
        unset = {field.name for field in fields(self) if getattr(self, field.name) is None}
        return replace(self, **{name: value for name, value in facts.items() if name in unset})

    def following_secret(self) -> Self:
        """The same watermark, but with a key that follows from the secret."""
        raise NotImplementedError

    def run_detector(
        self, secret: bytes, detector: str, token_ids: list[Ints], texts: Sequence[str] | None
    ) -> Detection:
        raise NotImplementedError

    def strengths(self, secret: bytes, text: Ints) -> list[float | None]:
        return [None] * len(text)


@dataclass(frozen=True)
class Named(Deployed):
    """A library's watermark that is computed here, from that library's key."""

    key: Key = Key()  # noqa: RUF009  # It is frozen.
    kinds = SettingKinds(unnamed=("key",))

    def __post_init__(self) -> None:
        if self.key.value is not None:
            self.key_value(b"")

    def key_value(self, secret: bytes) -> KeyValue:
        if not self.key.is_given:
            return self.derive_key(hashlib.shake_256(secret + type(self).__name__.lower().encode()))
        return self.key.numbers(63) if "key" in self.kinds.lists else self.key.number(64)

    def derive_key(self, stream: Any) -> KeyValue:
        """63 bits, so that tools which hold integers as int64 can take it."""
        return int.from_bytes(stream.digest(8), "little") >> 1

    def following_secret(self) -> Self:
        return replace(self, key=Key())

    def subkeys(self, coins: Floats) -> Ints:
        """Which of its keys each row uses at this step, given a fresh uniform for each."""
        return np.zeros(len(coins), np.int64)

    def choose(self, key: Any, contexts: Ints, subkeys: Ints, step: Step) -> tuple[Tensor, Tensor]:
        """As `Rule.draw`, for contexts of [rows, width]."""
        raise NotImplementedError

    def token_scores(self, key: Any, text: Ints) -> tuple[Ints, Floats, Law]:
        """The places of the tokens whose scores are independent under the null, the scores, and their law."""
        raise NotImplementedError

    def vendor_test(self, key: Any, text: Ints) -> tuple[float, int, float]:
        """The library's own detector: the natural log of p, the number of tokens scored, and the score."""
        raise NotImplementedError

    def run_detector(
        self, secret: bytes, detector: str, token_ids: list[Ints], texts: Sequence[str] | None
    ) -> Detection:
        key, test = self.key_value(secret), self.vendor_test if detector == "vendor" else self._exact_test
        log_p, n, score = np.array([test(key, text) for text in token_ids]).reshape(-1, 3).T
        return Detection(np.minimum(log_p, 0) / np.log(10) + 0.0, n.astype(np.int64), score)

    def strengths(self, secret: bytes, text: Ints) -> list[float | None]:
        places, scores, law = self.token_scores(self.key_value(secret), text)
        found = dict(zip(places.tolist(), law.strength(scores).tolist(), strict=True))
        return [found.get(place) for place in range(len(text))]

    def _exact_test(self, key: KeyValue, text: Ints) -> tuple[float, int, float]:
        _, scores, law = self.token_scores(key, text)
        if not len(scores):
            return 0.0, 0, 0.0
        return law.log_tail(scores.sum(keepdims=True), np.array([len(scores)]))[0], len(scores), scores.sum()


def _as_setting(value: Any) -> Any:
    if isinstance(value, Key | Code):
        return value.setting
    return dict(value) if isinstance(value, dict) else value


def runs(text: Ints, length: int) -> Ints:
    """Every run of `length` tokens, [runs, length]."""
    return text[np.arange(max(len(text) - length + 1, 0))[:, None] + np.arange(length)]


def first_of_each(items: Sequence[Any]) -> Ints:
    """The index at which each distinct item first occurs, in order."""
    first: dict[Any, int] = {}
    for index, item in enumerate(items):
        first.setdefault(item, index)
    return np.array(list(first.values()), np.int64)


def sample_from(weights: Tensor, step: Step) -> tuple[Tensor, Tensor]:
    """A fresh draw in proportion to `weights`, and their total variation from P."""
    keyed = step.keyed = weights / weights.sum(1, keepdim=True)
    return step.sample(keyed), (keyed - step.p).abs().sum(1, keepdim=True) / 2
