"""Letters that look alike, and characters that do not show: putting them into a text, and undoing that."""

import random
import unicodedata

import regex

_CYRILLIC = dict(zip("аеорсухіјѕԁһԛԝӏАВЕКМНОРСТХУІЈЅ", "aeopcyxijsdhqwlABEKMHOPCTXYIJS", strict=True))
_GREEK = dict(zip("οϲϳΑΒΕΖΗΙΚΜΝΟΡΤΥΧ", "ocjABEZHIKMNOPTYX", strict=True))
# Other tools use these too, but so does English text, as in "IFNγ". They count only between Latin letters.
_LOOSE = dict(zip("ανρυιɡոս", "avpuignu", strict=True))
_TO_LATIN = _CYRILLIC | _GREEK
_FROM_LATIN = {
    script: {latin: letter for letter, latin in table.items()}
    for script, table in (("Cyrillic", _CYRILLIC), ("Greek", _GREEK))
}
_DISGUISES = _FROM_LATIN["Greek"] | _FROM_LATIN["Cyrillic"] | _TO_LATIN
_ZERO_WIDTH = "\u200b\u2060\ufeff"

_WORD = regex.compile(r"[\p{L}\p{M}]+")
_AMBIGUOUS = {*_TO_LATIN, *_TO_LATIN.values()}
_STYLED = regex.compile(r"[\uff21-\uff3a\uff41-\uff5a\U0001d400-\U0001d6a3]")  # wide and mathematical Latin
_ODD_SPACE = regex.compile(r"[\u2000-\u2006\u2008\u200a\u205f]")
_JOINING = (
    r"[[\p{L}\p{M}]--[\p{Latin}\p{Cyrillic}\p{Greek}\p{Han}\p{Hangul}\p{Default_Ignorable_Code_Point}]]"
)
_PICTURE = r"[\p{Extended_Pictographic}\p{Emoji_Modifier}]"
_INVISIBLE = regex.compile(
    "(?P<needed>"
    + "|".join(
        (
            rf"(?<={_JOINING})[\u200c\u200d]",  # spelling, in Persian and the scripts of India
            rf"(?<={_PICTURE}\ufe0f?)\u200d(?={_PICTURE})",
            rf"(?<={_PICTURE})[\ufe0e\ufe0f]|\ufe0f(?=\u20e3)",
            r"(?<=[\p{Han}\p{Mongolian}])[\p{Variation_Selector}\u180e]",
            r"(?<=\U0001f3f4[\U000e0020-\U000e007e]{0,6})[\U000e0020-\U000e007f]",  # a region's flag
            r"(?<=[\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}])\u200b",  # the end of a word
            r"(?<=[\p{Arabic}\p{Hebrew}].{0,60})\p{Bidi_Control}|\p{Bidi_Control}(?=.{0,60}[\p{Arabic}\p{Hebrew}])",
        )
    )
    + r")|\p{Default_Ignorable_Code_Point}",
    regex.V1,
)


def disguise(text: str, rate: float, seed: int) -> str:
    """Each character, with chance `rate`, becomes a look-alike or, if it has none, gains an invisible one."""
    chance = random.Random(seed).random

    def disguised(letter: str) -> str:
        return _DISGUISES.get(letter) or letter + _ZERO_WIDTH[int(chance() * len(_ZERO_WIDTH))]

    return "".join(disguised(letter) if chance() < rate else letter for letter in text)


def normalize(text: str) -> tuple[str, list[int]]:
    """The text without disguises, and the place that each of its characters had."""
    if text.isascii():
        return text, list(range(len(text)))
    dropped = {found.start() for found in _INVISIBLE.finditer(text) if not found["needed"]}
    places = [place for place in range(len(text)) if place not in dropped]
    text = _ODD_SPACE.sub(" ", "".join(text[place] for place in places))
    words = _WORD.findall(text)
    scripts = [_script(word) for word in words]
    around = zip(_last_known(scripts), reversed(_last_known(scripts[::-1])), strict=True)
    restored = iter(map(_restored, words, scripts, around))
    return _WORD.sub(lambda _: next(restored), text), places


def _script_of(letter: str) -> str:
    return "Latin" if letter.isascii() else unicodedata.name(letter, "").partition(" ")[0].title()


def _script(word: str) -> str | None:
    """As the letters without a look-alike show it. None if there are none, and "Mixed" if they disagree."""
    inner = word[1:-1] if any(map(str.isascii, word)) else ""
    telling = (c for c in word if c not in _AMBIGUOUS and c.isalpha() and not (c in _LOOSE and c in inner))
    scripts = {_script_of(letter) for letter in telling if not _STYLED.match(letter)}
    return "Mixed" if len(scripts) > 1 else next(iter(scripts), None)


def _last_known(scripts: list[str | None]) -> list[str | None]:
    known: list[str | None] = [None]
    for script in scripts[:-1]:
        known.append(script or known[-1])
    return known[: len(scripts)]


def _restored(word: str, script: str | None, around: tuple[str | None, str | None]) -> str:
    """A word keeps to one script. Where its own letters do not say which, the words around it do."""
    used = set(map(_script_of, filter(str.isalpha, word)))
    if script is None and len(used) > 1:
        script = next((near for near in around if near in used), "Latin" if "Latin" in used else None)
    elif script is None and set(around) - {None} == {"Latin"} and (used == {"Cyrillic"} or len(word) > 1):
        script = "Latin"
    if script in _FROM_LATIN and len(used) > 1:
        own = _FROM_LATIN[script]
        return "".join(c if _script_of(c) == script else own.get(_TO_LATIN.get(c, c), c) for c in word)
    if script != "Latin":
        return word
    word = _STYLED.sub(lambda found: unicodedata.normalize("NFKC", found[0]), word)
    inner = range(1, len(word) - 1)
    return "".join(_TO_LATIN.get(c) or (at in inner and _LOOSE.get(c)) or c for at, c in enumerate(word))
