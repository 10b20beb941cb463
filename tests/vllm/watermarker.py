"""vLLM's own watermarker as a logits processor, since `--watermark-config` needs a GPU."""

import os

import torch
from vllm.config.watermarking import WatermarkConfig
from vllm.v1.sample.logits_processor import AdapterLogitsProcessor
from vllm.v1.watermarking.factory import create_watermarker

CONFIG = WatermarkConfig(key=int(os.environ["WATERMARK_KEY"]))
MARKER, WIDTH = create_watermarker(CONFIG), CONFIG.context_width


def choose(text, logits):
    padded = [-1] * WIDTH + list(text)
    contexts = [padded[at : at + WIDTH] for at in range(len(text) + 1)]
    if contexts[-1] in contexts[:-1]:
        return logits
    logits = logits.masked_fill(logits < logits.topk(50).values[-1], -torch.inf)
    token = MARKER.sample(logits[None], torch.tensor(contexts[-1:])).token_ids
    return torch.full_like(logits, -torch.inf).index_fill(0, token.view(1), 0)


class Watermarker(AdapterLogitsProcessor):
    def is_argmax_invariant(self):
        return False

    def new_req_logits_processor(self, params):
        return choose if (params.extra_args or {}).get("mark") else None
