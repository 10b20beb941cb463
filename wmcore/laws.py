"""Null laws: how a sum of n per-token scores is distributed in text that ignores the secret."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from wmcore.randomness import Floats, Ints

# Below this, scipy's tails are about to underflow and a bound in log space takes over.
TINY = 1e-290


class Law(Protocol):
    def log_tail(self, total: Floats, n: Ints) -> Floats:
        """The natural log of P(sum of n scores ≥ total), for n ≥ 1. Never an underestimate."""

    def centred(self, scores: Floats) -> Floats:
        """An increasing map of the scores whose sum obeys Hoeffding's bound, exp(−2·sum²/n)."""

    def strength(self, scores: Floats) -> Floats:
        """The chance of a lower score without a watermark, with ties counted half."""


@dataclass(frozen=True)
class Gamma:
    """Each score is a standard exponential."""

    def log_tail(self, total: Floats, n: Ints) -> Floats:
        tail = special.gammaincc(n, np.maximum(total, 0))
        result = np.log(np.maximum(tail, TINY))
        far = tail < TINY
        x, k = total[far], n[far] - 1
        # The tail is a Poisson sum whose terms fall at least as fast as a geometric series.
        result[far] = k * np.log(x) - x - special.gammaln(k + 1) - np.log1p(-k / x)
        return result

    def centred(self, scores: Floats) -> Floats:
        return self.strength(scores) - 0.5

    def strength(self, scores: Floats) -> Floats:
        return -np.expm1(-scores)


@dataclass(frozen=True)
class Binomial:
    """Each score counts the successes in `trials` independent trials."""

    chance: float
    trials: int = 1

    def log_tail(self, total: Floats, n: Ints) -> Floats:
        size, q = n * self.trials, self.chance
        hits = np.clip(np.ceil(total - 1e-9), 0, size)
        tail = np.where(hits > 0, special.betainc(np.maximum(hits, 1), size - hits + 1, q), 1.0)
        result = np.log(np.maximum(tail, TINY))
        far = tail < TINY
        k, rest = hits[far], (size - hits)[far]
        log_choose = -np.log(k + rest + 1) - special.betaln(k + 1, rest + 1)
        ratio = rest / (k + 1) * q / (1 - q)  # Of the second term to the first; later ones are smaller.
        result[far] = log_choose + k * np.log(q) + rest * np.log1p(-q) - np.log1p(-ratio)
        return result

    def centred(self, scores: Floats) -> Floats:
        return (scores - self.trials * self.chance) / np.sqrt(self.trials)

    def strength(self, scores: Floats) -> Floats:
        one = np.ones(len(scores), np.int64)
        above = np.where(scores < self.trials, np.exp(self.log_tail(scores + 1, one)), 0.0)
        return 1 - (np.exp(self.log_tail(scores, one)) + above) / 2
