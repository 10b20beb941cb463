"""Continuations between text and tokens. No special token is added, read from a text or written to one."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from tokenizers import Tokenizer


class Codec:
    """Works on the `tokenizers` library alone where it can, so that a scoring task starts without torch."""

    def __init__(self, tokenizer: Any) -> None:
        """From a transformers tokenizer or a `tokenizers.Tokenizer`."""
        backend = getattr(tokenizer, "backend_tokenizer", tokenizer)
        self._fast: Any = None
        self._slow: Any = None
        if isinstance(backend, Tokenizer):
            self._fast = Tokenizer.from_str(backend.to_str())
            self._fast.no_truncation()
            self._fast.no_padding()
            self._fast.encode_special_tokens = True
        else:
            self._slow = tokenizer

    @classmethod
    def load(cls, folder: Path) -> "Codec":
        if (folder / "tokenizer.json").exists():
            return cls(Tokenizer.from_file(str(folder / "tokenizer.json")))
        from transformers import AutoTokenizer

        return cls(AutoTokenizer.from_pretrained(folder))

    def save(self, folder: Path) -> None:
        if self._fast:
            self._fast.save(str(folder / "tokenizer.json"), pretty=False)
        else:
            self._slow.save_pretrained(folder)

    def encode(self, texts: Sequence[str]) -> list[list[int]]:
        distinct = list(dict.fromkeys(texts))
        if self._fast:
            ids = [
                encoding.ids for encoding in self._fast.encode_batch_fast(distinct, add_special_tokens=False)
            ]
        else:
            # A translation model may have a second vocabulary for what it writes.
            options = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}
            ids = [self._slow(text_target=text, **options)["input_ids"] for text in distinct]
        found = dict(zip(distinct, ids, strict=True))
        return [found[text] for text in texts]

    def decode(self, ids: Sequence[int]) -> str:
        """Ids beyond the vocabulary, which wider logits allow, have no text."""
        if self._fast:
            return self._fast.decode(ids, skip_special_tokens=True)
        known = [token for token in ids if token < len(self._slow)]
        return self._slow.decode(known, skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def pieces(self, text: str) -> list[str]:
        """A piece of text for each token. A character that spans tokens goes to the last of them."""
        if self._slow:
            (ids,) = self.encode([text])
            text = self.decode(ids)
            ends = [len(self.decode(ids[: count + 1])) for count in range(len(ids))]
        else:
            spans = self._fast.encode(text, add_special_tokens=False).offsets
            ends = [min(span[1], following[0]) for span, following in itertools.pairwise(spans)]
            ends += [len(text)] if spans else []
        return [text[start:end] for start, end in itertools.pairwise([0, *itertools.accumulate(ends, max)])]

    @cached_property
    def ordinary_ids(self) -> np.ndarray:
        tokenizer = self._fast or self._slow
        added = tokenizer.get_added_tokens_decoder() if self._fast else tokenizer.added_tokens_decoder
        special = {number for number, token in added.items() if token.special}
        return np.array(sorted(set(tokenizer.get_vocab().values()) - special))
