"""Inverse-transform sampling: the token at a keyed quantile of the keyed order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wmcore.numeric import Numeric
from wmcore.rule import Rule

if TYPE_CHECKING:
    from torch import Tensor

    from wmcore.laws import Law
    from wmcore.randomness import Floats, Keyed
    from wmcore.step import Step


@dataclass(frozen=True)
class Inverse(Rule):
    distortion_free = True

    def reweight(self, step: Step) -> Tensor:
        return step.point_mass(step.quantile(step.r)[0])

    def draw(self, step: Step) -> tuple[Tensor, Tensor]:
        step.certain = True
        column, _, _ = step.quantile(step.r)
        return column, 1 - step.p.gather(1, column)

    def score(self, token: Keyed) -> Floats:
        return -np.abs(token.r - token.u)

    def null(self) -> Law:
        # P(−|r − u| ≤ s) = (1 + s)², so √u − 1 has the same law, and one variable allows a finer grid.
        return Numeric(lambda token: np.sqrt(token.u) - 1)
