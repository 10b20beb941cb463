"""SynthID-Text's tournament (Dathathri et al. 2024). Layer i reads the i-th binary digit of u."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wmcore.errors import InputError
from wmcore.laws import Binomial
from wmcore.rule import Rule

if TYPE_CHECKING:
    from torch import Tensor

    from wmcore.randomness import Floats, Keyed
    from wmcore.step import Step


@dataclass(frozen=True)
class Synthid(Rule):
    layers: int = 30
    distortion_free = True

    def __post_init__(self) -> None:
        if not 1 <= self.layers <= 32:
            raise InputError(f"layers must be from 1 to 32, not {self.layers}")

    def reweight(self, step: Step) -> Tensor:
        bits = (step.u * 2**self.layers).long()
        p = step.p.double()
        p = p / p.sum(1, keepdim=True)
        for shift in reversed(range(self.layers)):
            winners = p * ((bits >> shift) & 1)
            p = winners.addcmul(p, 1 - winners.sum(1, keepdim=True))
        return p.clamp(min=0)  # Rounding can leave a loser just below 0.

    def score(self, token: Keyed) -> Floats:
        return np.bitwise_count((token.u * 2**self.layers).astype(np.int64)).astype(np.float64)

    def null(self) -> Binomial:
        return Binomial(0.5, self.layers)
