"""Cases for tests/wm_vllm_cases.py, from vLLM's classes alone. As a script, it writes CI's vectors."""

import itertools
import json
import random
from pathlib import Path
from types import SimpleNamespace

import torch
from vllm.config.watermarking import WatermarkConfig
from vllm.v1.watermarking import gumbel
from vllm.v1.watermarking.factory import create_watermarker
from vllm.v1.watermarking.gpu_sampler import GPUWatermarkSampler
from wm_vllm_cases import TEMPERATURE, case_logits

VECTORS = Path(__file__).parents[1] / "data/vllm-vectors.jsonl"
ALGORITHMS, SCOPES = ("gumbel", "dual_key_gumbel"), ("single_turn", "none", "all")


def context_and_skip(config, watermarker, prompt, text, mark_opening):
    """From the sampler's own methods, on a stand-in for its state: a real one needs a GPU."""
    state = {"all_token_ids": [prompt + text], "prompt_len": [len(prompt)], "total_len": [len(prompt + text)]}
    sampler = SimpleNamespace(
        watermarker=watermarker,
        req_states=SimpleNamespace(**{k: SimpleNamespace(gpu=torch.tensor(v)) for k, v in state.items()}),
        deduplicate_contexts=config.deduplicate_contexts,
        deduplicate_contexts_max_history=config.deduplicate_contexts_max_history,
    )
    request = torch.tensor([0])
    context = GPUWatermarkSampler._get_contexts(sampler, request)
    skip = not mark_opening and bool((context < 0).any())  # What vLLM does from 0.34 on.
    if config.deduplicate_contexts != "none":
        skip |= bool(GPUWatermarkSampler._get_repeated_contexts(sampler, request, context))
    return context, skip


def make_case(spec, size, top_k, steps):
    config = WatermarkConfig(**{k: v for k, v in spec.items() if k not in ("rule", "mark_opening")})
    marker, rng = create_watermarker(config), random.Random(0)
    dual = config.algorithm == "dual_key_gumbel"
    markers = [marker.draft_watermarker, marker.target_watermarker] if dual else [marker]
    prompt, text, choices = rng.choices(range(size), k=9), [], []
    for step in range(steps):
        logits = case_logits(size, step) / TEMPERATURE
        if top_k:
            logits[logits < logits.topk(top_k).values.min()] = -torch.inf
        context, skip = context_and_skip(config, marker, prompt, text, spec["mark_opening"])
        choices.append([] if skip else [int(one.sample(logits, context).token_ids) for one in markers])
        text.append(rng.randrange(size) if skip else choices[-1][dual and rng.random() < config.alpha])
    if dual:
        detector = gumbel.DualKeyGumbelWatermarkDetector(config.key, config.context_width, alpha=config.alpha)
    else:
        detector = gumbel.GumbelWatermarkDetector(config.key, config.context_width)
    found = detector.detect(text)
    inputs = {"spec": spec, "size": size, "top_k": top_k, "prompt": prompt, "text": text, "choices": choices}
    return inputs | {"scored_tokens": found.num_scored_tokens, "score": found.score, "p": found.p_value}


def spec_of(algorithm="gumbel", scope="single_turn", opening=False, key=42, **others):
    spec = {"rule": "vllm", "key": key, "algorithm": algorithm, "deduplicate_contexts": scope}
    return spec | {"mark_opening": opening, **others}


def kept_cases():
    # Five tokens and a narrow context, so that contexts repeat.
    grid = itertools.product(ALGORITHMS, SCOPES, (False, True))
    cases = [make_case(spec_of(*point, context_width=2), 5, 0, 24) for point in grid]
    for scope in ("single_turn", "all"):
        short = spec_of(scope=scope, context_width=1, deduplicate_contexts_max_history=3)
        cases.append(make_case(short, 5, 0, 24))
    cases.append(make_case(spec_of(key=2**64 - 1, opening=True), 50_257, 50, 12))
    cases.append(
        make_case(spec_of("dual_key_gumbel", key=2**63 + 5, context_width=6, alpha=0.4), 1001, 0, 18)
    )
    return cases


if __name__ == "__main__":
    VECTORS.write_text("".join(json.dumps(case) + "\n" for case in kept_cases()))
