"""Sums of a text's scores, under the pool member and offset that fit it best."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wmcore.keyed_rule import KeyedRule
from wmcore.numeric import Score, reads_r
from wmcore.randomness import Ints, Keyed, Words, hash_contexts, member_words, token_words
from wmcore.schemes import Fixed, Ngram, Position

_BLOCK = 2**14  # Scores computed at once: few enough for every temporary to stay in the cache.
_TABLE = 2**22  # Scores held at once for fixed keys.


@dataclass(frozen=True)
class Match:
    """A text's scored tokens, and their keys and sum of scores under its best member and offset."""

    places: Ints
    keys: Words
    total: float


def search(mark: KeyedRule, texts: list[Ints], score: Score) -> Iterator[Match]:
    """One match per text. Members and offsets all score the same tokens, so the best sum has the best p."""
    members = member_words(np.arange(mark.pool))
    if isinstance(mark.scheme, Fixed):
        ring = mark.scheme.ring(mark.secret)
        for group in _groups([text[: len(ring)] for text in texts], _TABLE // len(ring)):
            yield from _best_offsets(group, ring, members, score)
        return
    assert isinstance(mark.scheme, Ngram | Position)
    share_keys = not reads_r(mark.rule.score)
    for group in _groups(texts, _BLOCK):
        places, keys = scored_keys(mark.secret, mark.scheme, group, share_keys)
        words = token_words(np.concatenate([text[at] for text, at in zip(group, places, strict=True)]))
        scores = score(Keyed(keys, words)) if mark.pool == 1 else None
        end = 0
        for at in places:
            part = slice(end, end := end + len(at))
            if scores is None:
                yield _best_member(at, keys[part], words[part], members, score)
            else:
                yield Match(at, keys[part], scores[part].sum(dtype=np.float64))


def _groups(texts: list[Ints], most_tokens: int) -> Iterator[list[Ints]]:
    group: list[Ints] = []
    size = 0
    for text in texts:
        if group and size + len(text) > most_tokens:
            yield group
            group, size = [], 0
        group.append(text)
        size += len(text)
    if group:
        yield group


def scored_keys(
    secret: bytes, scheme: Ngram | Position, texts: list[Ints], share_keys: bool
) -> tuple[list[Ints], Words]:
    """The scored places of each text, and all their keys end to end."""
    if isinstance(scheme, Position):
        longest = hash_contexts(secret, scheme.label, scheme.contexts(max(map(len, texts))))
        steps = [np.arange(len(text)) for text in texts]
        return steps, longest[np.concatenate(steps)]
    places, contexts = [], []
    for text in texts:
        at, seen = scheme.scored(text, share_keys)
        places.append(at)
        contexts += seen
    return places, hash_contexts(secret, scheme.label, contexts)


def _best_member(places: Ints, keys: Words, words: Words, members: Words, score: Score) -> Match:
    totals, rows = np.zeros(len(members)), max(1, _BLOCK // len(members))
    for start in range(0, len(keys), rows):
        part = slice(start, start + rows)
        totals += score(Keyed(keys[part, None] ^ members, words[part, None])).sum(0)
    return Match(places, keys ^ members[totals.argmax()], totals.max())


def _best_offsets(texts: list[Ints], ring: Words, members: Words, score: Score) -> list[Match]:
    """Each distinct token is scored once under each key. A text's sums are then diagonals of that table."""
    size = len(ring)
    tokens, inverse = np.unique(np.concatenate(texts), return_inverse=True)
    table_rows = np.split(inverse, np.cumsum([len(text) for text in texts])[:-1])
    words, rows = token_words(tokens)[:, None], max(1, _BLOCK // size)
    wrap = max(map(len, texts))
    table = np.empty((len(tokens), size + wrap))
    windows = sliding_window_view(table, size, axis=1)  # [token, step, offset]
    best = [Match(np.arange(len(text)), ring[:0], -np.inf) for text in texts]
    for member in members:
        keys = ring ^ member
        for start in range(0, len(tokens), rows):
            table[start : start + rows, :size] = score(Keyed(keys[None], words[start : start + rows]))
        table[:, size:] = table[:, :wrap]
        for index, at in enumerate(table_rows):
            steps = best[index].places
            totals = windows[at, steps].sum(0)
            offset = totals.argmax()
            if not totals[offset] <= best[index].total:  # Keeps a NaN, so that it is reported.
                best[index] = Match(steps, keys[(steps + offset) % size], totals[offset])
    return best
