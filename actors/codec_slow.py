"""The codec's work on a transformers tokenizer that has no tokenizer.json, such as Marian's."""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from actors.codec_pieces import find_anchor


class SlowBackend:
    repairs_bytes = False

    def __init__(self, tokenizer: Any) -> None:
        self._own = tokenizer
        self._size = len(tokenizer)
        # A translation model may have a second model and vocabulary for what it writes.
        self._model = getattr(tokenizer, "spm_target", None) or getattr(tokenizer, "sp_model", None)
        self.start_matters = self._model is not None

    def save(self, folder: Path) -> None:
        self._own.save_pretrained(folder)

    def encode(self, texts: list[str], continues: bool) -> list[list[int]]:
        if continues and self._model is not None:
            return [self._continue(text) for text in texts]
        options = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}
        return [self._own(text_target=text, **options)["input_ids"] for text in texts]

    def token_ends(self, text: str, continues: bool) -> list[int]:
        (ids,) = self.encode([text], continues)
        starts = (self.decode(ids[: count + 1], continues, False) for count in range(len(ids)))
        return [len(start.rstrip("\ufffd")) for start in starts]

    def decode(self, ids: Sequence[int], continues: bool, special: bool) -> str:
        if not continues:
            return self._decode(ids, special)
        # These tokenizers strip both ends of a text, so an anchor stands at each.
        anchor, before, after = self._anchor
        return self._decode([*anchor, *ids, *anchor], special)[before:-after]

    def in_vocabulary(self, token: str) -> bool:
        return token in self._vocabulary

    @cached_property
    def ordinary_ids(self) -> np.ndarray:
        special = {i for i, token in self._own.added_tokens_decoder.items() if token.special}
        return np.array(sorted(set(self._own.get_vocab().values()) - special))

    @cached_property
    def has_dummy_prefix(self) -> bool:
        return self.encode(["word"], True) != self.encode(["word"], False)

    @cached_property
    def appends_end_token(self) -> bool:
        bare = self._own("a", add_special_tokens=False)["input_ids"]
        return self._own("a")["input_ids"][-len(bare) :] != bare

    def _decode(self, ids: Sequence[int], special: bool = False) -> str:
        known = [token for token in ids if token < self._size]
        return self._own.decode(known, skip_special_tokens=not special, clean_up_tokenization_spaces=False)

    def _continue(self, text: str) -> list[int]:
        model, squeezes = self._continuing
        text = re.sub("▁+", "▁", model.normalize(text)) if squeezes else text
        return [self._vocabulary.get(piece, self._own.unk_token_id) for piece in model.encode(text, str)]

    @cached_property
    def _vocabulary(self) -> dict[str, int]:
        return getattr(self._own, "target_encoder", None) or self._own.get_vocab()

    @cached_property
    def _anchor(self) -> tuple[list[int], int, int]:
        """A token, and the number of characters that it writes at the start of a text and at the end."""
        anchor, text = find_anchor(self.encode(["a"], False)[0], self._size, self._decode)
        return anchor, len(text), len(self._decode(anchor * 2)) - len(text)

    @cached_property
    def _continuing(self) -> tuple[Any, bool]:
        """SentencePiece with a text's ends left alone, and whether it would squeeze a run of spaces."""
        own: Any = self._model
        model = type(own)(model_proto=own.serialized_model_proto())
        model.override_normalizer_spec(add_dummy_prefix=False, remove_extra_whitespaces=False)
        return model, own.encode("a  a") == own.encode("a a")
