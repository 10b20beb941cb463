"""Text to the tokens that a model is given: templates, languages, special tokens and length limits."""

from typing import Any

from actors.checkpoint import Checkpoint
from actors.codec import Codec
from actors.settings import PLACEHOLDER, Framing, SpecialTokens
from wmcore.errors import InputError


class Prompter:
    """A checkpoint's tokenizer with one framing, checked against each other. Loads no weights."""

    def __init__(self, checkpoint: Checkpoint, framing: Framing) -> None:
        self.name, self.framing = checkpoint.name, framing
        self.config, self.tokenizer = checkpoint.config(), checkpoint.tokenizer()
        self.codec = Codec(self.tokenizer)
        self.encoder_decoder: bool = self.config.is_encoder_decoder
        text_config = self.config.get_text_config()
        self.context: int | None = getattr(text_config, "max_position_embeddings", None)
        if framing.chat and not self.tokenizer.chat_template:
            raise InputError(f"`chat` is true, but {self.name} has no chat template")
        generation = checkpoint.generation_config()
        ends = {self.tokenizer.eos_token_id}
        for listed in (generation.eos_token_id, getattr(text_config, "eos_token_id", None)):
            ends.update(listed if isinstance(listed, list) else [listed])
        possible = sorted(end for end in ends if end is not None and end < text_config.vocab_size)
        self.special = SpecialTokens(self._start_tokens(generation), tuple(possible))

    def input_limit(self, new_tokens: int) -> int | None:
        """The longest input that leaves room for `new_tokens`; None if the model states no limit."""
        if self.context is None:
            return None
        room = self.context - new_tokens - len(self.special.start)
        if room < (-1 if self.encoder_decoder else 1):
            raise InputError(f"max_new_tokens is {new_tokens}, but {self.name} has {self.context} positions")
        return self.context if self.encoder_decoder else room

    def encode(self, text: str, limit: int | None) -> tuple[list[int], bool]:
        """The model's input, and whether `text` was cut to fit. The template is never cut."""
        ids, cut = self._encode(text), False
        while limit is not None and len(ids) > limit:
            if not text:
                raise InputError(
                    f"the template alone has {len(ids)} tokens, above the input limit of {limit}"
                )
            shorter = "".join(self.codec.pieces(text)[: limit - len(ids)])
            text = shorter if len(shorter) < len(text) else text[:-1]
            ids, cut = self._encode(text), True
        return ids, cut

    def _encode(self, text: str) -> list[int]:
        text = (self.framing.template or PLACEHOLDER).replace(PLACEHOLDER, text)
        if self.framing.chat:
            message = [{"role": "user", "content": text}]
            text = self.tokenizer.apply_chat_template(message, tokenize=False, add_generation_prompt=True)
        # A chat template writes its own special tokens.
        return self.tokenizer(text, add_special_tokens=not self.framing.chat, verbose=False)["input_ids"]

    def _start_tokens(self, generation: Any) -> tuple[int, ...]:
        source, target = self.framing.source_language, self.framing.target_language
        multilingual = hasattr(self.tokenizer, "src_lang")
        if multilingual and not (source and target):
            raise InputError(f"{self.name} is multilingual: give both source_language and target_language")
        if not self.encoder_decoder:
            if source or target:
                raise InputError(f"{self.name} is a causal model and takes no language codes; use a template")
            return ()
        candidates = (
            generation.decoder_start_token_id,
            getattr(self.config, "decoder_start_token_id", None),
            generation.bos_token_id,
        )
        start = [token for token in candidates if token is not None][:1]
        if source:
            self._language_id(source)
        if target:
            code = self._language_id(target)
            # mBART puts the code last in its labels and starts from it; later families force it second.
            starts_from_code = self.config.model_type == "mbart"
            if multilingual:
                self.tokenizer.src_lang, self.tokenizer.tgt_lang = source, target
                starts_from_code = self.tokenizer(text_target="a")["input_ids"][-1] == code
            return (code,) if starts_from_code else (*start, code)
        if not start:
            raise InputError(f"{self.name} names no decoder_start_token_id")
        forced = generation.forced_bos_token_id
        return (*start, forced) if forced is not None else tuple(start)

    def _language_id(self, language: str) -> int:
        codes = getattr(self.tokenizer, "lang_code_to_id", None) or self.tokenizer.get_added_vocab()
        if codes.get(language) in (None, self.tokenizer.unk_token_id):
            raise InputError(
                f"{self.name} has no language code {language!r}; it has {', '.join(list(codes)[:60])}"
            )
        return codes[language]
