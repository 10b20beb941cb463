"""Answers from our own decode loop."""

import os
from collections.abc import Sequence

from actors.backends.interface import Order, Reply
from actors.engine.decode import Answer, Row
from actors.engine.generator import Generator
from actors.models.codec import Codec


class EngineBackend:
    def __init__(self, generator: Generator, codec: Codec, gpus: float) -> None:
        self.generator, self.codec = generator, codec
        self.halve_batch = generator.halve_batch
        self.description = {
            "gpus": os.environ.get("CUDA_VISIBLE_DEVICES", "") if gpus else "",
            "device": generator.model.device.type,
            "dtype": str(generator.model.dtype).removeprefix("torch."),
            "path": generator.engine.name,
            "fallback": generator.fallback_reason,
        }

    @property
    def batch_rows(self) -> int:
        return self.generator.batch_rows

    def answer(self, orders: Sequence[Order]) -> list[list[Reply]]:
        places: dict[int, int] = {}
        inputs: list[list[int]] = []
        for order in orders:
            if places.setdefault(id(order.prompt), len(inputs)) == len(inputs):
                inputs.append(order.input_ids or [])
        rows = [Row(places[id(order.prompt)], order.mark, seed) for order in orders for seed in order.seeds]
        answers = iter(self.generator.generate(inputs, rows))
        return [[self._reply(next(answers)) for _ in order.seeds] for order in orders]

    def _reply(self, answer: Answer) -> Reply:
        text = self.codec.decode(answer.tokens)[: -answer.excess_characters or None]
        return Reply(text, answer.finish, answer.tokens, answer.log_probabilities, answer)
