"""The detector that finds a watermarked passage in a longer text.

It tries windows of 32, 64, ... tokens at strides of half their length, and the whole text. The best p-value
times the number of tries is valid by the union bound. Each token is scored once for each guess at the pool
member and offset, and a window's sum is a difference of two running sums.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wmcore.deployed.base import Named
from wmcore.detection import Detection
from wmcore.detectors import sums
from wmcore.detectors.search import scored_keys
from wmcore.keyed_rule import KeyedRule
from wmcore.laws import Law
from wmcore.numeric import reads_r
from wmcore.randomness import Floats, Ints, Keyed, hash_contexts, member_words, token_words
from wmcore.rule import null_law
from wmcore.schemes import Fixed, Ngram, Position

_SHORTEST = 32
_POSITIONS = 512  # With position keys, a passage is sought among so many of an answer's first tokens.
_BLOCK = 2**16  # Scores computed at once.


@dataclass(frozen=True)
class Passage(Detection):
    """`start` and `end` are in tokens. `score` and `scored_tokens` are those of the best window."""

    start: Ints
    end: Ints
    strengths: NDArray[np.object_]  # For each text, a list as from `Watermark.token_strengths`.


@dataclass(frozen=True)
class _Scores:
    places: Ints
    law: Law
    of: Callable[[Ints], Floats]  # guesses -> [places, guesses]
    offsets: int = 1
    longest: float = np.inf  # A longer window would meet a key twice.


def detect(mark: KeyedRule, texts: list[Ints], whole: Detection) -> Passage:
    """`whole` is the exact detector's result."""
    found = [_best(mark, text, *own) for text, *own in zip(texts, *vars(whole).values(), strict=True)]
    log10_p, scored, score, start, end = np.array([numbers for numbers, _ in found]).reshape(-1, 5).T
    strengths = np.fromiter((own for _, own in found), object, len(found))
    return Passage(
        log10_p, scored.astype(np.int64), score, start.astype(np.int64), end.astype(np.int64), strengths
    )


def _best(
    mark: KeyedRule, text: Ints, log10_p: float, scored: int, score: float
) -> tuple[tuple, list | None]:
    scores = _scores(mark, text)
    windows = _windows(len(text), scores.longest, isinstance(mark.scheme, Position))
    first, last = scores.places.searchsorted(windows)
    windows, first, last = windows[:, last > first], first[last > first], last[last > first]
    penalty = np.log10(len(first) + 1)
    whole = (min(log10_p + penalty, 0), scored, score, 0, len(text)), None
    if not len(first):
        return whole
    totals, guesses = np.full(len(first), -np.inf), np.zeros(len(first), np.int64)
    count, width = mark.pool * scores.offsets, max(16, _BLOCK // len(scores.places))
    for start in range(0, count, width):
        running = np.pad(scores.of(np.arange(start, min(start + width, count))).cumsum(0), ((1, 0), (0, 0)))
        own = running[last] - running[first]
        better = own.max(1) > totals
        totals[better], guesses[better] = own.max(1)[better], start + own.argmax(1)[better]
    log_p = scores.law.log_tail(totals, last - first) + np.log(_POSITIONS) * isinstance(mark.scheme, Position)
    best = int((tried := sums.corrected(mark, log_p)).argmin())
    if tried[best] >= log10_p:
        return whole
    strengths = scores.law.strength(scores.of(guesses[best : best + 1])[:, 0])
    start, end = _edges(strengths, first[best], last[best])
    by_place = dict(zip(scores.places[start:end].tolist(), strengths[start:end].tolist(), strict=True))
    # A passage's first tokens are the context of the first that can be scored.
    context = getattr(mark.scheme, "ngram", getattr(mark.scheme, "width", 0))
    span = max(0, scores.places[start] - context), scores.places[end - 1] + 1
    numbers = min(tried[best] + penalty, 0), last[best] - first[best], totals[best], *span
    return numbers, [by_place.get(place) for place in range(len(text))]


def _windows(length: int, longest: float, with_whole: bool) -> Ints:
    """Their starts and ends. The last of each size ends with the text."""
    found: list[tuple[int, int]] = []
    size = int(min(_SHORTEST, longest))
    while size < length and size <= longest:
        found += [
            (start, start + size) for start in (*range(0, length - size, max(1, size // 2)), length - size)
        ]
        size *= 2
    return np.array(found + [(0, length)] * (with_whole and length <= longest), np.int64).reshape(-1, 2).T


def _scores(mark: KeyedRule, text: Ints) -> _Scores:
    """As for the whole text, a context counts where it first occurs."""
    if isinstance(mark.rule, Named):
        places, values, law = mark.rule.token_scores(mark.rule.key_value(mark.secret), text)
        return _Scores(places, law, lambda guesses: values[:, None])
    rule, scheme, longest, offsets = mark.rule, mark.scheme, np.inf, 1
    if isinstance(scheme, Ngram):
        (places,), ring = scored_keys(mark.secret, scheme, [text], not reads_r(rule.score))
    else:
        assert isinstance(scheme, Fixed | Position)
        if isinstance(scheme, Fixed):
            ring = scheme.ring(mark.secret)
        else:
            ring = hash_contexts(mark.secret, scheme.label, scheme.contexts(_POSITIONS))
        places, longest, offsets = np.arange(len(text)), len(ring), len(ring)
    steps, words = np.arange(len(places))[:, None], token_words(text[places])[:, None]

    def of(guesses: Ints) -> Floats:
        member, offset = np.divmod(guesses, offsets)
        keys = ring[steps if offsets == 1 and longest == np.inf else (steps + offset) % offsets]
        return np.asarray(rule.score(Keyed(keys ^ member_words(member), words)), np.float64)

    return _Scores(places, null_law(rule), of, offsets, longest)


def _edges(strengths: Floats, first: int, last: int) -> tuple[int, int]:
    """Where, near a window, the scores rise and fall. The p-value does not depend on this."""
    near = max(0, 2 * first - last)
    level = (0.5 + strengths[first:last].mean()) / 2  # Halfway between unmarked text and the window.
    running = np.r_[0, (strengths[near : 2 * last - first] - level).cumsum()]
    end = int((running - np.minimum.accumulate(running)).argmax())
    return (near + int(running[:end].argmin()), near + end) if end else (first, last)
