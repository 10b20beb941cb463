"""What both of the codec's backends need to know about single tokens."""

import itertools
from collections.abc import Callable, Iterable

BYTES = {f"<0x{byte:02X}>": byte for byte in range(256)}


def find_anchor(word: list[int], size: int, decode: Callable[[list[int]], str]) -> tuple[list[int], str]:
    """A token that stands in for an ordinary prompt, and its text. The end of `word` is tried first."""
    for token in itertools.chain(word[-1:], range(size)):
        text = decode([token])
        if text[-1:].strip() and text.isprintable() and "\ufffd" not in text:
            return [token], text
    raise ValueError("The tokenizer has no token that writes a visible character.")


def repair_bytes(tokens: Iterable[str]) -> list[str]:
    """Makes each run of byte tokens valid UTF-8. ByteFallback would give up a whole run for one bad byte."""
    repaired: list[str] = []
    for is_byte, run in itertools.groupby(tokens, BYTES.__contains__):
        if is_byte:
            valid = bytes(map(BYTES.__getitem__, run)).decode(errors="replace").encode()
            repaired += (f"<0x{byte:02X}>" for byte in valid)
        else:
            repaired += run
    return repaired
