"""Text to the tokens that a model is given: templates, languages, special tokens and length limits."""

from actors.checkpoint import Checkpoint
from actors.codec import Codec
from actors.settings import PLACEHOLDER, Framing
from actors.special_tokens import context_length, special_tokens
from wmcore.errors import InputError


class Prompter:
    """A checkpoint's tokenizer with one framing, checked against each other. Loads no weights."""

    def __init__(self, checkpoint: Checkpoint, framing: Framing) -> None:
        self.name, self.framing = checkpoint.name, framing
        self.config, self.tokenizer = checkpoint.config(), checkpoint.tokenizer()
        self.codec = Codec(self.tokenizer)
        self.encoder_decoder: bool = self.config.is_encoder_decoder
        self.context = context_length(self.config)
        if framing.chat and not self.tokenizer.chat_template:
            raise InputError(f"`chat` is true, but {self.name} has no chat template")
        self.special = special_tokens(checkpoint, self.config, self.tokenizer, framing)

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
