"""Gumbel-max sampling (Aaronson): the token with the largest log(u)/P."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wmcore.laws import Gamma
from wmcore.rule import Rule

if TYPE_CHECKING:
    from torch import Tensor

    from wmcore.randomness import Floats, Keyed
    from wmcore.step import Step


@dataclass(frozen=True)
class Gumbel(Rule):
    distortion_free = True

    def reweight(self, step: Step) -> Tensor:
        return step.point_mass(step.race())

    def draw(self, step: Step) -> tuple[Tensor, Tensor]:
        step.certain = True
        column = step.race()
        return column, 1 - step.p.gather(1, column)

    def score(self, token: Keyed) -> Floats:
        return -np.log(1 - token.u)

    def null(self) -> Gamma:
        return Gamma()
