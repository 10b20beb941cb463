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
_UNSPACED_RUN = regex.compile(f"[{UNSPACED}]+")
_LONGEST_TERM = 4
_ASCII_LETTERS = bytes(ord(chr(n).lower()) if n < 128 and chr(n).isalnum() else 32 for n in range(256))
_FOREIGN_RUN = re.compile(r"(?<![^ ])([\x00-\x1f!-\x7f]*+[^\x00-\x7f][^ ]*)")
# Soft hyphens, joiners and variation selectors change how a word is drawn, not which word it is.
_INVISIBLE = re.compile("[\u00ad\u200c\u200d\u2060\ufe00-\ufe0f]")


def count_words(text: str) -> int:
    """What spaces separate is one word, unless it holds an unspaced script, whose letters each count."""
    chunks = text.split()
    count = len(chunks)
    for chunk in () if text.isascii() else filter(_UNSPACED_LETTER.search, chunks):
        between = _UNSPACED_LETTER.split(chunk)
        letters = len(between) - 1
        count += letters + sum(1 for part in between if _WORD.search(part)) - 1
    return count


def is_spaced(text: str) -> bool:
    """Whether spaces separate the words, apart from a few short names or terms in an unspaced script."""
    runs = [] if text.isascii() else list(map(len, _UNSPACED_RUN.findall(text)))
    return not runs or (max(runs) <= _LONGEST_TERM and 2 * sum(runs) <= len(text.split()))


def space_out(text: str) -> str:
    """Puts spaces around each character of an unspaced script."""
    return _UNSPACED_RUN.sub(lambda run: f" {' '.join(run[0])} ", text)


def words(text: str, stem: bool = False) -> list[str]:
    found = []
    # Only the runs between spaces that are not ASCII need the slow pattern.
    for place, part in enumerate([text] if text.isascii() else _FOREIGN_RUN.split(text)):
        if place % 2:
            found += _WORD.findall(unicodedata.normalize("NFC", _INVISIBLE.sub("", part).lower()))
        else:
            found += part.encode().translate(_ASCII_LETTERS).decode().split()
    return list(map(stem_word, found)) if stem else found


@lru_cache(maxsize=1 << 17)
def stem_word(word: str) -> str:
    """Porter's rules are English, and rouge-score spares words of up to three letters."""
    return _porter()(word) if len(word) > 3 and word.isascii() else word


@cache
def _porter() -> Callable[[str], str]:
    from nltk.stem.porter import PorterStemmer  # slow to import, and needed only for stems

    return PorterStemmer().stem
