"""The right sampler for any watermark, and for any mix of them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from wmcore.deployed.base import Deployed, Named
from wmcore.deployed.external import External
from wmcore.deployed.external_sampler import ExternalSampler
from wmcore.deployed.named_sampler import NamedSampler
from wmcore.distribution import Distribution
from wmcore.keyed_rule import KeyedRule
from wmcore.keys import runs_of
from wmcore.randomness import Ints
from wmcore.sampler import Draw, Sampler


def sampler_for(
    mark: KeyedRule | None,
    seeds: Sequence[int],
    prefixes: Sequence[Sequence[int]],
    sampling: tuple[float, int, float],
) -> Sampler:
    """`sampling` is the temperature, top-k and top-p that P is made with."""
    if mark and isinstance(mark.rule, External):
        return ExternalSampler(mark, seeds, prefixes, sampling)
    if mark and isinstance(mark.rule, Named):
        return NamedSampler(mark, seeds, prefixes)
    return Sampler(mark, seeds, prefixes)


class MixedSampler:
    """One sampler serves all our own rules. Each of another library's watermarks has its own."""

    def __init__(
        self,
        marks: Sequence[KeyedRule | None],
        seeds: Sequence[int],
        prefixes: Sequence[Sequence[int]],
        sampling: tuple[float, int, float],
    ) -> None:
        groups: dict[int, list[int]] = {}
        for row, mark in enumerate(marks):
            groups.setdefault(id(mark) if mark and isinstance(mark.rule, Deployed) else 0, []).append(row)
        self._samplers: list[Sampler] = []
        self._sampler_of, self._places = np.zeros((2, len(marks)), np.int64)
        for foreign, rows in groups.items():
            self._sampler_of[rows], self._places[rows] = len(self._samplers), range(len(rows))
            own = [seeds[row] for row in rows], [prefixes[row] for row in rows]
            self._samplers.append(
                sampler_for(marks[rows[0]], *own, sampling)
                if foreign
                else Sampler([marks[r] for r in rows], *own)
            )

    def order(self, rows: Ints) -> Ints:
        """The order in which `draw` must be given those rows."""
        return self._sampler_of[rows].argsort(kind="stable")

    def draw(self, rows: Ints, steps: Ints, dist: Distribution, logits: Tensor, nodes: Ints) -> Draw:
        draws = [
            self._samplers[number].draw(self._places[rows[at]], steps[at], dist, logits, nodes[at])
            for number, at in runs_of(self._sampler_of[rows])
        ]
        if len(draws) == 1:
            return draws[0]
        tokens, measures, words, marked = zip(*(vars(draw).values() for draw in draws), strict=True)
        return Draw(torch.cat(tokens), torch.cat(measures), np.concatenate(words), np.concatenate(marked))

    def advance(self, rows: Ints, tokens: Ints) -> None:
        for number, at in runs_of(self._sampler_of[rows]):
            self._samplers[number].advance(self._places[rows[at]], tokens[at])

    def restart(self, rows: Ints) -> None:
        for number, at in runs_of(self._sampler_of[rows]):
            self._samplers[number].restart(self._places[rows[at]])
