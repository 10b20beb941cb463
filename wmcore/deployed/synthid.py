"""transformers' SynthID (`SynthIDTextWatermarkingConfig`): a tournament with one layer for each key."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from wmcore.deployed.base import Named, first_of_each, runs, sample_from
from wmcore.deployed.device import check_model_settings, usable_device
from wmcore.deployed.key import Key
from wmcore.errors import InputError
from wmcore.laws import Binomial, Law
from wmcore.randomness import Floats, Ints
from wmcore.schemes import Window
from wmcore.traits import SettingKinds, Traits

if TYPE_CHECKING:
    from torch import Tensor

    from wmcore.step import Step

_DEFAULT_LAYERS = 30


@dataclass(frozen=True)
class TransformersSynthid(Named):
    ngram_len: int = 5
    context_history_size: int = 1024
    sampling_table_size: int = 65536
    sampling_table_seed: int = 0
    skip_first_ngram_calls: bool = False
    layers: int | None = None  # The length of a key that is derived from the secret.
    vocab_size: int | None = None  # Taken as the green list takes it, though nothing here depends on it.
    device: str | None = None
    distortion_free = True
    detectors = ("exact",)  # transformers' detector must be trained, and gives no p-value.
    kinds = SettingKinds(lists=("key",), unnamed=("key", "vocab_size", "device"))

    def __post_init__(self) -> None:
        super().__post_init__()
        check_model_settings(self.vocab_size, self.device)
        for name, least, most in (
            ("ngram_len", 2, 1024),
            ("context_history_size", 0, 2**31),
            ("sampling_table_size", 1, 2**24),
            ("sampling_table_seed", 0, 2**64 - 1),
            ("layers", 1, 1024),
        ):
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise InputError(f"{name} must be from {least} to {most}, not {value}")
        if self.layers and self.key.is_given:
            raise InputError("layers applies only without a key: a key has one number for each layer")

    @property
    def traits(self) -> Traits:
        return Traits(detection_device=self.device or "cpu")

    @property
    def window(self) -> Window:
        padding = None if self.skip_first_ngram_calls else 0
        return Window(self.ngram_len - 1, padding=padding, memory=self.context_history_size)

    def derive_key(self, stream: Any) -> list[int]:
        return (np.frombuffer(stream.digest(4 * (self.layers or _DEFAULT_LAYERS)), "<u4") >> 1).tolist()

    def following_secret(self) -> Self:
        return replace(self, key=Key(), layers=len(self.key.numbers(63))) if self.key.is_given else self

    def choose(self, key: list[int], contexts: Ints, subkeys: Ints, step: Step) -> tuple[Tensor, Tensor]:
        import torch

        device = step.p.device
        table = _table_on(
            self.sampling_table_size, self.sampling_table_seed, usable_device(self.device), device
        )
        tokens = torch.arange(step.p.shape[1], device=device) if step.tokens is None else step.tokens
        hashes = _absorb(torch.tensor(_hash(contexts).tolist(), device=device)[:, None], tokens)
        p = step.p.double()
        p = p / p.sum(1, keepdim=True)
        for layer_key in key:
            winners = p * table[_absorb(hashes, layer_key) % len(table)]
            p = winners.addcmul(p, 1 - winners.sum(1, keepdim=True))
        return sample_from(p.clamp(min=0), step)  # Rounding can leave a loser just below 0.

    def token_scores(self, key: list[int], text: Ints) -> tuple[Ints, Floats, Law]:
        """The g-values of each context's first token, without the layers and n-grams that copy others."""
        size = self.sampling_table_size
        table, mean = _table(size, self.sampling_table_seed, usable_device(self.device))
        # With a table of 2**k cells, only the last k bits of a key or a hash count. Equal ones meet the same
        # cells, and their g-values are no new evidence.
        period = size if size.bit_count() == 1 else 2**63
        layer_keys = np.array(list(dict.fromkeys(layer_key % period for layer_key in key)))
        ngrams = runs(text, self.ngram_len)
        first = first_of_each(_hash(ngrams[:, :-1]).tolist())
        cells = _absorb(_hash(ngrams[first])[:, None], layer_keys) % size
        kept = first_of_each(cells[:, 0].tolist())
        scores = table[cells[kept]].sum(1, dtype=np.float64)
        return first[kept] + self.ngram_len - 1, scores, Binomial(mean, len(layer_keys))


def _absorb(state: Any, value: Any) -> Any:
    """One step of a linear congruential generator, wrapping in int64, in numpy or torch."""
    return (state + value) * 6364136223846793005 + 1


def _hash(ngrams: Ints) -> Ints:
    state = np.ones(len(ngrams), np.int64)
    for tokens in ngrams.T:
        state = _absorb(state, tokens)
    return state


@lru_cache(maxsize=8)
def _table(size: int, seed: int, device: str) -> tuple[np.ndarray, float]:
    """The bits that g-values are read from, and their mean, which is not quite ½."""
    import torch

    generator = torch.Generator(device).manual_seed(seed)
    bits = torch.randint(2, (size,), generator=generator, device=device).byte().cpu().numpy()
    return bits, float(bits.mean())


@lru_cache(maxsize=8)
def _table_on(size: int, seed: int, made_on: str, used_on: Any) -> Tensor:
    import torch

    return torch.tensor(_table(size, seed, made_on)[0], device=used_on)
