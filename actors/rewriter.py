"""A model replica that paraphrases texts, or translates them there and back."""

from collections.abc import Sequence
from dataclasses import dataclass

from actors.checkpoint import Checkpoint
from actors.decode import Row
from actors.generator import Generator
from actors.prompting import Prompter
from actors.settings import Framing, Sampling

_LONGEST_INPUT = 4096  # for a model that states no limit, or a far larger one


@dataclass(frozen=True)
class Leg:
    """One pass through a model: a paraphrase has one, a round-trip translation two."""

    checkpoint: Checkpoint
    framing: Framing


class Rewriter:
    def __init__(self, legs: Sequence[Leg], sampling: Sampling, gpus: float = 0) -> None:
        self.legs: list[tuple[Prompter, Generator, int]] = []
        generators: dict[Checkpoint, Generator] = {}
        for leg in legs:
            prompter = Prompter(leg.checkpoint, leg.framing)
            limit = min(prompter.input_limit(sampling.max_new_tokens) or _LONGEST_INPUT, _LONGEST_INPUT)
            if leg.checkpoint in generators:
                generator = generators[leg.checkpoint].starting_from(prompter.special)
            else:
                generator = Generator(
                    leg.checkpoint.model(gpus=gpus), prompter.special, sampling, limit, gpus=gpus
                )
            generators[leg.checkpoint] = generator
            self.legs.append((prompter, generator, limit))

    def rewrite(self, texts: Sequence[str], seeds: Sequence[int]) -> list[str]:
        """Sampled without a watermark. An empty text stays empty."""
        texts = list(texts)
        for number, (prompter, generator, limit) in enumerate(self.legs):
            wanted = [index for index, text in enumerate(texts) if text.strip()]
            prompts = {
                text: place for place, text in enumerate(dict.fromkeys(texts[index] for index in wanted))
            }
            inputs = [prompter.encode(text, limit)[0] for text in prompts]
            rows = [Row(prompts[texts[index]], None, seeds[index] ^ number) for index in wanted]
            for index, answer in zip(wanted, generator.generate(inputs, rows), strict=True):
                texts[index] = prompter.codec.decode(answer.tokens)
        return texts
