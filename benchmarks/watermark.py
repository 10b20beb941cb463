"""One watermarked draw, and detection, beside transformers' own watermark."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from transformers import (
    LlamaConfig,
    TopKLogitsWarper,
    WatermarkDetector,
    WatermarkingConfig,
    WatermarkLogitsProcessor,
)

from wmcore import Watermark
from wmcore.distribution import Distribution
from wmcore.sampler import Sampler

ROWS, VOCABULARY = 64, 49_152
PAPER_RULES = ("beta", "permute", "inverse", "gumbel", "soft")


def _seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """The best of several runs, after one to warm up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def draws() -> list[tuple[str, float, float]]:
    """Label, our seconds and the peer's, from raw logits to tokens."""
    generator = torch.Generator().manual_seed(0)
    logits = 3 * torch.randn(ROWS, VOCABULARY, generator=generator)
    prefixes = torch.randint(VOCABULARY, (ROWS, 8), generator=generator)
    green_list = WatermarkLogitsProcessor(VOCABULARY, "cpu", greenlist_ratio=0.5)

    def ours(sampler: Sampler, top_k: int) -> torch.Tensor:
        return sampler.draw(range(ROWS), 0, Distribution.from_logits(logits, 1.0, top_k, 1.0)).tokens

    def peer(top_k: int) -> torch.Tensor:
        scores = TopKLogitsWarper(top_k)(prefixes, logits) if top_k else logits
        return torch.multinomial(green_list(prefixes, scores).softmax(1), 1)

    results = []
    for top_k in (50, 0):
        theirs = _seconds(partial(peer, top_k))
        for rule in PAPER_RULES:
            mark = Watermark.from_spec({"rule": rule}, b"benchmark")
            sampler = Sampler(mark, range(ROWS), prefixes.tolist())
            results.append(
                (f"{rule}, top-k {top_k or 'off'}", _seconds(partial(ours, sampler, top_k)), theirs)
            )
    return results


def detection() -> tuple[float, float]:
    """Tokens per second, p-values included: ours with ngram keys, and the peer's."""
    texts = np.random.default_rng(0).integers(3, VOCABULARY, (1000, 200))
    ours = partial(Watermark.from_spec({"rule": "beta"}, b"benchmark").detect, texts.tolist())
    few: Any = torch.tensor(texts[:8])
    peer = WatermarkDetector(LlamaConfig(vocab_size=VOCABULARY), "cpu", WatermarkingConfig())
    return texts.size / _seconds(ours, 3), few.numel() / _seconds(partial(peer, few, return_dict=True), 3)
