"""Gumbel-max on uniforms that are only correlated with the keyed ones, through a Gaussian copula."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wmcore.errors import InputError
from wmcore.laws import Gamma
from wmcore.rule import Rule

if TYPE_CHECKING:
    from torch import Tensor

    from wmcore.randomness import Floats, Keyed
    from wmcore.step import Step


@dataclass(frozen=True)
class Copula(Rule):
    rho: float = 0.7
    distortion_free = True
    _draw_only = ("rho",)

    def __post_init__(self) -> None:
        if not 0 <= self.rho <= 1:
            raise InputError(f"rho must be from 0 to 1, not {self.rho}")

    def draw(self, step: Step) -> tuple[Tensor, None]:
        from torch.special import log_ndtr, ndtri  # Here, so that detection needs no torch.

        z = self.rho * ndtri(step.u) + math.sqrt(1 - self.rho**2) * ndtri(step.fresh_per_token())
        return (log_ndtr(z) / step.p).argmax(1, keepdim=True), None

    def score(self, token: Keyed) -> Floats:
        return -np.log(1 - token.u)

    def null(self) -> Gamma:
        return Gamma()
