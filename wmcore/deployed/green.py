"""transformers' green list (`WatermarkingConfig`): a bias for the first tokens of a seeded permutation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from wmcore.deployed.base import Named, first_of_each, runs, sample_from
from wmcore.deployed.device import check_model_settings, usable_device
from wmcore.errors import InputError
from wmcore.laws import Binomial, Law
from wmcore.randomness import Floats, Ints
from wmcore.schemes import Window
from wmcore.traits import SettingKinds, Traits

if TYPE_CHECKING:
    from torch import Tensor

    from wmcore.step import Step

_SELFHASH_TABLE = 1_000_003
_SELFHASH_CANDIDATES = 40  # Only this many of the likeliest tokens can get the bias.


@dataclass(frozen=True)
class TransformersGreen(Named):
    greenlist_ratio: float = 0.25
    bias: float = 2.0
    seeding_scheme: str = "lefthash"
    context_width: int = 1
    vocab_size: int | None = None
    device: str | None = None
    distortion_free = False
    detectors = ("exact", "vendor")
    kinds = SettingKinds(unnamed=("key", "vocab_size", "device"))

    def __post_init__(self) -> None:
        super().__post_init__()
        check_model_settings(self.vocab_size, self.device)
        if not 0 < self.greenlist_ratio < 1:
            raise InputError(f"greenlist_ratio must be above 0 and below 1, not {self.greenlist_ratio}")
        if not 0 <= self.bias <= 500:
            raise InputError(f"bias must be from 0 to 500, not {self.bias}")
        if self.seeding_scheme not in ("lefthash", "selfhash"):
            raise InputError(f"seeding_scheme must be lefthash or selfhash, not {self.seeding_scheme!r}")
        if not 1 <= self.context_width <= 1024:
            raise InputError(f"context_width must be from 1 to 1024, not {self.context_width}")

    @property
    def traits(self) -> Traits:
        return Traits(detection_device=self.device or "cpu")

    @property
    def window(self) -> Window:
        """`selfhash` counts the candidate as part of the width. `lefthash` reads one token at any width."""
        width = self.context_width - 1 if self._selfhash else 1
        return Window(width, reads_prompt=True, min_tokens=self.context_width)

    def choose(self, key: int, contexts: Ints, subkeys: Ints, step: Step) -> tuple[Tensor, Tensor]:
        import torch

        device, p = usable_device(self.device), step.p.cpu().numpy()
        tokens = np.broadcast_to(np.arange(p.shape[1]) if step.tokens is None else step.tokens.cpu(), p.shape)
        green = np.zeros(p.shape, bool)
        for row, context in enumerate(contexts):
            if self._selfhash:
                best = np.argsort(-p[row], kind="stable")[:_SELFHASH_CANDIDATES]
                best = best[p[row, best] > 0]
                ngrams = np.column_stack([np.tile(context, (len(best), 1)), tokens[row, best]])
                green[row, best] = self._are_green(self._seeds(key, ngrams, device), ngrams[:, -1], device)
            else:
                (seed,) = self._seeds(key, np.append(context, 0)[None], device)
                ids = tokens[row]
                listed = np.unpackbits(np.frombuffer(_green_bits(seed, *self._sizes, device), np.uint8))
                green[row] = listed[np.minimum(ids, self._sizes[0])]
        factors = torch.from_numpy(np.where(green, math.exp(self.bias), 1.0)).to(step.p.device)
        return sample_from(step.p * factors, step)

    def token_scores(self, key: int, text: Ints) -> tuple[Ints, Floats, Law]:
        """Each pair of a list and a token counts once. Different contexts can have the same list."""
        device, (vocab_size, green_size) = usable_device(self.device), self._sizes
        ngrams = runs(text, self.window.width + 1)
        seeds = self._seeds(key, ngrams, device)
        first = first_of_each(list(zip(seeds, ngrams[:, -1].tolist(), strict=True)))
        green = self._are_green([seeds[at] for at in first], ngrams[first, -1], device)
        return first + self.window.width, green, Binomial(green_size / vocab_size)

    def vendor_test(self, key: int, text: Ints) -> tuple[float, int, float]:
        """The normal tail of a z-score that counts every repeat, at the ratio before rounding."""
        device, ratio = usable_device(self.device), self.greenlist_ratio
        if len(text) <= self.context_width:
            return 0.0, 0, 0.0
        ngrams = runs(text, self.context_width + (not self._selfhash))
        green = self._are_green(self._seeds(key, ngrams, device), ngrams[:, -1], device)
        z = (green.sum() - ratio * len(green)) / math.sqrt(len(green) * ratio * (1 - ratio))
        return special.log_ndtr(-z), len(green), z

    @property
    def _selfhash(self) -> bool:
        return self.seeding_scheme == "selfhash"

    @property
    def _sizes(self) -> tuple[int, int]:
        """Of the vocabulary, and of a green list."""
        if self.vocab_size is None:
            raise InputError("transformers-green needs the setting vocab_size: that of the model's config")
        return self.vocab_size, int(self.vocab_size * self.greenlist_ratio)

    def _seeds(self, key: int, ngrams: Ints, device: str) -> list[int]:
        """The seed of the list in which each n-gram's last token is looked up."""
        if self._selfhash:
            codes = _selfhash_codes(key, device)[ngrams % _SELFHASH_TABLE]
            # The products wrap, and transformers compares them as signed numbers.
            products = (np.uint64(key) * codes * codes[:, -1:]).view(np.int64).min(1).tolist()
        else:
            products = [key * token for token in ngrams[:, -2].tolist()]
        used_bits = 32 if device == "cpu" else 64  # The CPU's generator ignores the rest of a seed.
        return [product % (2**64 - 1) % 2**used_bits for product in products]

    def _are_green(self, seeds: list[int], tokens: Ints, device: str) -> Floats:
        sizes = self._sizes
        pairs = zip(seeds, np.minimum(tokens, sizes[0]).tolist(), strict=True)
        bits = [_green_bits(seed, *sizes, device)[token // 8] >> (7 - token % 8) & 1 for seed, token in pairs]
        return np.array(bits, np.float64)


def _permutation(size: int, seed: int, device: str) -> Ints:
    import torch

    return (
        torch.randperm(size, generator=torch.Generator(device).manual_seed(seed), device=device).cpu().numpy()
    )


@lru_cache(maxsize=4096)
def _green_bits(seed: int, vocab_size: int, green_size: int, device: str) -> bytes:
    """A bit for each token, and a last one for all ids beyond the vocabulary, which are never green."""
    green = np.zeros(vocab_size + 1, bool)
    green[_permutation(vocab_size, seed, device)[:green_size]] = True
    return np.packbits(green).tobytes()


@lru_cache(maxsize=4)
def _selfhash_codes(key: int, device: str) -> np.ndarray:
    return (_permutation(_SELFHASH_TABLE, key, device) + 1).astype(np.uint64)
