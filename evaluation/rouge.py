"""ROUGE-1, ROUGE-2 and ROUGE-L F1: the values of rouge-score on ASCII, with words of any script."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import pairwise

import regex

COLUMNS = ("rouge1", "rouge2", "rougeL")

# Scripts written without spaces. Each of their letters, with its marks, counts as a word.
UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
_SPACED = rf"[[\p{{L}}\p{{N}}]--[{UNSPACED}]]"
_WORD = regex.compile(rf"{_SPACED}[{_SPACED}\p{{M}}]*|[\p{{L}}\p{{N}}]\p{{M}}*", regex.V1)
_ASCII_WORD = re.compile("[a-z0-9]+")
# Soft hyphens, joiners and variation selectors change how a word is drawn, not which word it is.
_INVISIBLE = re.compile("[\u00ad\u200c\u200d\u2060\ufe00-\ufe0f]")


def score(texts: Sequence[str], references: Sequence[str], stem: bool = True) -> dict[str, list]:
    pairs = list(zip(texts, references, strict=True))
    groups: dict[str, list[str]] = {}
    for text, reference in dict.fromkeys(pairs):
        groups.setdefault(reference, []).append(text)
    scores = {}
    for reference, group in groups.items():
        target = _Reference(words(reference, stem))
        for text in group:
            scores[text, reference] = target.compare(words(text, stem))
    return {column: [scores[pair][i] for pair in pairs] for i, column in enumerate(COLUMNS)}


def signature(stem: bool) -> str:
    return f"rouge|f1|words:unicode-1|stem:{'porter' if stem else 'no'}"


def words(text: str, stem: bool = False) -> list[str]:
    if text.isascii():
        found = _ASCII_WORD.findall(text.lower())
    else:
        found = _WORD.findall(unicodedata.normalize("NFC", _INVISIBLE.sub("", text).lower()))
    return list(map(stem_word, found)) if stem else found


@lru_cache(maxsize=1 << 17)
def stem_word(word: str) -> str:
    """Porter's rules are English, and rouge-score spares words of up to three letters."""
    return _porter()(word) if len(word) > 3 and word.isascii() else word


@cache
def _porter() -> Callable[[str], str]:
    from nltk.stem.porter import PorterStemmer  # slow to import, and needed only for stems

    return PorterStemmer().stem


class _Reference:
    """A reference, counted once for all the texts that are compared with it."""

    def __init__(self, tokens: list[str]) -> None:
        self.length = len(tokens)
        self.unigrams = Counter(tokens)
        self.bigrams = Counter(pairwise(tokens))
        self.places: dict[str, int] = {}
        for i, token in enumerate(tokens):
            self.places[token] = self.places.get(token, 0) | 1 << i

    def compare(self, tokens: list[str]) -> tuple[float, float, float]:
        shared = list(filter(self.unigrams.__contains__, tokens))
        bigrams = Counter(filter(self.bigrams.__contains__, pairwise(tokens)))
        return (
            _f1(_overlap(Counter(shared), self.unigrams), len(tokens), self.length),
            _f1(_overlap(bigrams, self.bigrams), len(tokens) - 1, self.length - 1),
            _f1(self._common_subsequence(shared), len(tokens), self.length),
        )

    def _common_subsequence(self, tokens: list[str]) -> int:
        """A row of the usual table is one integer, with a zero bit wherever the row steps up."""
        row = ones = (1 << self.length) - 1
        for token in tokens:
            matches = row & self.places[token]
            row = ((row + matches) | (row - matches)) & ones
        return self.length - row.bit_count()


def _overlap(counts: Counter, reference: Counter) -> int:
    return sum(map(min, counts.values(), map(reference.__getitem__, counts)))


def _f1(overlap: int, text_length: int, reference_length: int) -> float:
    if not overlap:
        return 0.0
    # In rouge-score's order of operations, so that the values agree to the last bit.
    precision, recall = overlap / text_length, overlap / reference_length
    return 2 * precision * recall / (precision + recall)
