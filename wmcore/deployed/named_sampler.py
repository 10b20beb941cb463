"""Draws with vLLM's and transformers' watermarks."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from wmcore.deployed.base import Named
from wmcore.keyed_rule import KeyedRule
from wmcore.randomness import Words, derive, hash_contexts, member_words, scramble, to_uniform
from wmcore.sampler import Sampler
from wmcore.step import Step

_SUBKEY_STREAM = 0  # A Step numbers its own streams from 1.


class NamedSampler(Sampler):
    """A draw's `keys` only name its context and subkey. They tell nothing of the library's key."""

    def __init__(self, mark: KeyedRule, seeds: Sequence[int], prefixes: Sequence[Sequence[int]]) -> None:
        super().__init__(mark, seeds, prefixes)
        assert isinstance(mark.rule, Named)
        self._rule, self._scheme, self._secret = mark.rule, mark.scheme, mark.secret
        self._key = mark.rule.key_value(mark.secret)
        self._meanings: dict[int, tuple[bytes, int]] = {}  # Of the present step's keys.

    def _keys(self, rows: Sequence[int], step: int) -> list[int | None]:
        contexts = [self._scheme.context(self._histories[row], step) for row in rows]
        coins = to_uniform(scramble(derive(derive(self._seeds[list(rows)], step), _SUBKEY_STREAM)))
        subkeys, filled = self._rule.subkeys(coins), [context or b"" for context in contexts]
        keys = (hash_contexts(self._secret, self._scheme.label, filled) ^ member_words(subkeys)).tolist()
        self._meanings = dict(zip(keys, zip(filled, subkeys.tolist(), strict=True), strict=True))
        return [None if context is None else key for context, key in zip(contexts, keys, strict=True)]

    def _draw_marked(self, step: Step, keys: Words) -> tuple[Tensor, Tensor | None]:
        packed, subkeys = zip(*(self._meanings[key] for key in keys.tolist()), strict=True)
        contexts = np.array([np.frombuffer(context, "<u4") for context in packed], np.int64)
        return self._rule.choose(self._key, contexts, np.array(subkeys), step)
