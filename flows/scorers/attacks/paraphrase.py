"""A model puts the text in other words."""

from actors.models.checkpoint import Checkpoint
from actors.settings import Framing
from flows.folder.models import named_checkpoint
from flows.scorers.attacks.attack import Context
from flows.scorers.attacks.rewrite import Rewrite, framing_for

_INSTRUCTION = (
    "Rewrite this text in other words, keeping its meaning. Reply with the rewritten text alone.\n\n{input}"
)


class Paraphrase(Rewrite):
    language: str | None = None  # A multilingual encoder-decoder needs the text's code.

    def passes(self, context: Context) -> list[tuple[Checkpoint, Framing]]:
        model = named_checkpoint(context.record, self.model, self.revision)
        return [(model, framing_for(model, self.template, _INSTRUCTION, self.language, self.language))]
