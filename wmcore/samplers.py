"""The right sampler for any watermark."""

from collections.abc import Sequence

from wmcore.deployed.base import Named
from wmcore.deployed.external import External
from wmcore.deployed.external_sampler import ExternalSampler
from wmcore.deployed.named_sampler import NamedSampler
from wmcore.keyed_rule import KeyedRule
from wmcore.sampler import Sampler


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
