"""The decode loop beside transformers' `generate`, and beside the machine's matrix-product rate."""

import functools
import random
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import transformers

from actors.engine.answers import Row
from actors.engine.generator import Generator
from actors.engine.interface import padded
from actors.models.checkpoint import Checkpoint
from actors.settings import Sampling, SpecialTokens
from flows.spec import arms
from flows.stages.plan import load_spec
from wmcore import Watermark

SMOLLM2 = "demo:smollm2"
_CAUSAL = SpecialTokens(start=(), ends=(2,))
_BETA_ARMS = [Watermark.from_spec({"rule": "beta", "beta": n / 20}, b"benchmark") for n in range(8)]
_TEXT = (
    "The harbour town held its spring market on Saturday, and the stalls reached from the old customs "
    "house to the end of the pier. Visitors came by train and by ferry, many of them for the first time. "
)


@dataclass(frozen=True)
class Rates:
    """Tokens per second."""

    ours: float
    peer: float
    peer_batch: int | None = None
    limit: float | None = None


def many_samples(prompt_tokens: int, new_tokens: int, dtype: str, peer_batches: Sequence[int]) -> Rates:
    """8 beta arms × 32 samples of one prompt, with no sharing of equal rows."""
    inputs, checkpoint = [_prompt(prompt_tokens)], Checkpoint.find(SMOLLM2)
    peer_model, rows = checkpoint.model(dtype), _rows(inputs, _BETA_ARMS, 32)
    flops = _flops_per_token(peer_model, prompt_tokens + new_tokens / 2)
    peers, ours = [], []
    # In turns, with as many tries for each side, since a shared machine's speed drifts.
    for batch in peer_batches:
        peers.append((_peer(peer_model, inputs, new_tokens, batch), batch))
        products = _product_rates(peer_model.dtype)
        rate = _ours(checkpoint.model(dtype), _CAUSAL, inputs, rows, new_tokens, share=False)
        ours.append((rate, statistics.median(products + _product_rates(peer_model.dtype)) / flops))
    return Rates(max(ours)[0], *max(peers), max(ours)[1])


def paper_grid() -> Rates:
    """The paper's 27 arms × 16 samples. The peer is our own loop with sharing off, and they take turns."""
    spec, folder = load_spec("paper-generation")
    settings = [arm.watermark for arm in arms.expand(spec.watermarks, folder).values()]
    inputs, checkpoint = [_prompt(32)], Checkpoint.find(SMOLLM2)
    rows = _rows(inputs, [values and Watermark.from_spec(values, b"benchmark") for values in settings], 16)
    turns = [
        [_ours(checkpoint.model(), _CAUSAL, inputs, rows, 32, share) for share in (True, False)]
        for _ in range(4)
    ]
    shared, apart = map(statistics.median, zip(*turns, strict=True))
    return Rates(shared, apart)


def encoder_decoder() -> Rates:
    """BART-base's shape with random weights: a 512-token input and 256 rows."""
    torch.manual_seed(0)
    sizes = {"layers": 6, "attention_heads": 12, "ffn_dim": 3072}
    shape: Any = {f"{side}_{name}": size for side in ("encoder", "decoder") for name, size in sizes.items()}
    config = transformers.BartConfig(d_model=768, forced_eos_token_id=None, **shape)
    model = transformers.BartForConditionalGeneration(config).eval().requires_grad_(False)
    inputs = [_prompt(512)]
    peer, batch = max((_peer(model, inputs, 32, batch), batch) for batch in (32, 64, 128))
    special = SpecialTokens(start=(2,), ends=(2,))
    return Rates(_ours(model, special, inputs, _rows(inputs, _BETA_ARMS, 32), 32, share=False), peer, batch)


def mixed_prompts() -> Rates:
    """64 prompts of 8 to 134 tokens, one sample each."""
    inputs, model = [_prompt(8 + 2 * n) for n in range(64)], Checkpoint.find(SMOLLM2).model()
    peer = _peer(model, inputs, 32, returns=1)
    return Rates(_ours(model, _CAUSAL, inputs, _rows(inputs, _BETA_ARMS[:1], 1), 32), peer, 64)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _ours(
    model: Any,
    special: SpecialTokens,
    inputs: list[list[int]],
    rows: list[Row],
    new_tokens: int,
    share: bool = True,
) -> float:
    generator = Generator(model, special, Sampling(new_tokens, new_tokens), max(map(len, inputs)))
    assert generator.engine.name == "shared", generator.fallback_reason
    return len(rows) * new_tokens / seconds(lambda: generator.generate(inputs, rows, share))


def _peer(model: Any, inputs: list[list[int]], new_tokens: int, returns: int) -> float:
    """Unwatermarked, which favours it."""
    ids, mask = padded(inputs, model.device, left=True)
    options = {"attention_mask": mask, "do_sample": True, "top_k": 50}
    model.generate(ids, max_new_tokens=2, **options)  # As our start-up check warms ours.
    options |= {"min_new_tokens": new_tokens, "max_new_tokens": new_tokens, "num_return_sequences": returns}
    return len(inputs) * returns * new_tokens / seconds(lambda: model.generate(ids, **options))


def _prompt(tokens: int) -> list[int]:
    return _text_tokens()[:tokens]


@functools.cache
def _text_tokens() -> list[int]:
    return Checkpoint.find(SMOLLM2).tokenizer()(_TEXT * 20).input_ids


def _rows(inputs: list[list[int]], marks: Sequence[Any], samples: int) -> list[Row]:
    rng = random.Random(0)
    return [
        Row(p, mark, rng.getrandbits(64))
        for p in range(len(inputs))
        for mark in marks
        for _ in range(samples)
    ]


def _product_rates(dtype: torch.dtype) -> list[float]:
    """FLOP/s on large square matrices, the best case for the hardware."""
    matrix = torch.randn(2048, 2048).to(dtype)
    return [2 * 2048**3 / seconds(lambda: matrix @ matrix) for _ in range(16)][1:]


def _flops_per_token(model: Any, context: float) -> float:
    weights = sum(layer.weight.numel() for layer in model.modules() if isinstance(layer, torch.nn.Linear))
    return 2 * weights + 4 * model.config.num_hidden_layers * model.config.hidden_size * context
