"""vLLM's Gumbel-max watermark, with one key or two. Detection needs no torch."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wmcore.deployed import philox
from wmcore.deployed.base import Named, first_of_each, runs
from wmcore.errors import InputError
from wmcore.laws import Gamma, Law, TwoExponentials
from wmcore.randomness import Floats, Ints
from wmcore.schemes import Window

if TYPE_CHECKING:
    from torch import Tensor

    from wmcore.step import Step

_LEVELS = 2**24 + 1
_PADDING = philox.MASK  # vLLM's −1, as a word.


@dataclass(frozen=True)
class Vllm(Named):
    algorithm: str = "gumbel"
    alpha: float = 0.1
    context_width: int = 4
    deduplicate_contexts: str = "single_turn"
    deduplicate_contexts_max_history: int | None = 8192
    mark_opening: bool = False  # vLLM watermarked the first `context_width` tokens up to version 0.33.
    distortion_free = True
    detectors = ("exact", "vendor")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.algorithm not in ("gumbel", "dual_key_gumbel"):
            raise InputError(f"algorithm must be gumbel or dual_key_gumbel, not {self.algorithm!r}")
        if not 0 <= self.alpha <= 1:
            raise InputError(f"alpha must be from 0 to 1, not {self.alpha}")
        if not 1 <= self.context_width <= 1024:
            raise InputError(f"context_width must be from 1 to 1024, not {self.context_width}")
        if (scope := self.deduplicate_contexts) not in ("single_turn", "none", "all"):
            raise InputError(f"deduplicate_contexts must be single_turn, none or all, not {scope!r}")
        if (history := self.deduplicate_contexts_max_history) is not None and history < 1:
            raise InputError(f"deduplicate_contexts_max_history must be at least 1 or null, not {history}")

    @property
    def window(self) -> Window:
        scope = self.deduplicate_contexts
        return Window(
            self.context_width,
            padding=_PADDING if self.mark_opening and scope != "all" else None,
            memory=0 if scope == "none" else self.deduplicate_contexts_max_history,
            remembers_prompt=scope == "all",
        )

    def subkeys(self, coins: Floats) -> Ints:
        return (coins < self._share_of_b).astype(np.int64)

    def choose(self, key: int, contexts: Ints, subkeys: Ints, step: Step) -> tuple[Tensor, Tensor]:
        import torch

        keys, device = self._keys(key), step.p.device
        words = philox.context_words([keys[subkey] for subkey in subkeys], contexts)
        context = torch.tensor(words.tolist(), device=device)[..., None]
        if step.tokens is None:  # One Philox block serves four neighbouring tokens.
            blocks = torch.arange(-(-step.p.shape[1] // 4), device=device)
            levels = torch.stack(philox.block_levels(context, blocks), 2).flatten(1)[:, : step.p.shape[1]]
        else:
            levels = philox.token_levels(context, step.tokens)
        u = (levels.double() / _LEVELS).float().double()  # vLLM rounds its uniforms to float32.
        column = (u.log() / step.p).argmax(1, keepdim=True)
        return column, 1 - step.p.gather(1, column)

    def token_scores(self, key: int, text: Ints) -> tuple[Ints, Floats, Law]:
        places, scores = self._scores(key, text)
        marked = places >= (self.context_width if self.window.padding is None else 0)
        law = TwoExponentials(self._share_of_b) if 0 < self._share_of_b < 1 else Gamma()
        return places[marked], scores[marked], law

    def vendor_test(self, key: int, text: Ints) -> tuple[float, int, float]:
        """It scores the opening, marked or not, and fits a gamma law to the mean and variance of two keys."""
        _, scores = self._scores(key, text)
        if not len(scores):
            return 0.0, 0, 0.0
        variance = self._share_of_b**2 + (1 - self._share_of_b) ** 2
        log_p = Gamma().log_tail(scores.sum(keepdims=True) / variance, np.array([len(scores) / variance]))
        return log_p[0], len(scores), scores.sum()

    @property
    def _share_of_b(self) -> float:
        return self.alpha if self.algorithm == "dual_key_gumbel" else 0.0

    def _keys(self, key: int) -> list[int]:
        if self.algorithm == "gumbel":
            return [key]
        digests = [hashlib.sha256(tag + key.to_bytes(8, "big")).digest() for tag in (b"key_a", b"key_b")]
        return [int.from_bytes(digest[:8], "big") for digest in digests]

    def _scores(self, key: int, text: Ints) -> tuple[Ints, Floats]:
        """Of the first token in each context, padded ones included."""
        width = self.context_width
        contexts = runs(np.concatenate([np.full(width, _PADDING), text]), width)[:-1]
        places = first_of_each(list(map(tuple, contexts.tolist())))
        scores = np.zeros(len(places))
        for subkey, weight in zip(self._keys(key), (1 - self._share_of_b, self._share_of_b), strict=False):
            levels = philox.token_levels(philox.context_words([subkey], contexts[places]), text[places])
            scores -= weight * np.log1p(-(levels / _LEVELS).astype(np.float32).astype(np.float64))
        return places, scores
