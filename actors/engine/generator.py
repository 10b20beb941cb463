"""A model replica that answers prompts many times, in batches that fit its memory."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from actors.engine.choice import choose_engine
from actors.engine.decode import Answer, Row, decode
from actors.models.memory import PROMPT_TOKENS_PER_ROW, auto_batch_rows, free_bytes, is_out_of_memory
from actors.models.stop_strings import StopStrings
from actors.settings import Sampling, SpecialTokens


class Generator:
    def __init__(
        self,
        model: Any,
        special: SpecialTokens,
        sampling: Sampling,
        longest_input: int,
        batch_rows: int | None = None,
        gpus: float = 0,
        stops: StopStrings | None = None,
    ) -> None:
        self.model, self.special, self.sampling, self.stops = model, special, sampling, stops
        self.engine, self.fallback_reason = choose_engine(
            model, special.start, longest_input + sampling.max_new_tokens
        )
        free = free_bytes(model.device, gpus, torch.get_num_threads())
        self.batch_rows = batch_rows or auto_batch_rows(
            model, self.engine.name == "shared", longest_input, sampling.max_new_tokens, free
        )

    def starting_from(self, special: SpecialTokens) -> "Generator":
        """The same weights with other start tokens, as for another target language."""
        other = copy.copy(self)
        other.special, other.engine = special, copy.copy(self.engine)
        other.engine.start = list(special.start)
        return other

    def halve_batch(self, rows: int | None = None) -> None:
        self.batch_rows = max(1, (rows or self.batch_rows) // 2)

    @torch.inference_mode()
    def generate(
        self, inputs: Sequence[Sequence[int]], rows: Sequence[Row], share: bool = True
    ) -> list[Answer]:
        """An answer for each row. A row's tokens depend on its seed, and not on how the rows are batched."""
        answers: dict[int, Answer] = {}
        while True:
            try:
                for group in self._groups(inputs, rows, [n for n in range(len(rows)) if n not in answers]):
                    self._answer(inputs, rows, group, answers, share)
                return [answers[number] for number in range(len(rows))]
            except (RuntimeError, MemoryError) as error:
                rows_tried = min(self.batch_rows, len(rows) - len(answers))
                if not is_out_of_memory(error) or rows_tried == 1:
                    raise
                self.halve_batch(rows_tried)
            # Outside the handler, whose traceback holds on to the failed batch's tensors.
            torch.cuda.empty_cache()

    def _groups(
        self, inputs: Sequence[Sequence[int]], rows: Sequence[Row], wanted: list[int]
    ) -> Iterator[list[int]]:
        """The rows to prefill together: as many whole prompts as fill a batch, of like length."""
        by_prompt: dict[int, list[int]] = {}
        for number in wanted:
            by_prompt.setdefault(rows[number].prompt, []).append(number)
        group: list[int] = []
        prompts = 0
        for prompt in sorted(by_prompt, key=lambda prompt: len(inputs[prompt])):
            too_many_rows = len(group) + len(by_prompt[prompt]) > self.batch_rows
            too_many_tokens = (prompts + 1) * len(inputs[prompt]) > self.batch_rows * PROMPT_TOKENS_PER_ROW
            if group and (too_many_rows or too_many_tokens):
                yield group
                group, prompts = [], 0
            group, prompts = group + by_prompt[prompt], prompts + 1
        if group:
            yield group

    def _answer(
        self,
        inputs: Sequence[Sequence[int]],
        rows: Sequence[Row],
        group: list[int],
        answers: dict[int, Answer],
        share: bool,
    ) -> None:
        places = {prompt: place for place, prompt in enumerate(dict.fromkeys(rows[n].prompt for n in group))}
        prefill = self.engine.prefill([inputs[prompt] for prompt in places])
        prefixes = [self.special.start or inputs[prompt] for prompt in places]
        size = math.ceil(len(group) / math.ceil(len(group) / self.batch_rows))
        for first in range(0, len(group), size):
            numbers = group[first : first + size]
            batch = [Row(places[rows[n].prompt], rows[n].mark, rows[n].seed) for n in numbers]
            done = decode(prefill, prefixes, batch, self.sampling, self.special.ends, share, self.stops)
            answers.update(zip(numbers, done, strict=True))
