"""One decoding step as a rule sees it: P, keyed randomness, fresh randomness and ways to choose."""

import math
from functools import cached_property

import torch
from torch import Tensor

from wmcore import randomness, ranks, wide
from wmcore.distribution import Distribution
from wmcore.randomness import Words

# From this vocabulary size on, numpy row by row beats torch on a CPU.
WIDE = 4096


class Step:
    """Per-candidate tensors are [rows, candidates], and per-row ones [rows, 1].

    The candidates are in no particular order, and some may have probability 0.
    """

    def __init__(self, dist: Distribution, keys: Words, seeds: Words) -> None:
        self.p = dist.probs.detach()
        self.tokens = dist.tokens  # None if column t is token t.
        self._keys, self._seeds = keys, seeds
        self._streams = 0
        self.keyed: Tensor | None = None  # The distribution given the key, once a draw has computed it.
        self._wide = dist.tokens is None and self.p.is_cpu and self.p.shape[1] >= WIDE

    @cached_property
    def u(self) -> Tensor:
        """Each candidate's keyed uniform, in float64."""
        return ranks.to_uniform(self._ranks)

    @cached_property
    def r(self) -> Tensor:
        """The step's own keyed uniform."""
        return self._row_uniform(self._keys.copy())

    def fresh(self) -> Tensor:
        """A uniform per row, independent of the key. Every call gives new ones."""
        return self._row_uniform(self._next_stream())

    def fresh_per_token(self) -> Tensor:
        """A uniform per candidate, independent of the key. Every call gives new ones."""
        return ranks.to_uniform(ranks.token_ranks(self._next_stream(), self._words))

    def sample(self, weights: Tensor) -> Tensor:
        """A column drawn with fresh randomness, in proportion to `weights`."""
        return self._race(self._next_stream(), weights)

    def favour(self, level: float, factor: float) -> tuple[Tensor, Tensor]:
        """A column sampled with P scaled by `factor` ≤ 1 where u ≤ `level`, and the mass of P above it."""
        last_cell = math.floor(level * 2**52 - 0.5)
        rank = max(((last_cell - 2**51) << 12) + 4095, -(2**63))
        if self._wide:
            columns, mass = wide.favour(self._keys, self._next_stream(), self.p.numpy(), rank, factor)
            return torch.from_numpy(columns), torch.from_numpy(mass)
        above = self.p * (self._ranks > rank)
        return self.sample(above.maximum(self.p * factor)), above.sum(1, keepdim=True)

    def race(self) -> Tensor:
        """The column with the largest log(u)/P."""
        return self._race(self._keys, self.p)

    def quantile(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Q(x) for x of [rows, m]: its column, and the cumulative probability before and after it."""
        x = x.double().clamp(0, 1 - 2.0**-50)  # Below the total, so that it falls within a token.
        if self._wide:
            columns, starts, ends = wide.quantile(self._keys, self.p.numpy(), x.numpy())
            return torch.from_numpy(columns), torch.from_numpy(starts), torch.from_numpy(ends)
        order, before, after = self._layout
        at = torch.searchsorted(after, x, right=True)
        return order.gather(1, at), before.gather(1, at), after.gather(1, at)

    def intervals(self) -> tuple[Tensor, Tensor]:
        """The cumulative probability before and after each candidate, when laid out in order of u."""
        order, before, after = self._layout
        return before.scatter(1, order, before), after.scatter(1, order, after)

    def point_mass(self, column: Tensor) -> Tensor:
        return torch.zeros_like(self.p).scatter_(1, column, 1.0)

    @cached_property
    def _words(self) -> Tensor:
        if self.tokens is None:
            return ranks.token_words(torch.arange(self.p.shape[1], device=self.p.device))
        return ranks.token_words(self.tokens)

    @cached_property
    def _ranks(self) -> Tensor:
        return ranks.token_ranks(self._keys, self._words)

    @cached_property
    def _layout(self) -> tuple[Tensor, Tensor, Tensor]:
        order = self._ranks.argsort(1)
        after = self.p.gather(1, order).cumsum(1, dtype=torch.float64)
        after = after / after[:, -1:]
        return order, torch.nn.functional.pad(after[:, :-1], (1, 0)), after

    def _next_stream(self) -> Words:
        self._streams += 1
        return randomness.derive(self._seeds, self._streams)

    def _row_uniform(self, words: Words) -> Tensor:
        values = randomness.to_uniform(randomness.scramble(words)).tolist()
        return torch.tensor(values, dtype=torch.float64, device=self.p.device)[:, None]

    def _race(self, keys: Words, weights: Tensor) -> Tensor:
        # Unlike a search of the cumulative sum, a race ignores the candidates' order, and rounding in
        # the logits changes its winner only in a near tie.
        if self._wide:
            return torch.from_numpy(wide.race(keys, weights.numpy()))
        log_u = ranks.to_uniform(ranks.token_ranks(keys, self._words)).log_()
        return log_u.div_(weights.abs()).argmax(1, keepdim=True)  # A weight of −0.0 would win.
