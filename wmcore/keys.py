"""The keys of many generations as they go on, under any mix of our key schemes."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from wmcore.keyed_rule import KeyedRule
from wmcore.randomness import Ints, Words, derive, hash_contexts, member_words
from wmcore.schemes import Fixed, Ngram, Position

Flags = NDArray[np.bool_]
# A seed gives one random stream for each step, and these two for choices made once per generation.
_OFFSET_STREAM, _MEMBER_STREAM = -1, -2


class Keys(Protocol):
    def at(self, rows: Ints, steps: Ints) -> tuple[Words, Flags]:
        """Each row's key, pool member included, and whether the step is watermarked."""

    def advance(self, rows: Ints, tokens: Ints) -> None: ...

    def rewind(self, rows: Ints, steps: int) -> None:
        """Keep only the first `steps` generated tokens."""


def runs_of(labels: Ints) -> Iterator[tuple[int, Ints]]:
    """Each label that occurs, with its places."""
    for label in np.flatnonzero(np.bincount(labels)).tolist():
        yield label, np.flatnonzero(labels == label)


class OwnKeys:
    """Everything is in arrays, so that only the hash of an n-gram costs Python a call for each row."""

    def __init__(
        self, marks: Sequence[KeyedRule | None], kinds: Ints, seeds: Words, prefixes: Sequence[Sequence[int]]
    ) -> None:
        """Row i has `marks[kinds[i]]`."""
        sources = [(mark.secret, mark.scheme) if mark else None for mark in marks]
        self._sources = list(dict.fromkeys(sources))
        self._source_of = np.array(list(map(self._sources.index, sources)), np.int64)[kinds]
        self._tables: dict[int, Words] = {}  # Of the keys that follow from the step alone.
        rings = [m.scheme.fixed_keys if m and isinstance(m.scheme, Fixed) else 1 for m in marks]
        pools = [mark.pool if mark else 1 for mark in marks]
        self._offsets = (derive(seeds, _OFFSET_STREAM) % np.array(rings, np.uint64)[kinds]).astype(np.int64)
        self._members = member_words(derive(seeds, _MEMBER_STREAM) % np.array(pools, np.uint64)[kinds])

        # A row of tokens starts with the prompt's last `width`, and may have a gap before those.
        self._width = max((m.scheme.ngram for m in marks if m and isinstance(m.scheme, Ngram)), default=0)
        self._tokens = np.zeros((len(seeds), self._width), "<u4")
        self._gaps = np.array([max(0, self._width - len(prefix)) for prefix in prefixes], np.int64)
        for row, (gap, prefix) in enumerate(zip(self._gaps.tolist(), prefixes, strict=True)):
            self._tokens[row, gap:] = prefix[len(prefix) - self._width + gap :]
        self._lengths = np.zeros(len(seeds), np.int64)
        self._used = np.zeros((len(seeds), 0), np.uint64)  # The key of each step so far.

    def at(self, rows: Ints, steps: Ints) -> tuple[Words, Flags]:
        keys, marked = np.zeros(len(rows), np.uint64), np.zeros(len(rows), bool)
        for number, at in runs_of(self._source_of[rows]):
            if not (source := self._sources[number]):
                continue
            (secret, scheme), own, step = source, rows[at], steps[at]
            if isinstance(scheme, Ngram):
                keys[at] = hash_contexts(secret, scheme.label, self._contexts(own, scheme.ngram))
                marked[at] = scheme.repeats == "reuse" or self._are_new(own, step, keys[at])
            elif isinstance(scheme, Fixed):
                if number not in self._tables:
                    self._tables[number] = scheme.ring(secret)
                keys[at] = self._tables[number][(step + self._offsets[own]) % scheme.fixed_keys]
                marked[at] = step < scheme.fixed_keys
            else:
                assert isinstance(scheme, Position)
                if len(self._tables.get(number, ())) <= (last := int(step.max())):
                    self._tables[number] = hash_contexts(secret, scheme.label, scheme.contexts(2 * last + 1))
                keys[at], marked[at] = self._tables[number][step], True
        return (keys ^ self._members[rows]) * marked, marked

    def advance(self, rows: Ints, tokens: Ints) -> None:
        if self._width and len(rows):
            places = self._width + self._lengths[rows]
            self._tokens = _reaching(self._tokens, places.max())
            self._tokens[rows, places] = tokens
            self._lengths[rows] += 1

    def rewind(self, rows: Ints, steps: int) -> None:
        self._lengths[rows] = np.minimum(self._lengths[rows], steps)
        self._used[rows, steps + 1 :] = 0

    def _contexts(self, rows: Ints, ngram: int) -> list[bytes]:
        if not ngram:
            return [b""] * len(rows)
        starts = self._width + self._lengths[rows] - ngram
        contexts = self._tokens[rows[:, None], starts[:, None] + np.arange(ngram)].view(f"V{4 * ngram}")
        found, missing = contexts.ravel().tolist(), self._gaps[rows] - starts
        for at in np.flatnonzero(missing > 0).tolist():
            found[at] = found[at][4 * missing[at] :]
        return found

    def _are_new(self, rows: Ints, steps: Ints, keys: Words) -> Flags:
        """Equal keys stand for equal contexts: two others share one with a chance of 2⁻⁶⁴."""
        self._used = _reaching(self._used, steps.max())
        self._used[rows, steps] = keys
        return (self._used[rows, : steps.max() + 1] == keys[:, None]).argmax(1) == steps


def _reaching(table: np.ndarray, column: int) -> np.ndarray:
    """The table, doubled in width if it lacks that column."""
    return table if column < table.shape[1] else np.pad(table, ((0, 0), (0, 2 * column + 8 - table.shape[1])))


class Histories:
    """Each generation's tokens, the prompt's included, for rules that read more than a few of them."""

    def __init__(self, prefixes: Sequence[Sequence[int]]) -> None:
        self.tokens = [list(prefix) for prefix in prefixes]
        self.starts = list(map(len, prefixes))

    def at(self, rows: Ints, steps: Ints) -> tuple[Words, Flags]:
        return np.zeros(len(rows), np.uint64), np.zeros(len(rows), bool)

    def advance(self, rows: Ints, tokens: Ints) -> None:
        for row, token in zip(rows.tolist(), tokens.tolist(), strict=True):
            self.tokens[row].append(token)

    def rewind(self, rows: Ints, steps: int) -> None:
        for row in rows.tolist():
            del self.tokens[row][self.starts[row] + steps :]
