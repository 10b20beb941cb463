"""A watermark as a logits processor for transformers' `generate`."""

import math
from itertools import dropwhile

import torch
from torch import Tensor

from wmcore.distribution import Distribution, check_sampling
from wmcore.errors import InputError
from wmcore.sampler import Sampler
from wmcore.watermark import Watermark


class Processor:
    """Draws the token itself and leaves only that one possible.

    transformers applies its own temperature and top-k after a user's processors, where they would
    distort the watermark. With one token left they change nothing.
    """

    def __init__(
        self,
        mark: Watermark,
        temperature: float,
        top_k: int,
        top_p: float,
        seed: int | None,
        pad_token_id: int | None,
    ) -> None:
        check_sampling(temperature, top_k, top_p)
        if top_k == 1:
            raise InputError("top_k 1 is greedy decoding, which leaves no room for a watermark")
        self._mark, self._sampling, self._pad = mark, (temperature, top_k, top_p), pad_token_id
        self._generator = None if seed is None else torch.Generator().manual_seed(seed)
        self._sampler = Sampler(mark, [], [])
        self._step = 0
        self._expected: Tensor | None = None

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if not scores.amax(1).isfinite().all():
            raise InputError("the model's logits hold NaN or +inf, or leave no token possible")
        rows = range(len(input_ids))
        if self._continues(input_ids):
            self._step += 1
            self._sampler.advance(rows, input_ids[:, -1].tolist())
        elif (scores.isfinite().sum(1) == 1).all():
            # A forced first token, such as mBART's language, is not part of the continuation.
            self._expected = None
            return scores
        else:
            self._start(input_ids)
        dist = Distribution.from_logits(scores, *self._sampling)
        tokens = self._sampler.draw(rows, self._step, dist).tokens[:, None]
        self._expected = torch.cat([input_ids, tokens.to(input_ids.device)], 1)
        return torch.full_like(scores, -math.inf).scatter_(1, tokens, 0.0)

    def _continues(self, input_ids: Tensor) -> bool:
        """`generate` does not announce a new call, so it is told from the tokens."""
        if self._expected is None or self._expected.shape != input_ids.shape:
            return False
        same = self._expected == input_ids
        return bool(same[:, :-1].all() and same[:, -1].any())  # Finished rows get padding instead.

    def _start(self, input_ids: Tensor) -> None:
        seeds = torch.randint(2**63 - 1, (len(input_ids),), generator=self._generator, device="cpu")
        prefixes = [list(dropwhile(lambda token: token == self._pad, row)) for row in input_ids.tolist()]
        self._sampler = Sampler(self._mark, seeds.tolist(), prefixes)
        self._step = 0
