"""Permute-reweight (Hu et al. 2023): beta-reweight with β = 0."""

from dataclasses import dataclass
from typing import ClassVar

from wmcore.rules.beta import Beta


@dataclass(frozen=True)
class Permute(Beta):
    beta: ClassVar[float] = 0.0  # type: ignore[misc]  # A ClassVar is not a field, so not a spec key.
