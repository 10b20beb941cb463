"""Attacks that edit token ids at random, and measures of how much any attack changed a text."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import Literal

import numpy as np

from evaluation.words import words

Kind = Literal["substitute", "delete", "insert"]


def edit(kind: Kind, ids: Sequence[int], rate: float, vocabulary: np.ndarray, seed: int) -> list[int]:
    """`rate` is each token's chance of an edit."""
    tokens = np.array(ids, np.int64)
    # A hash, because numpy does not promise that its generators' methods keep their streams.
    stream = hashlib.shake_128(f"edit {seed}".encode()).digest(16 * len(tokens))
    chance, choice = (np.frombuffer(stream, "<u8").reshape(-1, 2) >> np.uint64(11)).T
    hit = chance < rate * 2.0**53
    if kind == "delete":
        return tokens[~hit].tolist()
    drawn = vocabulary[choice[hit] % np.uint64(len(vocabulary))]
    if kind == "insert":
        return np.insert(tokens, np.flatnonzero(hit) + 1, drawn).tolist()
    tokens[hit] = drawn
    return tokens.tolist()


def changed_share(before: Sequence[int], after: Sequence[int]) -> float:
    """The edit distance in tokens over the longer length, by Myers' bit-parallel algorithm."""
    shorter, longer = sorted((before, after), key=len)
    if len(longer) == 0:
        return 0.0
    places: dict[int, int] = {}
    for i, token in enumerate(longer):
        places[token] = places.get(token, 0) | 1 << i
    # A column of the usual table is two integers: where it steps up by one, and where down.
    ones = (1 << len(longer)) - 1
    up, down = ones, 0
    for token in shorter:
        match = places.get(token, 0) | down
        same = (((match & up) + up) ^ up) | match
        rise = (down | ~(same | up)) << 1 | 1
        fall = (same & up) << 1
        up, down = (fall | ~(same | rise)) & ones, same & rise & ones
    return (len(shorter) + up.bit_count() - down.bit_count()) / len(longer)


def similarity(before: str, after: str) -> float:
    """The F1 of the words in common, whatever their order. It sees wording, not meaning."""
    if before == after:
        return 1.0
    first, second = Counter(words(before)), Counter(words(after))
    return 2 * (first & second).total() / max(1, first.total() + second.total())
