"""Draws with vLLM's and transformers' watermarks."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from wmcore.deployed.base import Named
from wmcore.keyed_rule import KeyedRule
from wmcore.keys import Flags, Histories
from wmcore.randomness import Ints, Words, derive, hash_contexts, member_words, scramble, to_uniform
from wmcore.rule import Rule
from wmcore.sampler import Sampler
from wmcore.step import Step

_SUBKEY_STREAM = 0  # A Step numbers its fresh streams from 1.


class _WindowKeys(Histories):
    """These keys only name a context and a subkey. They tell nothing of the library's key."""

    def __init__(self, mark: KeyedRule, seeds: Sequence[int], prefixes: Sequence[Sequence[int]]) -> None:
        super().__init__(prefixes)
        assert isinstance(mark.rule, Named)
        self._rule, self._secret, self._seeds = mark.rule, mark.secret, np.array(seeds, np.uint64)
        self.meanings: dict[int, tuple[bytes, int]] = {}  # Of the present step's keys.

    def at(self, rows: Ints, steps: Ints) -> tuple[Words, Flags]:
        window = self._rule.window
        contexts = [
            window.context(self.tokens[row], len(self.tokens[row]) - self.starts[row])
            for row in rows.tolist()
        ]
        coins = to_uniform(scramble(derive(derive(self._seeds[rows], steps), _SUBKEY_STREAM)))
        subkeys, filled = self._rule.subkeys(coins), [context or b"" for context in contexts]
        keys = hash_contexts(self._secret, window.label, filled) ^ member_words(subkeys)
        self.meanings = dict(zip(keys.tolist(), zip(filled, subkeys.tolist(), strict=True), strict=True))
        marked = np.array([context is not None for context in contexts], bool)
        return keys * marked, marked


class NamedSampler(Sampler):
    def __init__(self, mark: KeyedRule, seeds: Sequence[int], prefixes: Sequence[Sequence[int]]) -> None:
        assert isinstance(mark.rule, Named)
        self._rule, self._key = mark.rule, mark.rule.key_value(mark.secret)
        self._windows = _WindowKeys(mark, seeds, prefixes)
        super().__init__(mark, seeds, prefixes, self._windows)

    def _draw_marked(self, rule: Rule, step: Step, keys: Words) -> tuple[Tensor, Tensor | None]:
        packed, subkeys = zip(*(self._windows.meanings[key] for key in keys.tolist()), strict=True)
        contexts = np.array([np.frombuffer(context, "<u4") for context in packed], np.int64)
        return self._rule.choose(self._key, contexts, np.array(subkeys), step)
