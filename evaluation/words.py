"""The words of a text in any script."""

import re
import unicodedata
from collections.abc import Callable
from functools import cache, lru_cache

import regex

# Scripts written without spaces. Each of their letters, with its marks, counts as a word.
UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
_SPACED = rf"[[\p{{L}}\p{{N}}]--[{UNSPACED}]]"
_WORD = regex.compile(rf"{_SPACED}[{_SPACED}\p{{M}}]*|[\p{{L}}\p{{N}}]\p{{M}}*", regex.V1)
_UNSPACED_LETTER = regex.compile(rf"[[\p{{L}}\p{{N}}]&&[{UNSPACED}]]", regex.V1)
_ASCII_WORD = re.compile("[a-z0-9]+")
# Soft hyphens, joiners and variation selectors change how a word is drawn, not which word it is.
_INVISIBLE = re.compile("[\u00ad\u200c\u200d\u2060\ufe00-\ufe0f]")


def count_words(text: str) -> int:
    """What spaces separate is one word, unless it holds an unspaced script, whose letters each count."""
    chunks = text.split()
    if text.isascii() or not _UNSPACED_LETTER.search(text):
        return len(chunks)
    return sum(len(words(chunk)) if _UNSPACED_LETTER.search(chunk) else 1 for chunk in chunks)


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
