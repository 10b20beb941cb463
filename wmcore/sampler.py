"""Watermarked sampling for a fixed set of generations, one step at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from wmcore.distribution import Distribution
from wmcore.keyed_rule import KeyedRule
from wmcore.randomness import Words, derive, hash_contexts, member_words
from wmcore.rule import defines
from wmcore.schemes import Fixed, History
from wmcore.step import WIDE, Step

# Rules hold a few float64 copies of P, so a draw takes this many candidates at a time.
_MOST_CANDIDATES = 2**22
# A seed gives one random stream for each step, and these two for choices made once per generation.
_OFFSET_STREAM, _MEMBER_STREAM = -1, -2


@dataclass(frozen=True)
class Draw:
    """One entry per row."""

    tokens: Tensor
    total_variation: Tensor  # From P. 0 on a step that is not watermarked, NaN if the rule gives none.
    keys: list[int | None]  # Unsigned 64-bit, pool member included. None if not watermarked, or unknown.
    # [rows, 2]: −log P of the token, and its mean given the key where the rule gives that. None if unknown.
    surprise: Tensor | None = None


class Sampler:
    """All fresh randomness is a function of a generation's seed and the step. `mark` None samples from P."""

    needs_logits = False  # Whether `draw` must be given the full logits as well as P.

    def __init__(
        self, mark: KeyedRule | None, seeds: Sequence[int], prefixes: Sequence[Sequence[int]]
    ) -> None:
        self._mark = mark
        self._seeds = np.array(seeds, np.uint64)
        ring = mark.scheme.fixed_keys if mark and isinstance(mark.scheme, Fixed) else 1
        offsets = derive(self._seeds, _OFFSET_STREAM) % np.uint64(ring)
        members = derive(self._seeds, _MEMBER_STREAM) % np.uint64(mark.pool if mark else 1)
        self._members = member_words(members)
        self._histories = [History(*pair) for pair in zip(prefixes, offsets.tolist(), strict=True)]

    def draw(self, rows: Sequence[int], step: int, dist: Distribution, logits: Tensor | None = None) -> Draw:
        """The next token of generations `rows`; `dist` has a row for each. Never waits for the device."""
        if len(rows) != len(dist.probs):
            raise ValueError(f"{len(rows)} generations, but {len(dist.probs)} distributions")
        keys = self._keys(rows, step)
        seeds = derive(self._seeds[list(rows)], step)
        words = np.array([key or 0 for key in keys], np.uint64)
        device, most = dist.probs.device, max(1, _MOST_CANDIDATES // dist.probs.shape[1])
        parts = []
        for marked in (True, False):
            group = [at for at, key in enumerate(keys) if (key is not None) == marked]
            parts += [(marked, group[start : start + most]) for start in range(0, len(group), most)]
        if len(parts) == 1:
            tokens, variation, surprise = self._choose(parts[0][0], dist, words, seeds)
            return Draw(tokens, variation, keys, surprise)
        tokens = torch.empty(len(rows), dtype=torch.int64, device=device)
        variation = torch.empty(len(rows), dtype=torch.float32, device=device)
        surprise = torch.empty(len(rows), 2, dtype=torch.float32, device=device)
        for marked, part in parts:
            index = torch.tensor(part, device=device)
            chosen = self._choose(marked, dist.select(index), words[part], seeds[part])
            for whole, values in zip((tokens, variation, surprise), chosen, strict=True):
                whole.index_copy_(0, index, values)
        return Draw(tokens, variation, keys, surprise)

    def advance(self, rows: Sequence[int], tokens: Sequence[int]) -> None:
        """Append a token to each of the generations `rows`."""
        for row, token in zip(rows, tokens, strict=True):
            self._histories[row].tokens.append(token)

    def replay(self, texts: Sequence[Sequence[int]], steps: Sequence[int]) -> list[list[int]]:
        """The keys with which each generation drew its text in that many steps. It needs no model."""
        found: list[list[int]] = [[] for _ in texts]
        for step in range(max(steps, default=0)):
            rows = [row for row, count in enumerate(steps) if step < count]
            self.advance(rows if step else [], [texts[row][step - 1] for row in rows if step])
            for row, key in zip(rows, self._keys(rows, step), strict=True):
                found[row] += [] if key is None else [key]
        return found

    def rewind(self, steps: int) -> None:
        """Keep only the first `steps` tokens of every generation."""
        for history in self._histories:
            history.rewind(steps)

    def _keys(self, rows: Sequence[int], step: int) -> list[int | None]:
        if self._mark is None:
            return [None] * len(rows)
        scheme = self._mark.scheme
        contexts = [scheme.context(self._histories[row], step) for row in rows]
        distinct = list(set(contexts) - {None})
        hashed = hash_contexts(self._mark.secret, scheme.label, [context or b"" for context in distinct])
        key_of = dict(zip(distinct, hashed.tolist(), strict=True))
        return [
            None if context is None else key_of[context] ^ member
            for context, member in zip(contexts, self._members[list(rows)].tolist(), strict=True)
        ]

    def _choose(self, marked: bool, dist: Distribution, keys: Words, seeds: Words) -> tuple[Tensor, ...]:
        step = Step(dist, keys, seeds)
        columns, variation = self._draw_marked(step, keys) if marked else (step.sample(step.p), None)
        if variation is None:
            variation = step.p.new_full((len(keys),), math.nan if marked else 0.0)
        columns = columns.reshape(-1, 1)
        drawn = expected = -step.p.gather(1, columns).log()
        # Over a whole vocabulary the distribution costs far more than the draw, so the token stands in.
        if marked and self._mark and step.p.shape[1] < WIDE:
            if step.keyed is None and defines(type(self._mark.rule), "reweight"):
                step.keyed = self._mark.rule.reweight(step)
            if step.keyed is not None:
                expected = -(step.keyed.to(step.p.dtype) * step.p.clamp(min=1e-38).log()).sum(1, keepdim=True)
        return (
            dist.token_at(columns)[:, 0],
            variation.reshape(-1).float(),
            torch.cat([drawn, expected], 1).float(),
        )

    def _draw_marked(self, step: Step, keys: Words) -> tuple[Tensor, Tensor | None]:
        assert self._mark
        return self._mark.rule.draw(step)
